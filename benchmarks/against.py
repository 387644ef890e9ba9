"""Time this version beside another that is installed in a second environment.

Usage: python benchmarks/against.py DATA_FOLDER OTHER_PYTHON [WORK]...

The two take turns, so that a busy spell slows both alike. Times and ratios are medians
over the turns.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

TURNS = {"small": 15, "grouping": 9, "report": 9, "rare": 1, "noisy": 1}

# These run under either version, and print their own seconds and type II.
_START = """
import sys, time, warnings, numpy as np
from csforest import CSForest, metrics
warnings.simplefilter("ignore")
CSForest(50).fit(np.eye(60), np.arange(60) % 2).predict_p(np.eye(60) + 1)
options = {"evidence": sys.argv[2]} if "evidence" in CSForest().get_params() else {}
"""
_FASHION = """
from pathlib import Path
from csforest.experiments.datasets import load_dataset
from csforest.experiments.protocols import outliers
train, batch = outliers().draw(load_dataset("Fashion-MNIST", Path(sys.argv[1])), 0)
start = time.perf_counter()
result = CSForest(random_state=0, **options).fit(*train).predict_batch(batch.X)
print(time.perf_counter() - start, metrics.evaluate(batch.y, result).type_ii)
"""
_FIELD = """
from pathlib import Path
from splits import Data, features
trial, n_noise, names = sys.argv[3], int(sys.argv[4]), sys.argv[5:]
rng, seconds, errors = np.random.default_rng(0), 0, []
def table(frame):
    noise = rng.normal(size=(n_noise, len(frame)))
    return features(frame).assign(**{f"noise{at}": own for at, own in enumerate(noise)})
for name, train, batch in Data(Path(sys.argv[1])).splits(trial):
    if names and name not in names:
        continue
    known, new, start = table(train), table(batch), time.perf_counter()
    result = CSForest(random_state=0, **options).fit(known, train["label"]).predict_batch(new)
    seconds += time.perf_counter() - start
    errors.append(metrics.evaluate(batch["label"], result).type_ii)
print(seconds, np.mean(errors))
"""
SHARP = "avila", "intrusion", "wall_robot", "weight_lifting"  # their classes part at thresholds


def works(folder: Path, scratch: Path) -> dict[str, list[object]]:
    """Return the interpreter's arguments for each piece of work."""
    predict = ["-m", "csforest", "predict", "--label", "label", "-o", scratch / "out.csv"]
    intrusion = [folder / f"intrusion_{name}.csv" for name in ("train", "batch")]
    small = folder / "awkward"
    return {
        "forest": ["-c", _START + _FASHION, folder, "forest"],
        "default": ["-c", _START + _FASHION, folder, "auto"],
        "small": [*predict, small / "train.csv", small / "batch.csv"],
        "grouping": [*predict, small / "train.csv", small / "one_blob_batch.csv"],
        "report": [*predict, *intrusion, "--report", scratch / "page.html"],
        "rare": ["-c", _START + _FIELD, folder, "auto", "rare", 0],
        "noisy": ["-c", _START + _FIELD, folder, "forest", "ordinary", 300, *SHARP],
    }


def measure(python: str, arguments: list[object]) -> tuple[float, ...]:
    """Return the seconds, and type II if the work prints it."""
    start, line = time.perf_counter(), [python, *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, check=True, cwd=Path(__file__).parent)
    return tuple(map(float, done.stdout.split())) or (time.perf_counter() - start, np.nan)


def main(folder: Path, other: str, chosen: list[str], scratch: Path) -> None:
    """Print both times and their ratio."""
    every, pythons = works(folder, scratch), (sys.executable, other)
    for python in pythons:
        measure(python, every["small"])  # compiles
    for name in chosen or every:
        turns = [[measure(p, every[name]) for p in pythons] for _ in range(TURNS.get(name, 5))]
        (ours, our_error), (theirs, their_error) = np.median(turns, axis=0)
        ratio = np.median([one[0] / another[0] for one, another in turns])
        errors = f"; type II {our_error:.3f} and {their_error:.3f}" if our_error >= 0 else ""
        print(
            f"{name}: {ours:.1f} s against {theirs:.1f} s, {ratio:.2f} times{errors}",
            flush=True,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1]).resolve(), sys.argv[2], sys.argv[3:], Path(temporary))
