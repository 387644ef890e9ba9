"""Measure the command's start-up, the first-run compile and the loading of a frozen model.

Usage: python benchmarks/deployment.py DATA_FOLDER
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import csforest


def seconds(action: Callable[..., object], *arguments: object, **options: object) -> float:
    """Time one call."""
    start = time.perf_counter()
    action(*arguments, **options)
    return time.perf_counter() - start


def command(*words: object, **environment: str) -> float:
    """Time one run of the command."""
    line = [sys.executable, "-m", "csforest", *map(str, words)]
    return seconds(
        subprocess.run, line, env=os.environ | environment, capture_output=True, check=True
    )


def main(folder: Path, scratch: Path) -> None:
    """Print the figures."""
    print(f"--help: {np.median([command('--help') for _ in range(5)]):.2f} s")
    cold, warm = (command("demo", "--trees", 50, NUMBA_CACHE_DIR=str(scratch)) for _ in range(2))
    print(f"first-run compile: {cold - warm:.1f} s")

    paths = [folder / f"intrusion_{name}.csv" for name in ("train", "batch")]
    line = ["predict", *paths, "--label", "label", "-o", scratch / "out.csv"]
    print(f"predict on the intrusion pair: {command(*line, NUMBA_CACHE_DIR=str(scratch)):.1f} s")

    train, batch = map(pd.read_csv, paths)
    model = csforest.CSForest(random_state=0).fit(train.drop(columns="label"), train["label"])
    model.freeze(batch).save(scratch / "model")
    print(f"load: {seconds(csforest.load, scratch / 'model'):.1f} s")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(sys.argv[1]), Path(name))
