"""Choose the bins of a numeric feature from the order of its values alone."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from csforest.forest.records import N_CODES

# With many features no single one needs fine bins, and with many classes each bin is costly.
_MANY_FEATURES, _MANY_CLASSES = 200, 20
_COARSE_BINS = 48


def bin_budget(n_features: int, n_classes: int) -> int:
    """Return the most bins that a feature gets. Code 0 is kept for missing values."""
    return _COARSE_BINS if n_features > _MANY_FEATURES or n_classes > _MANY_CLASSES else N_CODES - 1


def _tally(values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[np.intp]]:
    if values.dtype != np.uint8:
        return np.unique(values, return_counts=True)
    counts = np.bincount(values)  # pixels: counting beats sorting
    return np.flatnonzero(counts).astype(np.uint8), counts[counts > 0]


def find_edges(values: NDArray[Any], max_bins: int) -> NDArray[Any]:
    """Return the highest value of each bin but the last, in the dtype of `values`.

    Each distinct value gets a bin while they last. Otherwise the bins narrow towards both
    ends of the range, where a small new class would show first.
    """
    distinct, counts = _tally(values)
    if len(distinct) <= max_bins:
        return distinct[:-1]
    # A very common value needs one bin however common it is, so its weight is capped.
    weights = counts.astype(np.float64)
    for _ in range(4):
        weights = np.minimum(weights, weights.sum() / max_bins)
    centres = (np.cumsum(weights) - weights / 2) / weights.sum()
    bins = np.floor(np.arccos(1 - 2 * centres) / np.pi * max_bins)
    edges: NDArray[Any] = distinct[np.flatnonzero(np.diff(bins))]
    return edges


def apply_edges(values: NDArray[Any], edges: NDArray[Any]) -> NDArray[np.uint8]:
    """Return each value's code, from 1 up."""
    if values.dtype == np.uint8 and len(values) > N_CODES:  # pixels: a look-up beats a search
        return apply_edges(np.arange(N_CODES, dtype=np.uint8), edges)[values]
    return (edges.searchsorted(values) + 1).astype(np.uint8)
