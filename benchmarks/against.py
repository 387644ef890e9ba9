"""Time this version beside another that is installed in a second environment.

Usage: python benchmarks/against.py DATA_FOLDER OTHER_PYTHON [WORK]...

The two take turns, so that other work on the machine slows both alike. Each figure and ratio is a
median over the turns. Both environments need the extra `cells`.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

TURNS = {"small": 15, "grouping": 9, "report": 5, "frozen": 7, "noisy": 3}
TURNS |= dict.fromkeys(["rare", "wide", "cells"], 1)

# These run under either version, and print their own figures.
_START = """
import json, resource, sys, time, warnings, numpy as np
from csforest import CSForest, metrics
warnings.simplefilter("ignore")
CSForest(50).fit(np.eye(60), np.arange(60) % 2).predict_p(np.eye(60) + 1)
options = {"evidence": sys.argv[2]} if "evidence" in CSForest().get_params() else {}
def report(figures): print(json.dumps(figures))
def peak(): return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts in kB
def predict(train, batch):
    start = time.perf_counter()
    result = CSForest(random_state=0, **options).fit(*train).predict_batch(batch[0])
    return time.perf_counter() - start, metrics.evaluate(batch[1], result).type_ii
def report_on(train, batch):
    seconds, type_ii = predict(train, batch)
    report({"seconds": seconds, "type II": type_ii, "peak GB": peak()})
"""
_FASHION = """
from pathlib import Path
from csforest.experiments.datasets import load_dataset
from csforest.experiments.protocols import outliers
report_on(*outliers().draw(load_dataset("Fashion-MNIST", Path(sys.argv[1])), 0))
"""
_FIELD = """
from pathlib import Path
from splits import Data, features
trial, n_noise, names = sys.argv[3], int(sys.argv[4]), sys.argv[5:]
rng, runs = np.random.default_rng(0), []
def table(frame):
    noise = rng.normal(size=(n_noise, len(frame)))
    return features(frame).assign(**{f"noise{at}": own for at, own in enumerate(noise)})
for name, train, batch in Data(Path(sys.argv[1])).splits(trial):
    if names and name not in names:
        continue
    runs.append(predict((table(train), train["label"]), (table(batch), batch["label"])))
report({"seconds": np.sum(runs, axis=0)[0], "type II": np.mean(runs, axis=0)[1]})
"""
_WIDE = """
from scale import gaussians
report_on(*gaussians(1500, 1500, 3, 20_000))
"""
_CELLS = """
from cells import draw_cells
report_on(draw_cells(8), draw_cells(9))
"""
_FROZEN = """
import os, zlib, pandas as pd
from csforest import load
def read(name): return pd.read_csv(f"{sys.argv[1]}/intrusion_{name}")
def milliseconds(rows):
    start = time.perf_counter()
    frozen.predict_p(rows)
    return (time.perf_counter() - start) * 1e3
train, rows = read("train.csv"), read("drifted.csv.gz")[:10_000]
# Each version freezes once.
path = sys.argv[3] + str(zlib.crc32(sys.modules["csforest"].__file__.encode()))
if not os.path.exists(path):
    model = CSForest(random_state=0).fit(train.drop(columns="label"), train["label"])
    model.freeze(read("batch.csv")).save(path)
frozen = load(path)
report({
    "ms for one row": np.median([milliseconds(rows[at : at + 1]) for at in range(300)]),
    "ms for one dict": np.median(list(map(milliseconds, rows[:300].to_dict("records")))),
    "ms in bulk": milliseconds(rows) / len(rows),
    "MB": os.path.getsize(path) / 1e6,
})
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
        "decisions": [*predict, *intrusion, "--max-error", 0.05],
        "rare": ["-c", _START + _FIELD, folder, "auto", "rare", 0],
        "noisy": ["-c", _START + _FIELD, folder, "forest", "ordinary", 300, *SHARP],
        "frozen": ["-c", _START + _FROZEN, folder, "auto", scratch / "model"],
        "wide": ["-c", _START + _WIDE, folder, "auto"],
        "cells": ["-c", _START + _CELLS, folder, "auto"],
    }


def measure(python: str, arguments: list[object]) -> dict[str, float]:
    """Return the figures that the work prints, or else its seconds."""
    start, line = time.perf_counter(), [python, *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, check=True, cwd=Path(__file__).parent)
    return json.loads(done.stdout) if done.stdout else {"seconds": time.perf_counter() - start}


def main(folder: Path, other: str, chosen: list[str], scratch: Path) -> None:
    """Print the figures of both versions, and their ratios."""
    every, pythons = works(folder, scratch), (sys.executable, other)
    for python in pythons:
        measure(python, every["small"])  # compiles
    for name in chosen or every:
        # The other version may have no decisions, so it does the same work without them.
        works_of = every[name], every[name][:-2] if name == "decisions" else every[name]
        turns = [list(map(measure, pythons, works_of)) for _ in range(TURNS.get(name, 5))]
        for figure in turns[0][0]:
            pairs = np.array([[own[figure] for own in turn] for turn in turns])
            (ours, theirs), ratio = np.median(pairs, axis=0), ""
            if figure != "type II":
                ratio = f", {np.median(pairs[:, 0] / pairs[:, 1]):.2f} times"
            print(f"{name}, {figure}: {ours:.3g} against {theirs:.3g}{ratio}", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1]).resolve(), sys.argv[2], sys.argv[3:], Path(temporary))
