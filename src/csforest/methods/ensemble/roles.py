"""Which labelled rows the trees draw, and which calibrate."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.conformal.split import choose_in_each


class Roles(NamedTuple):
    """Positions among the labelled rows."""

    fitting: NDArray[np.intp]  # sorted by stratum
    sizes: NDArray[np.intp]  # (n_classes, 2): the strata of rows that may calibrate, and the rest
    calibrating: NDArray[np.intp]  # sorted by class


def assign_roles(labels: NDArray[np.intp], most: int, rng: np.random.Generator) -> Roles:
    """Let every row be drawn, and at most `most` random rows of each class calibrate."""
    sizes = np.bincount(labels)
    order = np.argsort(labels, kind="stable")
    chosen = choose_in_each(labels, np.minimum(sizes, most), rng)
    return Roles(order, np.column_stack([sizes, 0 * sizes]), order[chosen[order]])
