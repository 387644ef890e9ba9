"""Who votes in a calibration set: rows, or groups of rows; of one class, or of a pool of classes.

Where rows come in groups, it is the group that is exchangeable (Lee, Barber and Willett, arXiv
2306.06342). So each group has one vote, shared among its rows:

    p = (1 + G F) / (1 + G)

for G groups, where F is the share of a group's rows that the batch row beats, averaged over groups.

A *pool* is a calibration set that several classes share. A row's score for such a class is ranked
among the scores that all the pool's rows got for their own classes. The promise is then for a
random row of the pool, not for each class in it.
"""

import math
from fractions import Fraction
from functools import lru_cache
from numbers import Real
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from csforest.errors import InputError
from csforest.runtime.arrays import Array, Floats, Indices, Mask
from csforest.runtime.parameters import bad_parameter
from csforest.storage.old_names import moved

__getattr__ = moved("conformal.cells")

DEFAULT_ALPHA = 0.05
FEW_GROUPS_FACTOR = 2  # see `votes_at`
Coverage = Literal["class", "pooled", "overall"]
COVERAGES = get_args(Coverage)
ENOUGH_ROWS = 60  # at alpha = 0.05, the threshold is then a class's third worst row, not its worst


def check_level(level: Any, name: str = "alpha") -> float:
    """Return `level` as a float, if it lies strictly between 0 and 1."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, such as 0.05; got {level!r}.")
    return float(level)


def check_levels(**levels: float | None) -> None:
    """Check those of a command's levels that are given. The keywords name their options."""
    for name, level in levels.items():
        if level is not None:
            check_level(level, "--" + name.replace("_", "-"))


def as_written(level: float) -> Fraction:
    """Return the decimal that the user wrote: 0.18 is 9/50, which no float is."""
    return Fraction(repr(float(level)))


@lru_cache(maxsize=64)
def rows_needed(alpha: float) -> int:
    """Return the fewest calibration rows with which a p-value can fall below `alpha`."""
    return math.floor(1 / as_written(alpha))


def benjamini_hochberg(p_values: Floats, fdr: float) -> Mask:
    """Return which hypotheses are rejected. A p-value that lies exactly on the line is."""
    from scipy.stats import false_discovery_control

    return np.asarray(false_discovery_control(p_values) <= fdr * (1 + 1e-12))


def rows_for_discoveries(n_discoveries: int, n_rows: int, fdr: float) -> int:
    """Return the calibration rows that a class needs before so few rows can be discovered."""
    return math.ceil(n_rows / (as_written(fdr) * n_discoveries)) - 1


def group_weights(groups: Array) -> Floats:
    """Return each row's share of its group's vote."""
    positions = pd.factorize(groups)[0]
    return np.asarray(1 / np.bincount(positions)[positions])


def count_groups(labels: Indices, groups: Array, n_classes: int) -> Array:
    """Return the number of groups that hold each class."""
    first = ~pd.DataFrame({"label": labels, "group": groups}).duplicated().to_numpy()
    return np.bincount(labels[first], minlength=n_classes)


def effective_size(groups: Array) -> float:
    """Return how many independent rows these are worth, if the rows of a group are all alike."""
    if len(groups) == 1:
        return 1.0
    sizes = np.bincount(pd.factorize(groups)[0]).astype(np.float64)
    return float(sizes.sum() ** 2 / max(np.square(sizes).sum(), 1))


def votes_at(alpha: float, n_groups: Array, n_rows: Array, factor: int) -> Array:
    """Return the G to use for each class.

    With too few groups no p-value could fall below `alpha`, so `factor` times the number needed
    stands in. With 2, half of `alpha` is spent on the groups that calibrate, and half is kept for a
    group that is unlike them all, where the proof would keep 1 / (1 + G).
    """
    needed = rows_needed(alpha)
    return np.where(n_groups >= needed, n_groups, np.minimum(n_rows, factor * needed))


def recounted(p_values: Array, old: Array, new: Array, subgroups: Indices | None = None) -> Floats:
    """Return the p-values for the same F, with G changed from `old` to `new` in each column.

    Those two have a row for each subgroup, if the rows have `subgroups`.
    """
    old, new = (
        own[-1 if subgroups is None else subgroups] for own in map(np.atleast_2d, (old, new))
    )
    beaten = ((p_values * (1 + old) - 1) / np.maximum(old, 1)).round(12).clip(0, 1)
    return np.where(old == new, p_values, (1 + new * beaten) / (1 + new))


def pooled_classes(coverage: str, n_calibration: Array) -> Mask:
    """Mark the classes that share, given how many calibration rows each would have alone."""
    if coverage == "pooled":
        return np.asarray(n_calibration < ENOUGH_ROWS)
    return np.full(len(n_calibration), coverage == "overall")


def cohorts(labels: Indices, pooled: Mask) -> Indices:
    """Give the pooled classes one label.

    Whatever chooses calibration rows must go by it, or their mix of classes would not be random.
    """
    return np.where(pooled[labels], pooled.argmax(), labels)


class Pool(NamedTuple):
    """The classes that share a calibration set, and that set."""

    classes: Mask  # (n_classes,)
    rows: Mask  # over the calibration rows of all classes

    @classmethod
    def of(
        cls, classes: Mask, labels: Indices, rng: np.random.Generator, rows: Mask | None = None
    ) -> "Pool | None":
        """Take `rows`, or all rows of `classes`, and top them up from the next smallest class.

        That class keeps its own calibration set as well. None if no class is pooled.
        """
        if not classes.any():
            return None
        rows = classes[labels] if rows is None else rows.copy()
        others = np.flatnonzero(~classes[labels])
        if (lacking := ENOUGH_ROWS - int(rows.sum())) > 0:
            others = rng.permutation(others)
            order = np.lexsort((labels[others], np.bincount(labels)[labels[others]]))
            rows[others[order[:lacking]]] = True
        return cls(classes, rows)

    def involved(self, labels: Indices) -> Mask:
        """Mark the pooled classes, and any that lent them rows."""
        return self.classes | (np.bincount(labels[self.rows], minlength=len(self.classes)) > 0)

    def n_borrowed(self, labels: Indices) -> int:
        """Count the rows that topped the set up."""
        return int((~self.classes[labels[self.rows]]).sum())


def calibration_sizes(
    labels: Indices, n_classes: int, pool: Pool | None, groups: Array | None = None
) -> Indices:
    """Return the number of rows, or of `groups`, behind each class's p-values."""
    if groups is None:
        sizes = np.bincount(labels, minlength=n_classes)
    else:
        sizes = count_groups(labels, groups, n_classes)
    if pool:
        shared = pool.rows.sum() if groups is None else len(np.unique(groups[pool.rows]))
        sizes[pool.classes] = shared
    return sizes


def check_coverage(coverage: Any) -> None:
    """Check the name of a promise."""
    if not isinstance(coverage, str) or coverage not in COVERAGES:
        raise bad_parameter("coverage", coverage, '"class", "pooled" or "overall"')
