"""The usual types of array; choosing rows of one; and checking one that comes from outside."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]
Indices = NDArray[np.intp]  # positions, labels or counts
Mask = NDArray[np.bool_]
Floats = NDArray[np.float64]
Matrix = NDArray[np.float32]  # what the scorers compute in
Bytes = NDArray[np.uint8]  # codes of values, or scores of leaves
Keys = NDArray[np.uint64]  # hashes and seeds


def sample_rows(n_rows: int, most: int, rng: np.random.Generator) -> Indices:
    """Return at most `most` random positions, ascending. Taking all leaves `rng` untouched."""
    return np.sort(rng.choice(n_rows, most, replace=False)) if most < n_rows else np.arange(n_rows)


def distinct_rows(matrix: Array) -> tuple[Indices, Indices]:
    """Return where each distinct row first occurs, and which of them each row is.

    Rows are compared and ordered as bytes, which is much faster than `np.unique(axis=0)`.
    """
    rows = np.ascontiguousarray(matrix)
    keys = rows.view(f"V{rows.shape[1] * rows.itemsize}")[:, 0]
    _, first, position = np.unique(keys, return_index=True, return_inverse=True)
    return first, position


def require(condition: object, what: str) -> None:
    """Raise ValueError naming `what` unless `condition` holds."""
    if not condition:
        raise ValueError(f"bad {what}")


def within(values: Array, low: int, high: int) -> bool:
    """Say whether all values lie in `range(low, high)`."""
    return not values.size or bool(low <= values.min() and values.max() < high)


def has_form(array: Array, dtype: DTypeLike, *shape: int | None) -> bool:
    """Say whether an array is C-ordered with this dtype and shape; None is any length."""
    lengths = zip(array.shape, shape, strict=False)
    fits = array.ndim == len(shape) and all(wanted in (None, n) for n, wanted in lengths)
    return fits and array.dtype == dtype and array.flags.c_contiguous


def unit_length(vectors: Array) -> Matrix:
    """Scale each row to length 1. A row of zeros stays."""
    lengths = np.sqrt(np.square(vectors, dtype=np.float64, order="C").sum(axis=1, keepdims=True))
    return np.asarray(vectors / np.where(lengths, lengths, 1), np.float32)
