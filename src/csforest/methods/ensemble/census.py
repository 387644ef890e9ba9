"""Sort the rows of both files into units: the things that a tree draws or leaves out whole.

The proof needs a row to be exchangeable with a calibration row *given the bag*. A copy or a
sibling that stays in the bag breaks that, since it carries the label of the row's own file.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.conformal.hierarchy import count_groups
from csforest.features.keys import RowHasher, category_keys
from csforest.features.repeats import Repeats, find_repeats
from csforest.features.table import Table

NO_GROUP = 0


class Training(NamedTuple):
    """The labelled rows."""

    table: Table
    labels: NDArray[np.intp]
    marked: NDArray[np.bool_]  # the rows that may calibrate

    def take(self, rows: NDArray[np.intp]) -> "Training":
        """Select rows by position."""
        return Training(self.table.take(rows), self.labels[rows], self.marked[rows])


def group_keys(table: Table) -> NDArray[np.uint64]:
    """Return the key of each row's group, or NO_GROUP."""
    if table.groups is None:
        return np.full(len(table), NO_GROUP, np.uint64)
    return category_keys(table.groups)


def has_siblings(table: Table) -> bool:
    """Say whether any two rows are known to share a group."""
    return table.groups is not None and bool(np.bincount(table.groups.codes).max() > 1)


@dataclass(frozen=True, eq=False)
class Census:
    """The training rows and then some batch rows. All arrays have one value for each."""

    hasher: RowHasher
    n_train: int
    values: NDArray[np.uint64]  # the key of the row's values
    groups: NDArray[np.uint64]  # the key of the group that it is drawn with, or NO_GROUP
    repeats: Repeats
    unit: NDArray[np.intp]  # from 0, in the order of first appearance

    @classmethod
    def of(cls, training: Training, batch: Table) -> "Census":
        """Make a unit of each group, each set of copies, and each other row.

        A group or a row that is in both files is one unit.
        """
        tables, n_classes = (training.table, batch), int(training.labels.max()) + 1
        hasher, n_train = RowHasher.fit(*tables), len(training.labels)
        values = np.concatenate([hasher.keys(table) for table in tables])
        groups = np.concatenate([group_keys(table) for table in tables])
        strata = np.append(training.labels, [n_classes] * len(batch))
        repeats = find_repeats(values, strata, training.marked, groups, tables)
        # A class that is one group could never be learned while its own rows are scored.
        in_one_group = count_groups(training.labels, groups[:n_train], n_classes) == 1
        groups[:n_train][in_one_group[training.labels]] = NO_GROUP
        # Copies are not counted, so that a file sent twice gets the result of the file itself.
        apart = np.cumsum(~repeats.is_copy).astype(np.uint64)
        own = np.where(repeats.is_tie, apart, values)
        if repeats.is_copy.any():
            _, first, value = np.unique(values, return_index=True, return_inverse=True)
            own = np.where(repeats.is_copy, own[first[value]], own)
        unit = pd.factorize(np.where(groups == NO_GROUP, own, groups))[0]
        return cls(hasher, n_train, values, groups, repeats, unit)

    @property
    def is_resent(self) -> bool:
        """Whether the batch holds most of the training rows, as when a whole table is scored."""
        own, new = np.split(self.values, [self.n_train])
        return not self.repeats.is_discrete and bool(np.isin(own, new).mean() > 0.5)

    def originals(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Return the positions, in each file, of the rows that are not copies."""
        train, batch = np.split(~self.repeats.is_copy, [self.n_train])
        return np.flatnonzero(train), np.flatnonzero(batch)
