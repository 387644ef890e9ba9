"""Measure the command's time and peak memory on two large .h5ad files.

Usage: python benchmarks/cells.py [OPTION OF csforest predict]...

Each file has 20,000 cells by 20,000 genes, 5% filled. A tenth of a cell's counts fall in genes that
mark its type, and the batch has one type more.
"""

import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from scipy import sparse

CELLS = GENES = 20_000
COUNTS, MARKING = 1_035, 100  # some fall on one gene, which leaves about 1,000 entries


def draw_cells(n_types: int) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Return the counts, and each cell's type."""
    rng = np.random.default_rng(n_types)
    types = rng.integers(n_types, size=CELLS)
    noise = rng.integers(GENES, size=(CELLS, COUNTS - MARKING))
    genes = np.hstack([noise, rng.integers(600, size=(CELLS, MARKING)) + 600 * types[:, None]])
    starts = np.arange(CELLS + 1) * COUNTS
    X = sparse.csr_matrix((np.ones(genes.size, np.float32), genes.ravel(), starts), (CELLS, GENES))
    X.sum_duplicates()
    return X, types


def write_cells(path: Path, n_types: int) -> None:
    """Write one file."""
    X, types = draw_cells(n_types)
    obs = pd.DataFrame({"type": types.astype(str)}, [f"{path.stem}-{at}" for at in range(CELLS)])
    var = pd.DataFrame(index=[f"gene{at}" for at in range(GENES)])
    anndata.AnnData(X, obs, var).write_h5ad(path)
    print(f"{path.name}: {X.nnz / CELLS / GENES:.1%} filled", flush=True)


def main(scratch: Path) -> None:
    """Print the figures."""
    paths = [scratch / "train.h5ad", scratch / "batch.h5ad"]
    with ProcessPoolExecutor(1) as process:
        list(process.map(write_cells, paths, [8, 9]))
    line = [sys.executable, "-m", "csforest", "predict", *paths, "--label", "type", *sys.argv[1:]]
    start = time.perf_counter()
    subprocess.run([*line, "-o", scratch / "out.h5ad"], check=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6  # Linux counts in kB
    print(f"{time.perf_counter() - start:.0f} s, {peak:.2f} GB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
