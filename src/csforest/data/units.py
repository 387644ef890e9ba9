"""Sort the rows of both files into units: the things that a bag takes or leaves out whole.

The proof needs a row to be exchangeable with a calibration row *given the bag*. A copy or a
sibling that stays in the bag breaks that, since it carries the label of the row's own file.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from csforest.conformal.pools import count_groups
from csforest.data.keys import RowHasher
from csforest.data.near_copies import NearCopies
from csforest.data.repeats import find_repeats
from csforest.data.table import Table
from csforest.data.training import Training
from csforest.runtime.arrays import Indices, Keys, Mask

NO_GROUP = 0
# What a fitted model may know a row's values, or its group, to be.
UNKNOWN, TRAINING_ROW, BATCH_ROW, TIE, TRAINING_GROUP, BATCH_GROUP, OTHER_SITE = range(7)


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
        """Make a unit of each group, each set of copies or near copies, and each other row.

        A group or a row that is in both files is one unit.
        """
        tables, n_classes = (training.table.as_given(), batch.as_given()), len(training.classes)
        hasher, n_train = RowHasher.fit(*tables), len(training.labels)
        values = np.concatenate([hasher.keys(table) for table in tables])
        groups = np.concatenate([group_keys(table) for table in tables])
        strata = np.append(training.labels, [n_classes] * len(batch))
        is_copy, is_tie, is_discrete = find_repeats(values, strata, training.marked, groups, tables)
        # A class that is one group could never be learned while its own rows are scored.
        in_one_group = count_groups(training.labels, groups[:n_train], n_classes) == 1
        groups[:n_train][in_one_group[training.labels]] = NO_GROUP
        # Copies are not counted, so that a file sent twice gets the result of the file itself.
        apart = np.cumsum(~is_copy).astype(np.uint64)
        own = np.where(is_tie, apart, values)
        if is_copy.any():
            _, first, value = np.unique(values, return_index=True, return_inverse=True)
            own = np.where(is_copy, own[first[value]], own)
        near = None if groups.any() or training.is_as_released else NearCopies.of(*tables)
        if near and not near.are_usual:  # where they are, each is an observation of its own
            own = np.where(near.sets < 0, own, ~near.sets.astype(np.uint64))
            is_tie = is_tie & (near.sets < 0)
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
