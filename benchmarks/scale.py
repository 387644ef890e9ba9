"""Measure time and memory on large inputs, and what the caps cost in power.

Usage: python benchmarks/scale.py DATA_FOLDER [kdd|linear|cap|classes|texts|pretrained]...

Each case runs in a process of its own, so that its peak memory is its own.
"""

import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from csforest import CSForest, metrics
from csforest.experiments.datasets import load_dataset
from csforest.experiments.protocols import Dataset, Protocol, Task

ENCODER = "sentence-transformers/all-MiniLM-L6-v2"  # remove its cache first, or nothing is encoded


def gaussians(n_train: int, n_batch: int, n_classes: int = 3, n_columns: int = 20) -> Task:
    """Draw rows that never repeat. One batch row in a thousand is of a new class."""
    rng = np.random.default_rng(0)
    centres = rng.normal(size=(n_classes + 1, n_columns)).astype(np.float32)
    centres *= 6 / n_columns**0.25 / 20**0.25

    def draw(y: np.ndarray) -> Dataset:
        return Dataset(centres[y] + rng.standard_normal((len(y), n_columns), np.float32), y)

    in_batch = np.where(np.arange(n_batch) % 1000, rng.integers(n_classes, size=n_batch), n_classes)
    return Task(draw(np.arange(n_train) % n_classes), draw(in_batch))


def in_groups(n_train: int, n_batch: int, n_classes: int) -> Task:
    """Add a column `group`, in which ten rows of a class share a value."""
    parts = []
    for name, (X, y) in zip("ab", gaussians(n_train, n_batch, n_classes), strict=True):
        places = pd.Series(y).groupby(y).cumcount() // 10 * (n_classes + 1) + y
        frame = pd.DataFrame(X).rename(columns=str)
        parts.append(Dataset(frame.assign(group=name + places.astype(str)), y))
    return Task(*parts)


def kdd(folder: Path) -> Task:
    """Take 2,000 rows of each of the three large classes; the batch is the whole file."""
    data = load_dataset("KDD", folder)
    known = dict.fromkeys(["normal", "neptune", "smurf"], 2000)
    return Task(Protocol(known, {}).draw(data, 0).train, data)


def texts(folder: Path, n_batch: int) -> Task:
    """Make short texts that seldom repeat: each joins the halves of two real ones of one class."""
    table, rng = (
        pd.read_parquet(folder / "text" / "stackoverflow.parquet"),
        np.random.default_rng(0),
    )
    pools = [own.str.split().tolist() for _, own in table.groupby("label")["text"]]

    def draw(n_rows: int, n_classes: int) -> Dataset:
        y = rng.integers(n_classes, size=n_rows)
        pairs = ([pools[k][at] for at in rng.integers(len(pools[k]), size=2)] for k in y)
        joined = [" ".join(a[: len(a) // 2 + 1] + b[len(b) // 2 :]) for a, b in pairs]
        return Dataset(joined, y)

    return Task(draw(n_batch // 9, 15), draw(n_batch, 20))


def _measure(make: Callable[..., Task], arguments: tuple, parameters: dict) -> tuple[float, str]:
    train, batch = make(*arguments)
    CSForest(50).fit(*gaussians(90, 9).train).predict_p(gaussians(90, 9).batch.X)  # load kernels
    start, groups = time.perf_counter(), "group" if make is in_groups else None
    model = CSForest(random_state=0, **parameters).fit(*train, groups=groups)
    result = model.predict_batch(batch.X)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts in kB
    rates = metrics.evaluate(batch.y, result)
    return seconds, (
        f"{seconds:.1f} s, {peak:.2f} GB, type I {rates.type_i:.3f}, type II {rates.type_ii:.3f}, "
        f"new rows caught {1 - rates.type_ii_outlier:.3f}, single {rates.single:.3f}"
    )


def measure(title: str, make: Callable[..., Task], *arguments: Any, **parameters: Any) -> float:
    """Print one case, and return its seconds."""
    with ProcessPoolExecutor(1) as process:
        seconds, line = process.submit(_measure, make, arguments, parameters).result()
    print(f"{title}: {line}", flush=True)
    return seconds


def main(folder: Path, parts: list[str]) -> None:
    """Run the chosen parts."""
    if "kdd" in parts:
        measure("KDD Cup, 494,021 rows", kdd, folder)
    if "linear" in parts:
        batches = [(3000, 10**4), (3000, 10**5), (3000, 10**6)]
        trainings = [(3000, 10**4), (30_000, 10**4), (300_000, 10**4)]
        for title, make, n_classes, sizes in [
            ("batch", gaussians, 3, batches),
            ("training", gaussians, 3, trainings),
            ("training, 10 classes", gaussians, 10, [(10**k, 2000) for k in (3, 4, 5)]),
            ("batch, in groups", in_groups, 3, batches),
            ("training, in groups", in_groups, 3, trainings),
        ]:
            times = [
                measure(f"{title} {size}", make, *size, n_classes, n_estimators=500)
                for size in sizes
            ]
            print(
                f"  ten times the rows: {np.divide(times[1:], times[:-1]).round(1)} times the time"
            )
    if "cap" in parts:
        for cap in ("auto", None):
            measure(
                f"100,000 batch rows, max_samples={cap}", gaussians, 6000, 100_000, max_samples=cap
            )
    if "classes" in parts:
        measure("100 classes", gaussians, 10_000, 5_000, 100, 20)
    for part, encoder in [("texts", None), ("pretrained", ENCODER)]:
        if part in parts:
            few, many = (
                measure(f"{n:,} {part}", texts, folder, n * 9 // 10, encoder=encoder)
                for n in (20_000, 200_000)
            )
            print(f"  ten times the rows: {many / few:.1f} times the time")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or ["kdd", "linear", "cap", "classes", "texts"])
