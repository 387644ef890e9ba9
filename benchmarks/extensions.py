"""Measure what goes beyond the paper, over five seeds, each addition alone on the paper's trees.

Usage: python benchmarks/extensions.py DATA_FOLDER [neighbours|exact|shares|drift]...
"""

import sys
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from csforest import CSForest, CSForestWarning, Prediction, metrics
from csforest.experiments.datasets import load_dataset
from csforest.experiments.protocols import Dataset, Protocol, Task, outliers, shift
from csforest.experiments.runs import summarised

FOLDER = Path(sys.argv[1])
SEEDS = range(5)
MEASURES = ("type_i", "type_ii", "type_ii_inlier", "type_ii_outlier")


def table(name: str, label: str = "label", *dropped: str) -> Dataset:
    """Read a CSV file of the folder."""
    frame = pd.read_csv(FOLDER / name)
    return Dataset(frame.drop(columns=[label, *dropped]), frame[label].to_numpy())


def halves(data: Dataset, *unseen: Any) -> Callable[[int], Task]:
    """Put half of each class, at most 500 rows, on each side; `unseen` go in the batch only."""
    counts = (pd.Series(data.y).value_counts() // 2).clip(upper=500)
    return lambda seed: Protocol(counts.drop(list(unseen)).to_dict(), counts.to_dict()).draw(
        data, seed
    )


MNIST, FASHION = (load_dataset(name, FOLDER) for name in ("MNIST", "Fashion-MNIST"))
INTRUSION = Task(table("intrusion_train.csv"), table("intrusion_batch.csv"))
DRIFTED = Task(INTRUSION.train, table("intrusion_drifted.csv.gz"))
TASKS: dict[str, Callable[[int], Task]] = {
    "MNIST outliers": lambda seed: outliers().draw(MNIST, seed),
    "MNIST shift": lambda seed: shift().draw(MNIST, seed),
    "MNIST five rows": lambda seed: outliers(200, 5).draw(MNIST, seed),
    "Fashion outliers": lambda seed: outliers().draw(FASHION, seed),
    "cardiotocography NSP": halves(table("cardiotocography.csv", "NSP", "CLASS"), 3),
    "cardiotocography CLASS": halves(table("cardiotocography.csv", "CLASS", "NSP"), 3, 4, 5, 9),
    "dry beans": halves(table("dry_bean.csv.gz", "Class"), "SIRA"),
    "intrusion": lambda _: INTRUSION,
    "drifted": lambda _: DRIFTED,
    "intrusion resplit": halves(INTRUSION.train),
    "dry beans resplit": halves(table("dry_bean.csv.gz", "Class")),
}


@cache
def run(name: str, seed: int, **parameters: Any) -> tuple[np.ndarray, Prediction]:
    """Return the batch's true labels and its prediction."""
    train, batch = TASKS[name](seed)
    model = CSForest(evidence="forest", random_state=seed, **parameters)
    return batch.y, model.fit(*train).predict_batch(batch.X)


def show(name: str, seeds: range = SEEDS, **parameters: Any) -> None:
    """Print a task's error rates."""
    rates = [metrics.evaluate(*run(name, seed, **parameters)) for seed in seeds]
    print(name, parameters, summarised(rates, MEASURES), flush=True)


def neighbours() -> None:
    """Compare the sets with and without neighbour features."""
    for name in list(TASKS)[:7]:
        seeds = range(20) if "five" in name or "cardio" in name else SEEDS  # few rows: more seeds
        show(name, seeds)
        show(name, seeds, n_neighbors=10)


def exact() -> None:
    """Measure the exact mode's price, and false discoveries at 0.1."""
    show("MNIST outliers", n_estimators=1000)
    show("MNIST outliers", n_estimators=1000, calibration="exact")
    for name in ("MNIST outliers", "intrusion"):
        for mode in ({}, {"calibration": "exact"}):
            show(name, **mode)
            outcomes = []
            for truth, result in (run(name, seed, **mode) for seed in SEEDS):
                found, known = result.discoveries(0.1), np.isin(truth, result.classes)
                outcomes.append([known[found].sum() / max(found.sum(), 1), found[~known].mean()])
            print("  false discovery rate, power:", np.mean(outcomes, axis=0).round(3))


def shares() -> None:
    """Measure the error of `prevalence`, and how often its intervals cover."""
    for name in ("MNIST outliers", "MNIST shift", "intrusion"):
        errors, covered = [], []
        for truth, result in (run(name, seed) for seed in SEEDS):
            real = [(truth == label).mean() for label in result.classes]
            real, found = np.append(real, 1 - sum(real)).round(9), result.prevalence()
            errors.append(np.abs(found["share"] - real))
            covered.append((found["low"] <= real) & (real <= found["high"]))
        mean, hits = np.mean(errors, axis=0), np.array(covered)
        print(
            f"{name}: mean error {mean[:-1].max():.3f} for the worst class (largest single "
            f"{np.array(errors)[:, :-1].max():.3f}), {mean[-1]:.3f} for new rows; intervals cover "
            f"{hits[:, :-1].sum()} of {hits[:, :-1].size}, and {hits[:, -1].sum()} of {len(hits)}"
        )


def drift() -> None:
    """Count suspect classes with and without drift."""
    show("drifted")
    for name, seeds in [("drifted", SEEDS), *((name, range(20)) for name in list(TASKS)[-2:])]:
        trees = {} if name == "drifted" else {"n_estimators": 1000}
        print(
            name,
            "suspects:",
            [int(run(name, s, **trees)[1].drift()["suspect"].sum()) for s in seeds],
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore", CSForestWarning)
    for part in (neighbours, exact, shares, drift):
        if part.__name__ in sys.argv[2:] or not sys.argv[2:]:
            part()
