"""Find a column whose changed mix of values makes known rows look new.

If women go from a third of the rows to nine tenths, each class seems to have moved. But among the
women, and among the men, it has not. So the checks are run again within the values of a column.
"""

from collections.abc import Iterator

import numpy as np

from csforest.data.kinds import Categories, Column, Encodable, joined_columns
from csforest.data.table import Table
from csforest.diagnostics.result import Mix, Result
from csforest.diagnostics.shares import estimate_shares
from csforest.diagnostics.strata import Stratum
from csforest.runtime.arrays import Floats, Indices

_MOST_COLUMNS, _MOST_VALUES, _MOST_TRIED = 500, 30, 4
_CHANGED = 0.1  # of the rows would have to take another value, for the old mix to return
_UNSEEN = 0.05  # of the batch may have values with too few labelled rows
_LEFT = 0.5  # of what was amiss


def _shares(codes: Indices, n_labelled: int) -> list[Floats]:
    parts = np.split(codes, [n_labelled])
    return [np.bincount(own, minlength=codes.max() + 1) / len(own) for own in parts]


def _changed_columns(labelled: Table, batch: Table) -> Iterator[tuple[float, int, Column]]:
    """Yield the columns of few values whose mix has changed, each after how much and its place."""
    for at in range(labelled.n_given if labelled.n_given <= _MOST_COLUMNS else 0):
        column = joined_columns(labelled.columns[at], batch.columns[at])
        codes = column.ordinals()
        if isinstance(column, Encodable) or np.count_nonzero(np.bincount(codes)) > _MOST_VALUES:
            continue
        before, after = _shares(codes, len(labelled))
        if (change := float(np.abs(after - before).sum() / 2)) >= _CHANGED:
            yield change, at, column


def _mix(result: Result, name: object, column: Column) -> Mix:
    codes, n_labelled = column.ordinals(), len(result._labelled.labels)
    before, after = _shares(codes, n_labelled)
    grown = (after - before).argmax()
    value = Categories.conform(column, name).quoted(int((codes == grown).argmax()))
    change = f"{value} has gone from {before[grown]:.0%} of the rows to {after[grown]:.0%}"
    within = np.append(result._labelled.subgroups, result._batch.subgroups)
    subgroups = (within + 1) * (codes.max() + 1) + codes
    return Mix(str(name), change, subgroups[:n_labelled], subgroups[n_labelled:])


def _amiss(result: Result, strata: list[Stratum]) -> tuple[bool, float]:
    """Say whether a class is suspect, and what share of the batch is not where it should be."""
    drift = result._drift_in(strata)
    shortfall = np.nansum((drift.expected - drift.core_share).clip(0) * drift.accepted) / len(
        result
    )
    new = estimate_shares([own.usable() for own in strata], 0.95).share[-1]
    return bool((drift.suspect & ~drift.absent).any()), float(shortfall + new)


def changed_mix(result: Result, labelled: Table, batch: Table) -> Mix | None:
    """Return the column that explains the losses, if any. `labelled` has the scored rows."""
    _, before = _amiss(result, result._strata)
    changed = sorted(_changed_columns(labelled, batch), key=lambda own: -own[0])
    for _, at, column in changed[:_MOST_TRIED]:
        mix = _mix(result, labelled.names[at], column)
        strata = result._strata_of(result._batch, mix)
        if sum(len(own.rows) for own in strata if not own.is_tested.any()) > _UNSEEN * len(result):
            continue
        is_suspect, after = _amiss(result, strata)
        if not is_suspect and after < _LEFT * before:
            return mix
    return None
