"""Check a forest from outside before a kernel, which checks no index, is given it."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from csforest.forest.records import (
    FEATURE,
    LABEL_SHIFT,
    LEFT,
    MAX_TREES,
    MORE,
    RIGHT,
    TEST,
    TEST_BYTES,
    Forest,
)


def require(condition: object, what: str) -> None:
    """Raise ValueError naming `what` unless `condition` holds."""
    if not condition:
        raise ValueError(f"bad {what}")


def within(values: NDArray[Any], low: int, high: int) -> bool:
    """Say whether all values lie in `range(low, high)`."""
    return not values.size or bool(low <= values.min() and values.max() < high)


def has_form(array: NDArray[Any], dtype: type, *shape: int | None) -> bool:
    """Say whether an array is C-ordered with this dtype and shape; None is any length."""
    lengths = zip(array.shape, shape, strict=False)
    fits = array.ndim == len(shape) and all(wanted in (None, n) for n, wanted in lengths)
    return fits and array.dtype == dtype and array.flags.c_contiguous


def check_forest(forest: Forest, n_features: int, n_scored: int) -> None:
    """Raise ValueError unless every walk stays inside the arrays and ends."""
    roots, nodes, tests, entries = forest
    require(has_form(roots, np.int32, None) and len(roots) <= MAX_TREES, "roots")
    require(has_form(nodes, np.int32, None, 4), "nodes")
    require(has_form(tests, np.uint8, None, TEST_BYTES), "tests")
    require(has_form(entries, np.int32, None) and len(entries), "leaves")
    require(within(nodes[:, FEATURE], 0, n_features), "feature index")
    require(within(nodes[:, TEST], 0, len(tests)), "test index")
    require(within(roots, -len(entries), len(nodes)), "root index")
    for children in (nodes[:, LEFT], nodes[:, RIGHT]):
        require(within(children, -len(entries), len(nodes)), "child index")
        require(((children < 0) | (children > np.arange(len(nodes)))).all(), "order of nodes")
    require(within(entries, 0, n_scored << LABEL_SHIFT) and not entries[-1] & MORE, "leaf entry")
