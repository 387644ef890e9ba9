"""Tell copies of a row from rows that are equal by chance.

A *copy* comes from a join, a retry or oversampling, and is no further evidence. A *tie* is a second
observation. Taking copies for ties costs coverage, and the reverse mostly costs power. So equal
rows stay together unless their value is common: chance predicts it, or it is a point mass.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.features.columns import Categories, Column
from csforest.features.joining import joined_columns
from csforest.features.table import Table
from csforest.runtime.text import counted

_POINT_MASS = 10  # times the usual count of a class's values
_MOST_POINT_MASSES = 2  # in a class; more are the long tail of a join
_FEWEST_VALUES = 10  # fewer distinct rows show nothing of how they were copied
_MEASURED_FROM, _NEARLY_ALL = 30, 0.9  # distinct rows; the share of them


class Repeats(NamedTuple):
    """What is known of the training rows, followed by the batch rows."""

    is_copy: NDArray[np.bool_]  # of an earlier row in the same class, or in the batch
    is_tie: NDArray[np.bool_]  # other rows with its values are independent of it
    is_discrete: bool  # so all its rows count, even those of a rare value

    def summary(self, n_train: int, n_batch: int) -> str | None:
        """Count the copies in a sentence. The masks may cover only a sample of the batch."""
        train, batch = np.split(self.is_copy, [n_train])
        nouns = "training row", "batch row" if len(batch) == n_batch else "sampled batch row"
        parts = [
            f"{copies.sum():,} of {counted(len(copies), noun)}"
            for copies, noun in zip((train, batch), nouns, strict=True)
            if copies.any()
        ]
        verb = "is a copy of another" if self.is_copy.sum() == 1 else "are copies of others"
        return f"{' and '.join(parts)} {verb}." if parts else None


def _sent_once(counts: NDArray[np.intp], strata: NDArray[np.intp]) -> NDArray[np.intp]:
    """Undo the copying of a whole class or batch, which gives its counts a common divisor."""
    counts = counts.copy()
    for stratum in np.unique(strata[counts > 1]):
        own = counts[strata == stratum]
        if len(own) >= _FEWEST_VALUES and np.ptp(own):  # equal counts may come from a design
            counts[strata == stratum] = own // np.gcd.reduce(own)
    return counts


def _codes(column: Column) -> NDArray[np.intp] | None:
    """Return a code for a column's value in each distinct row, or None for a measurement.

    A measurement differs in nearly all of them, and does not just fill a grid as ages do.
    """
    if isinstance(column, Categories):
        return column.codes + 1
    distinct, positions = np.unique(column.present(), return_inverse=True)
    if len(distinct) >= max(_NEARLY_ALL * len(positions), _MEASURED_FROM):
        steps = np.diff(distinct / 2)
        if np.median(steps) > 2 * steps.min():
            return None
    codes = np.zeros(len(column.missing), np.intp)
    codes[~column.missing] = positions + 1
    return codes


def _expected_counts(
    tables: Sequence[Table], rows: NDArray[np.intp], counts: NDArray[Any]
) -> NDArray[np.float64] | None:
    """Return how often the distinct `rows` would occur if their columns were independent.

    None if the table is not discrete: a row would, on average, occur less than once.
    """
    expected = np.full(len(rows), n_rows := float(counts.sum()))
    for columns in zip(*tables, strict=True):
        if (codes := _codes(joined_columns(*columns).take(rows))) is None:
            return None
        expected *= np.bincount(codes, counts)[codes] / n_rows
        if np.average(expected, weights=counts) < 1:
            return None
    return expected


def _point_masses(
    value: NDArray[np.intp], label: NDArray[np.intp], own: NDArray[Any], totals: NDArray[Any]
) -> NDArray[np.intp]:
    """Return the values that recur within a class, and far more often than is usual for it.

    The first three arrays have an entry for each value of each class; `own` is its count there.
    """
    found = []
    for k in np.unique(label[own > 1]):
        at = np.flatnonzero(label == k)
        counts = totals[value[at]]
        usual = np.median(np.append(counts, np.ones(max(_FEWEST_VALUES - len(at), 0))))
        common = value[at[(own[at] > 1) & (counts >= _POINT_MASS * usual)]]
        if len(common) <= _MOST_POINT_MASSES or len(at) < _FEWEST_VALUES:
            found += common.tolist()
    return np.array(found, np.intp)


def find_repeats(
    values: NDArray[np.uint64],
    strata: NDArray[np.intp],
    marked: NDArray[np.bool_],
    groups: NDArray[np.uint64],
    tables: Sequence[Table],
) -> Repeats:
    """Sort out the rows of the training table and then of a batch, given by their `values`' keys.

    `strata` holds the classes, and a higher number for the batch. `marked` are the training rows
    that may calibrate. `groups` is 0 for a row without one. A row that recurs within its own group
    is neither a copy nor a tie: it is a sibling.
    """
    value = pd.factorize(values)[0]
    if value.max() == len(value) - 1:
        return Repeats(np.zeros(len(value), bool), np.zeros(len(value), bool), False)
    # A row that may calibrate is never dropped as the copy of one that may not.
    strata = 2 * strata + np.pad(marked, (0, len(strata) - len(marked)))
    # An entry is one value in one stratum. An occasion is one entry in one group.
    entry = pd.factorize(value * (strata.max() + 1) + strata)[0]
    source = np.where(groups, pd.factorize(groups)[0], np.arange(len(value)) + len(value))
    occasion = pd.factorize(entry * 2 * len(value) + source)[0]
    entries = entry[np.unique(occasion, return_index=True)[1]]
    first = np.unique(entry, return_index=True)[1]
    counts = _sent_once(np.bincount(entries), strata[first])
    totals, labelled = np.bincount(value[first], counts), strata[first] < strata.max()

    expected = _expected_counts(tables, np.unique(value, return_index=True)[1], totals)
    is_discrete = expected is not None
    is_tie = np.zeros(len(totals), bool)
    if expected is not None:
        # Chance must predict a value in a sample as large as the training one, however large the
        # batch. Where there are groups, it is they that hold rows together.
        in_training = expected * counts[labelled].sum() / totals.sum()
        is_tie = (in_training >= 1) | (totals == 1) | groups.any()
    own = first[labelled]
    is_tie[_point_masses(value[own], strata[own], counts[labelled], totals)] = True

    earlier = pd.Series(entries).groupby(entries).cumcount().to_numpy()[occasion]
    is_copy = earlier >= np.where(is_tie[value] | is_discrete, counts[entry], 1)
    return Repeats(is_copy, is_tie[value], is_discrete)
