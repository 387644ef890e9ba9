"""Say, in the user's names and units, which columns set a group of rows apart."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.errors import listing
from csforest.features.columns import Categories, Column, Numbers
from csforest.features.table import Table
from csforest.runtime.text import percent

_MOST_TRAITS, _SHORTLIST = 3, 40
_RARE = 0.1  # a trait that is commoner than this in training is set against the nearest class
_SMALLEST_GAP, _COMMON = 0.25, 0.35


class Trait(NamedTuple):
    """One column that sets a group apart."""

    column: int  # its position
    text: str


def _middle(column: Numbers) -> NDArray[np.generic]:
    """Return the 10th and 90th percentiles, which are values of the column."""
    values = np.sort(column.present())
    return values[[len(values) // 10, -1 - len(values) // 10]]


def _share_like(group: Column, other: Column) -> float:
    """Return the share of `other` that is like the group, or further out in its direction."""
    if group.missing.mean() > 0.5:
        return float(other.missing.mean())
    if isinstance(group, Categories) and isinstance(other, Categories):
        return other.counts().get(group.commonest()[0], 0) / len(other.codes)
    if isinstance(group, Numbers) and isinstance(other, Numbers):
        (low, high), values = _middle(group), other.present()
        return float(min((values >= low).sum(), (values <= high).sum()) / len(other.values))
    return 0.0


def usual(column: Column, hedged: bool) -> str:
    """Say what a column mostly holds."""
    if column.missing.mean() > 0.5:
        value, share = "missing", column.missing.mean()
    elif isinstance(column, Categories):
        levels = column.commonest()
        value, share = listing(levels[:1]), column.counts()[levels[0]] / len(column.codes)
        if share < 0.5:
            return "most often " + " or ".join(listing([level]) for level in levels[:2])
    else:
        low, high = _middle(column)
        if low != high:
            return f"{'usually ' * hedged}{column.show(low)} to {column.show(high)}"
        value, share = column.show(low), (column.present() == low).sum() / len(column.values)
    if share < 0.95:
        return f"usually {value}"
    return ("always " if share == 1 else "almost always ") * hedged + value


def column_name(name: object) -> str:
    """Name a column so that a bare number is not taken for a value."""
    return f"column {name}" if str(name).isdigit() else str(name)


def shortlists(train: Table, rows: Table, groups: NDArray[np.intp]) -> NDArray[np.intp]:
    """Return for each group, numbered from 0, the columns that are worth a closer look."""
    sizes = np.bincount(groups)
    oddness = np.full((len(sizes), len(train.names)), np.inf)
    for at, (known, new) in enumerate(zip(train, rows, strict=True)):
        if isinstance(known, Numbers) and isinstance(new, Numbers) and not new.missing.any():
            values = np.sort(known.present())
            ranks = sum(values.searchsorted(new.values, side) for side in ("left", "right"))
            oddness[:, at] = np.abs(np.bincount(groups, ranks) / sizes - len(values))
    n_unranked = np.isinf(oddness[0]).sum()  # categories, and columns with gaps: all are kept
    return np.argsort(-oddness, axis=1, kind="stable")[:, : n_unranked + _SHORTLIST]


def _contrast(own: Column, other: Column) -> str:
    """Say what `other` holds instead. Where its usual values include the group's, give a share."""
    share = _share_like(own, other)
    if share < _RARE:
        return f"it is {usual(other, hedged=True)}"
    extent = "the same"
    if isinstance(own, Numbers) and isinstance(other, Numbers) and own.missing.mean() <= 0.5:
        (low, high), values = _middle(own), other.present()
        extent = "that high" if (values >= low).sum() <= (values <= high).sum() else "that low"
    return f"only {percent(share)} of rows are {extent}"


def find_traits(
    group: Table, train: Table, nearest: Table, nearest_name: str, columns: NDArray[np.intp]
) -> tuple[Trait, ...]:
    """Describe the few of `columns` that best set a group apart from training and from a class."""
    found = []
    for at in columns.tolist():
        own, everyone, near = group.columns[at], train.columns[at], nearest.columns[at]
        in_training, in_nearest = _share_like(own, everyone), _share_like(own, near)
        gap = min(_share_like(own, own), 0.9) - (in_training + in_nearest) / 2
        if gap > _SMALLEST_GAP and min(in_training, in_nearest) < _COMMON:
            found.append((-gap, at, in_training <= max(_RARE, in_nearest)))
    traits = []
    for _, at, against_all in sorted(found)[:_MOST_TRAITS]:
        where, other = ("training", train) if against_all else (f"class {nearest_name}", nearest)
        name, own = column_name(train.names[at]), group.columns[at]
        text = f"{name} is {usual(own, False)}; in {where} {_contrast(own, other.columns[at])}"
        traits.append(Trait(at, text))
    return tuple(traits)
