"""Time Fashion-MNIST "outliers" against Algorithm 1 on ranger's and scikit-learn's trees.

Usage: python benchmarks/speed.py DATA_FOLDER

Ours is the whole of `predict_p`. The peers only grow trees, and their time is extrapolated from
fewer of them. Algorithm 1 grows one forest for each of the six classes.
"""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from sklearn.ensemble import RandomForestClassifier

from csforest import CSForest, metrics
from csforest.experiments.datasets import load_dataset
from csforest.experiments.protocols import Dataset, outliers

TREES, PEER_TREES, THREADS, N_CLASSES = 3000, 200, 2, 6


def ranger_tree_seconds(rows: Dataset) -> float:
    """Return ranger's wall time for one tree."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.csv"
        np.savetxt(path, np.column_stack([rows.y, rows.X]), fmt="%d", delimiter=",")
        command = ["Rscript", Path(__file__).with_name("ranger.R"), path, PEER_TREES, THREADS]
        return float(subprocess.check_output([str(word) for word in command]))


def scikit_learn_tree_seconds(rows: Dataset) -> float:
    """Return scikit-learn's wall time for one tree."""
    # It counts distinct rows, not draws: 11 draws are about 7 rows.
    forest = RandomForestClassifier(PEER_TREES, min_samples_split=7, n_jobs=THREADS, random_state=0)
    X = np.asfortranarray(rows.X, np.float32)
    start = time.perf_counter()
    forest.fit(X, rows.y)
    return (time.perf_counter() - start) / PEER_TREES


def main(folder: Path) -> None:
    """Print the times and their ratios, for three seeds."""
    data = load_dataset("Fashion-MNIST", folder)
    peers = {"scikit-learn": scikit_learn_tree_seconds}
    if shutil.which("Rscript"):
        peers["ranger"] = ranger_tree_seconds
    else:
        print("Rscript was not found, so ranger is left out (Debian: r-cran-ranger).")
    CSForest(50).fit(data.X[:200], data.y[:200]).predict_p(data.X[200:400])  # compile

    ours, rates, theirs = [], [], {name: [] for name in peers}
    for seed in range(3):  # interleaved, so that a busy spell on the machine slows all alike
        train, batch = outliers().draw(data, seed)
        start = time.perf_counter()
        model = CSForest(TREES, evidence="forest", n_jobs=THREADS, random_state=seed).fit(*train)
        p_values = model.predict_p(batch.X)
        ours.append(time.perf_counter() - start)
        rates.append(metrics.evaluate(batch.y, p_values >= 0.05, model.classes_)[:2])
        labels = np.concatenate([train.y, np.full(len(batch.y), N_CLASSES)])
        for name, peer in peers.items():
            theirs[name].append(peer(Dataset(np.vstack([train.X, batch.X]), labels)))

    type_i, type_ii = np.mean(rates, axis=0)
    print(f"csforest: {np.mean(ours):.1f} s, type I {type_i:.4f}, type II {type_ii:.4f}")
    for name, seconds in theirs.items():
        ratio = np.mean(seconds) * TREES / np.mean(ours)
        print(
            f"{name}: {np.mean(seconds) * TREES * N_CLASSES:.0f} s (from {PEER_TREES} trees a "
            f"seed); {ratio * N_CLASSES:.0f} times ours, {ratio:.1f} times for each tree"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
