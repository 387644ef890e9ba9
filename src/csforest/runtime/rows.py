"""Choose rows of an array by position."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


def sample_rows(n_rows: int, most: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """Return at most `most` random positions, ascending. Taking all leaves `rng` untouched."""
    return np.sort(rng.choice(n_rows, most, replace=False)) if most < n_rows else np.arange(n_rows)


def distinct_rows(matrix: NDArray[Any]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return where each distinct row first occurs, and which of them each row is.

    Rows are compared and ordered as bytes, which is much faster than `np.unique(axis=0)`.
    """
    rows = np.ascontiguousarray(matrix)
    keys = rows.view(f"V{rows.shape[1] * rows.itemsize}")[:, 0]
    _, first, position = np.unique(keys, return_index=True, return_inverse=True)
    return first, position
