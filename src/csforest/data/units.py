"""Sort the rows of both files into units: the things that a bag takes or leaves out whole.

The proof needs a row to be exchangeable with a calibration row *given the bag*. A copy or a
sibling that stays in the bag breaks that, since it carries the label of the row's own file.

A *copy* comes from a join, a retry or oversampling, and is no further evidence. A *tie* is a second
observation. Taking copies for ties costs coverage, and the reverse mostly costs power. So equal
rows stay together unless their value is common: chance predicts it, or it is a point mass.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from csforest.conformal.pools import count_groups
from csforest.data.keys import RowHasher
from csforest.data.kinds import joined_columns
from csforest.data.table import Table
from csforest.data.training import Training
from csforest.runtime.arrays import Array, Floats, Indices, Keys, Mask

NO_GROUP = 0
# What a fitted model may know a row's values, or its group, to be.
UNKNOWN, TRAINING_ROW, BATCH_ROW, TIE, TRAINING_GROUP, BATCH_GROUP, OTHER_SITE = range(7)
_POINT_MASS = 10  # times the usual count of a class's values
_MOST_POINT_MASSES = 2  # in a class; more are the long tail of a join
_FEWEST_VALUES = 10  # fewer distinct rows show nothing of how they were copied


def group_keys(table: Table) -> Keys:
    """Return the key of each row's group, or NO_GROUP."""
    if table.groups is None:
        return np.full(len(table), NO_GROUP, np.uint64)
    return table.groups.keys()


def has_siblings(table: Table) -> bool:
    """Say whether any two rows are known to share a group."""
    return table.groups is not None and bool(np.bincount(table.groups.codes).max() > 1)


@dataclass(frozen=True, eq=False)
class Units:
    """The training rows and then some batch rows. All arrays have one value for each."""

    hasher: RowHasher
    n_train: int
    values: Keys  # the key of the row's values
    groups: Keys  # the key of the group that it is drawn with, or NO_GROUP
    is_copy: Mask  # of an earlier row in the same class, or in the batch
    is_tie: Mask  # other rows with its values are independent of it
    is_discrete: bool  # so all the rows count, even those of a rare value
    unit: Indices  # from 0, in the order of first appearance

    @classmethod
    def of(cls, training: Training, batch: Table) -> "Units":
        """Make a unit of each group, each set of copies, and each other row.

        A group or a row that is in both files is one unit.
        """
        tables, n_classes = (training.table.as_given(), batch.as_given()), len(training.classes)
        hasher, n_train = RowHasher.fit(*tables), len(training.labels)
        values = np.concatenate([hasher.keys(table) for table in tables])
        groups = np.concatenate([group_keys(table) for table in tables])
        strata = np.append(training.labels, [n_classes] * len(batch))
        is_copy, is_tie, is_discrete = _find_repeats(
            values, strata, training.marked, groups, tables
        )
        # A class that is one group could never be learned while its own rows are scored.
        in_one_group = count_groups(training.labels, groups[:n_train], n_classes) == 1
        groups[:n_train][in_one_group[training.labels]] = NO_GROUP
        # Copies are not counted, so that a file sent twice gets the result of the file itself.
        apart = np.cumsum(~is_copy).astype(np.uint64)
        own = np.where(is_tie, apart, values)
        if is_copy.any():
            _, first, value = np.unique(values, return_index=True, return_inverse=True)
            own = np.where(is_copy, own[first[value]], own)
        unit = pd.factorize(np.where(groups == NO_GROUP, own, groups))[0]
        return cls(hasher, n_train, values, groups, is_copy, is_tie, is_discrete, unit)

    @property
    def is_resent(self) -> bool:
        """Whether the batch holds most of the training rows, as when a whole table is scored."""
        own, new = np.split(self.values, [self.n_train])
        return not self.is_discrete and bool(np.isin(own, new).mean() > 0.5)

    def originals(self) -> tuple[Indices, Indices]:
        """Return the positions, in each file, of the rows that are not copies."""
        train, batch = np.split(~self.is_copy, [self.n_train])
        return np.flatnonzero(train), np.flatnonzero(batch)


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


def _find_repeats(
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
