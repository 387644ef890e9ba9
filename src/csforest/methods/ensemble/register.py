"""Tell from a row's values and group, never from its position, which members drew it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.features.encoding import Encoder
from csforest.features.keys import RowHasher, n_float_edges, name_keys, rough_keys
from csforest.features.table import Table
from csforest.forest.bags import Units, out_of_bag
from csforest.methods.ensemble.census import NO_GROUP, Census, group_keys

# What a key stands for.
UNKNOWN, TRAINING_ROW, BATCH_ROW, TIE, TRAINING_GROUP, BATCH_GROUP = KINDS = range(6)
OTHER_SITE = len(KINDS)  # a group that the promise is not for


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


class Rounding(NamedTuple):
    """Finds the batch rows of a register after they have lost some digits."""

    encoder: Encoder
    keys: NDArray[np.uint64]  # rough ones, ascending
    entries: NDArray[np.int64]  # the place of each among the register's own keys


@dataclass(frozen=True, eq=False)
class Register:
    """The rows and groups that the forests were grown on, by key."""

    hasher: RowHasher
    keys: NDArray[np.uint64]  # ascending
    kinds: NDArray[np.uint8]
    units: NDArray[np.uint64]
    families: list[Family]
    expects_groups: bool  # rows that come without any are then taken for one group
    sites: tuple[str, ...] = ()  # groups whose rows are independent, as the promise is for them
    rounding: Rounding | None = None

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

    def with_rounding(self, encoder: Encoder, batch: Table) -> "Register":
        """Know the rows of `batch`, which are entered already, by rough keys too.

        A fresh row that is taken for one of them is only spared that row, which does no harm.
        """
        entries = self.keys.searchsorted(self.hasher.keys(batch)).astype(np.int64)
        own = np.flatnonzero(self.kinds[entries] != TIE)
        if not len(own) or not any(map(n_float_edges, encoder.coders)):
            return self
        keys, first = np.unique(rough_keys(batch, encoder)[own], return_index=True)
        return replace(self, rounding=Rounding(encoder, keys, entries[own[first]]))

    def find(self, table: Table) -> Found:
        """Look up each row by its values, and by its group."""
        values, groups = self.hasher.keys(table), group_keys(table)
        if self.sites:
            groups[np.isin(groups, name_keys(self.sites))] = NO_GROUP
        wanted = np.column_stack([values, groups])
        at = self.keys.searchsorted(wanted).clip(max=len(self.keys) - 1)
        kinds = np.where(self.keys[at] == wanted, self.kinds[at], UNKNOWN).astype(np.uint8)
        grouped = groups != NO_GROUP
        kinds[~grouped, 1] = UNKNOWN
        is_tie, idle = kinds[:, 0] == TIE, kinds == UNKNOWN
        if self.rounding and idle[:, 0].any():
            encoder, keys, entries = self.rounding
            rough = rough_keys(table, encoder)
            near = keys.searchsorted(rough).clip(max=len(keys) - 1)
            is_rounded = idle[:, 0] & (keys[near] == rough)
            at[is_rounded, 0], idle[is_rounded, 0] = entries[near[is_rounded]], False
        if self.sites:
            kinds[grouped, 1] = OTHER_SITE
        units = self.units[at]
        # A row whose own group is known needs no stand-in, and no unit is counted twice.
        idle[:, 0] |= (grouped & is_tie) | (~idle[:, 1] & (units[:, 0] == units[:, 1]))
        drawn = [
            Drawn(Units(units, np.where(idle, 1, out[at])), seeds) for out, seeds in self.families
        ]
        alone = np.uint64(1) if self.expects_groups else values * ~is_tie
        # Rows are scored once only if all their bits agree, as the trees may tell them apart.
        _, position, counts = np.unique(values, return_inverse=True, return_counts=True)
        if len(repeated := np.flatnonzero(counts[position] > 1)):
            values[repeated] = self.hasher.keys(table.take(repeated), exact=True)
        return Found(drawn, kinds, np.where(grouped, groups, alone), values - groups)
