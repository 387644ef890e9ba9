"""Which labelled rows the trees draw, and which calibrate."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.conformal.pools import Pool, cohorts, pooled_classes
from csforest.conformal.split import choose_in_each

_HELD_SHARE = 0.25
_HELD_FOR_DEFAULT_ALPHA = 20  # so many are held if that is at most half of the class


class Roles(NamedTuple):
    """Positions among the labelled rows."""

    fitting: NDArray[np.intp]  # drawn with their labels; sorted by stratum
    sizes: NDArray[np.intp]  # (n_classes, 2): the strata of rows that may calibrate, and the rest
    held: NDArray[np.intp]  # the exact mode takes their labels away
    calibrating: NDArray[np.intp]  # sorted by class
    pool: Pool | None  # its rows are among those that calibrate


def _hold_out(
    labels: NDArray[np.intp],
    marked: NDArray[np.bool_],
    groups: NDArray[np.intp],
    most: int,
    rng: np.random.Generator,
) -> NDArray[np.bool_]:
    """Hold out all marked rows of a class that has others to train on, or else a share of it.

    Groups are held out whole. Classes that share groups are therefore chosen from together.
    """
    has_others = np.bincount(labels, ~marked) > 0
    rows = np.flatnonzero(~has_others[labels])
    own, positions = labels[rows], pd.factorize(groups[rows])[0]
    of_group = own[np.unique(positions, return_index=True)[1]]
    is_mixed = np.bincount(positions, own != of_group[positions]) > 0
    shares_groups = np.bincount(own, is_mixed[positions]) > 0
    strata = np.where(shares_groups[of_group], 0, of_group + 1)
    sizes = np.bincount(strata)
    share = np.maximum(sizes * _HELD_SHARE, np.minimum(sizes // 2, _HELD_FOR_DEFAULT_ALPHA))
    held = marked.copy()
    held[rows] = choose_in_each(strata, np.minimum(share.astype(np.intp), most), rng)[positions]
    return held


def _choose_evenly(
    labels: NDArray[np.intp], groups: NDArray[np.intp], most: int, rng: np.random.Generator
) -> NDArray[np.intp]:
    """Return at most `most` random rows of each class, taking from its groups in turn."""
    if np.bincount(labels).max(initial=0) <= most:
        return np.arange(len(labels))
    rows = pd.DataFrame({"label": labels, "group": groups}).iloc[rng.permutation(len(labels))]
    turn = rows.groupby(["label", "group"]).cumcount().to_numpy()
    in_turn = rows.iloc[np.argsort(turn, kind="stable")]
    return np.sort(in_turn.groupby("label").head(most).index.to_numpy())


def assign_roles(
    labels: NDArray[np.intp],
    marked: NDArray[np.bool_],
    groups: NDArray[np.intp],
    exact: bool,
    coverage: str,
    most: int,
    rng: np.random.Generator,
) -> Roles:
    """Choose at most `most` random marked rows of each class to calibrate.

    The jackknife draws them like any others. The exact mode holds them out. A row that has no
    siblings is a group of its own. A pool's rows are chosen as if they were of one class.
    """
    n_classes = int(labels.max()) + 1
    held = _hold_out(labels, marked, groups, most, rng) if exact else np.zeros(len(labels), bool)
    alone = np.bincount(labels[held if exact else marked], minlength=n_classes)
    pooled = pooled_classes(coverage, alone)
    if exact and pooled.any():
        held = _hold_out(cohorts(labels, pooled), marked, groups, most, rng)
    able = np.flatnonzero(held if exact else marked)
    shared = able[pooled[labels[able]]]
    shared = shared[_choose_evenly(0 * shared, groups[shared], most, rng)]
    chosen = np.union1d(able[_choose_evenly(labels[able], groups[able], most, rng)], shared)
    strata = 2 * labels + ~marked
    order = np.argsort(strata, kind="stable")
    fitting = order[~held[order]]
    sizes = np.bincount(strata[fitting], minlength=2 * n_classes).reshape(-1, 2)
    calibrating = chosen[np.argsort(labels[chosen], kind="stable")]
    pool = Pool.of(pooled, labels[calibrating], rng, np.isin(calibrating, shared))
    return Roles(fitting, sizes, np.flatnonzero(held), calibrating, pool)
