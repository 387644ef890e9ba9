"""Measure crepes, MAPIE and an outlier detector on the protocols of the paper's Table 1.

Usage: python benchmarks/peers.py DATA_FOLDER

crepes and MAPIE share one scikit-learn forest of 500 trees, fitted on half of each class.
"""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from crepes import WrapClassifier
from mapie.classification import SplitConformalClassifier
from sklearn.ensemble import IsolationForest, RandomForestClassifier
from sklearn.model_selection import train_test_split

from csforest import metrics
from csforest.conformal.split import rank_among
from csforest.experiments.datasets import load_dataset
from csforest.experiments.protocols import Task, outliers, shift
from csforest.experiments.runs import summarised

REPEATS = {"MNIST": 10, "Fashion-MNIST": 10, "CIFAR-10": 3}


def peer_sets(task: Task, seed: int) -> dict[str, np.ndarray]:
    """Return each peer's sets at alpha = 0.05."""
    train, batch = task
    X, X_held, y, y_held = train_test_split(
        *train, test_size=0.5, stratify=train.y, random_state=seed
    )
    forest = RandomForestClassifier(500, n_jobs=-1, random_state=seed).fit(X, y)
    crepes = WrapClassifier(forest)
    crepes.calibrate(X_held, y_held, class_cond=True)
    mapie = SplitConformalClassifier(forest, 0.95, "lac").conformalize(X_held, y_held)
    # The detector gives no classes: a row that it accepts gets the forest's best guess.
    detector = IsolationForest(n_estimators=500, random_state=seed).fit(X)
    usual = rank_among(np.sort(detector.score_samples(X_held)), detector.score_samples(batch.X))
    guess = forest.predict(batch.X)[:, None] == forest.classes_
    return {
        "crepes": crepes.predict_set(batch.X, confidence=0.95, smoothing=False, labels=False),
        "MAPIE": mapie.predict_set(batch.X)[1][:, :, 0],
        "IsolationForest": guess & (usual >= 0.05)[:, None],
    }


def main(folder: Path) -> None:
    """Print one line for each data set, setting and peer."""
    for name, repeats in REPEATS.items():
        data = load_dataset(name, folder)
        for protocol in (outliers, shift):
            rates = defaultdict(list)
            for seed in range(repeats):
                task = protocol().draw(data, seed)
                for peer, sets in peer_sets(task, seed).items():
                    rates[peer].append(metrics.evaluate(task.batch.y, sets.astype(bool), range(6)))
            for peer, found in rates.items():
                figures = summarised(found, ["type_i", "type_ii", "type_ii_outlier"])
                print(
                    name, protocol.__name__, peer, repeats, *figures.values(), sep=" | ", flush=True
                )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
