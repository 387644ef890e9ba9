"""Tell the two kinds of equal rows apart.

A *copy* comes from a join, a retry or oversampling, and is no further evidence. A *tie* is a second
observation. Taking copies for ties costs coverage, and the reverse mostly costs power. So equal
rows stay together unless their value is common: chance predicts it, or it is a point mass.

A point mass is ten times as common as the median value of its class. A table is discrete if its
average row would be expected at least once in the two files, were its columns independent. There, a
value that would be expected among the training rows is a tie. A rarer one is one unit, in which
every row counts. A table is never discrete if some numeric column differs in nearly all of its
distinct rows, unless that column just fills a grid, as ages do. If all the counts of a class or a
batch share a divisor, it was copied as a whole, and they are first divided by it.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from csforest.data.kinds import joined_columns
from csforest.data.table import Table
from csforest.data.vectors import encodable
from csforest.runtime.arrays import Array, Floats, Indices, Keys, Mask

_POINT_MASS = 10  # times the usual count of a class's values
_MOST_POINT_MASSES = 2  # in a class; more are the long tail of a join
_FEWEST_VALUES = 10  # fewer distinct rows show nothing of how they were copied


def _sent_once(counts: Indices, strata: Indices) -> Indices:
    """Undo the copying of a whole class or batch, which gives its counts a common divisor."""
    counts = counts.copy()
    for stratum in np.unique(strata[counts > 1]):
        own = counts[strata == stratum]
        if len(own) >= _FEWEST_VALUES and np.ptp(own):  # equal counts may come from a design
            counts[strata == stratum] = own // np.gcd.reduce(own)
    return counts


def _expected_counts(tables: Sequence[Table], rows: Indices, counts: Array) -> Floats | None:
    """Return how often the distinct `rows` would occur if their columns were independent.

    None if the table is not discrete: a row would, on average, occur less than once.
    """
    expected = np.full(len(rows), n_rows := float(counts.sum()))
    for columns in zip(*tables, strict=True):
        if (column := joined_columns(*columns).take(rows)).is_measurement:
            return None
        codes = column.ordinals()
        expected *= np.bincount(codes, counts)[codes] / n_rows
        if np.average(expected, weights=counts) < 1:
            return None
    return expected


def _point_masses(value: Indices, label: Indices, own: Array, totals: Array) -> Indices:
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
    values: Keys, strata: Indices, marked: Mask, groups: Keys, tables: Sequence[Table]
) -> tuple[Mask, Mask, bool]:
    """Mark the copies and the ties among the keys `values`, and say if the table is discrete.

    `strata` holds the classes, and a higher number for the batch. `marked` are the training rows
    that may calibrate. `groups` is 0 for a row without one. A row that recurs within its own group
    is neither a copy nor a tie: it is a sibling.
    """
    value = pd.factorize(values)[0]
    if value.max() == len(value) - 1:
        return np.zeros(len(value), bool), np.zeros(len(value), bool), False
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
    return is_copy, is_tie[value], is_discrete


def equal_by_chance(table: Table, keys: Keys, labels: Indices, is_new: Mask) -> Mask:
    """Mark the rows that may equal a new row without being that row.

    In a discrete table any may. Elsewhere, only those of a common value that has more old rows
    than new ones. The new rows come last.
    """
    strata = np.where(is_new, labels.max() + 1, labels)
    tables = [table.take(np.flatnonzero(own)) for own in (~is_new, is_new)]
    _, is_tie, is_discrete = find_repeats(keys, strata, is_new[:0], np.zeros_like(keys), tables)
    if is_discrete and not encodable(table):  # one column of texts passes for discrete
        return np.ones(len(keys), bool)
    value = pd.factorize(keys)[0]
    has_more = np.bincount(value, ~is_new) > np.bincount(value, is_new)
    return np.asarray(is_tie & has_more[value])
