"""Tell from a row's values and group, never from its position, which members drew it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.features.keys import RowHasher
from csforest.features.table import Table
from csforest.forest.bags import Units, out_of_bag
from csforest.methods.ensemble.census import NO_GROUP, Census, group_keys

# What a key stands for.
UNKNOWN, TRAINING_ROW, BATCH_ROW, TIE, TRAINING_GROUP, BATCH_GROUP = KINDS = range(6)


class Family(NamedTuple):
    """The bags of the trees, or those of the committees."""

    out: NDArray[np.float64]  # the chance that a bag leaves out each unit, or each entry
    seeds: NDArray[np.uint64]


class Drawn(NamedTuple):
    """The units of some rows. A row is scored by the members that left out all of its units."""

    units: Units  # a column for each unit of a row
    seeds: NDArray[np.uint64]  # of one family's bags

    def take(self, rows: NDArray[np.intp]) -> "Drawn":
        """Select rows."""
        return Drawn(self.units.take(rows), self.seeds)

    @property
    def chance(self) -> NDArray[np.float64]:
        """For each row, the chance that a member leaves it out."""
        return np.asarray(self.units.out.prod(axis=1))

    def out_of_bag(self, block: slice | NDArray[np.intp], n_members: int) -> NDArray[np.bool_]:
        """Return the mask of a block of rows, of shape (n_rows, n_members)."""
        return out_of_bag(self.units.take(block), self.seeds[:n_members])


class Found(NamedTuple):
    """What the register knows of some rows."""

    drawn: list[Drawn]  # for each family
    kinds: NDArray[np.uint8]  # (n_rows, 2): of the row's values, and of its group
    kin: NDArray[np.uint64]  # (n_rows,): a key that a row shares with its siblings; 0 for none
    identity: NDArray[np.uint64]  # (n_rows,): a key for its values and its group together


@dataclass(frozen=True, eq=False)
class Register:
    """The rows and groups that the forests were grown on, by key."""

    hasher: RowHasher
    keys: NDArray[np.uint64]  # ascending
    kinds: NDArray[np.uint8]
    units: NDArray[np.uint64]
    families: list[Family]
    expects_groups: bool  # rows that come without any are then taken for one group

    @classmethod
    def of(
        cls,
        census: Census,
        families: list[Family],
        unlabelled: NDArray[np.intp],
        expects_groups: bool,
    ) -> "Register":
        """Enter the rows of a census.

        Rows that tie by chance are units of their own, and nothing tells them apart later. Leaving
        out any one of them is as good as any other, so the first in `unlabelled` stands for all.
        """
        is_tie, n_rows = census.repeats.is_tie, len(census.unit)
        in_batch = np.arange(n_rows) >= census.n_train
        stand_ins, grouped = unlabelled[is_tie[unlabelled]], np.flatnonzero(census.groups)
        rows = np.concatenate([stand_ins, np.arange(n_rows), grouped])
        of_group = np.arange(len(rows)) >= len(rows) - len(grouped)
        kinds = np.select(
            [of_group, is_tie[rows]],
            [TRAINING_GROUP + in_batch[rows], TIE],
            TRAINING_ROW + in_batch[rows],
        )
        keys = np.where(of_group, census.groups[rows], census.values[rows])
        keys, first = np.unique(keys, return_index=True)
        kinds, units = kinds[first].astype(np.uint8), census.unit[rows[first]]
        no_stand_in = (kinds == TIE) & (first >= len(stand_ins))
        families = [Family(np.where(no_stand_in, 1, out[units]), seeds) for out, seeds in families]
        return cls(census.hasher, keys, kinds, units.astype(np.uint64), families, expects_groups)

    def find(self, table: Table) -> Found:
        """Look up each row by its values, and by its group."""
        values, groups = self.hasher.keys(table), group_keys(table)
        wanted = np.column_stack([values, groups])
        at = self.keys.searchsorted(wanted).clip(max=len(self.keys) - 1)
        kinds = np.where(self.keys[at] == wanted, self.kinds[at], UNKNOWN).astype(np.uint8)
        grouped = groups != NO_GROUP
        kinds[~grouped, 1] = UNKNOWN
        is_tie, units, idle = kinds[:, 0] == TIE, self.units[at], kinds == UNKNOWN
        # A row whose own group is known needs no stand-in, and no unit is counted twice.
        idle[:, 0] |= (grouped & is_tie) | (~idle[:, 1] & (units[:, 0] == units[:, 1]))
        drawn = [
            Drawn(Units(units, np.where(idle, 1, out[at])), seeds) for out, seeds in self.families
        ]
        alone = np.uint64(1) if self.expects_groups else values * ~is_tie
        return Found(drawn, kinds, np.where(grouped, groups, alone), values - groups)
