"""Which labelled rows the trees draw, and which calibrate."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.conformal.split import choose_in_each

_HELD_SHARE = 0.25
_HELD_FOR_DEFAULT_ALPHA = 20  # so many are held if that is at most half of the class


class Roles(NamedTuple):
    """Positions among the labelled rows."""

    fitting: NDArray[np.intp]  # drawn with their labels; sorted by stratum
    sizes: NDArray[np.intp]  # (n_classes, 2): the strata of rows that may calibrate, and the rest
    calibrating: NDArray[np.intp]  # sorted by class


def _n_held(eligible: NDArray[np.intp], sizes: NDArray[np.intp]) -> NDArray[np.intp]:
    """Hold out all marked rows of a class that has others to train on, or else a share of it."""
    share = np.maximum(sizes * _HELD_SHARE, np.minimum(sizes // 2, _HELD_FOR_DEFAULT_ALPHA))
    return np.where(eligible < sizes, eligible, share.astype(np.intp))


def assign_roles(
    labels: NDArray[np.intp],
    marked: NDArray[np.bool_],
    exact: bool,
    most: int,
    rng: np.random.Generator,
) -> Roles:
    """Choose at most `most` random marked rows of each class to calibrate.

    The jackknife draws them like any others. The exact mode holds them out.
    """
    sizes = np.bincount(labels)
    eligible = np.bincount(labels[marked], minlength=len(sizes))
    wanted = np.minimum(_n_held(eligible, sizes) if exact else eligible, most)
    strata = 2 * labels + ~marked
    chosen = choose_in_each(strata, np.column_stack([wanted, 0 * wanted]).ravel(), rng)
    order = np.argsort(strata, kind="stable")
    fitting = order[~chosen[order]] if exact else order
    counts = np.bincount(strata[fitting], minlength=2 * len(sizes)).reshape(-1, 2)
    return Roles(fitting, counts, order[chosen[order]])
