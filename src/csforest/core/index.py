"""Tell from a row's values and group, never from its position, which bags drew it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.core.sampling import Sample
from csforest.data.encoding import Encoder
from csforest.data.keys import RowHasher, rough_keys
from csforest.data.kinds.base import text_bits
from csforest.data.table import Table
from csforest.data.units import (
    NO_GROUP,
    OTHER_SITE,
    TIE,
    TRAINING_GROUP,
    TRAINING_ROW,
    UNKNOWN,
    group_keys,
)
from csforest.forest.bags import RowUnits
from csforest.runtime.arrays import Bytes, Floats, Indices, Keys, Mask
from csforest.scorers.trees import OutOfBag


class Bootstraps(NamedTuple):
    """The bags of the trees, or those of the other scorers."""

    out: Floats  # the chance that a bag leaves out each unit, or each entry
    seeds: Keys

    def of(self, unit: Indices) -> OutOfBag:
        """Say which of these bags leave out rows that each have one of the units `unit`."""
        return OutOfBag(RowUnits(unit[:, None].astype(np.uint64), self.out[unit, None]), self.seeds)


class Lookup(NamedTuple):
    """What the index knows of some rows."""

    drawn: list[OutOfBag]  # by the trees, and by any other scorers
    kinds: Bytes  # (n_rows, 2): of the row's values, and of its group
    kin: Keys  # (n_rows,): a key that a row shares with its siblings; 0 for none
    identity: Keys  # (n_rows,): a key for its values and its group together


class Rounding(NamedTuple):
    """Finds the batch rows of an index after they have lost some digits."""

    encoder: Encoder
    keys: Keys  # rough ones, ascending
    entries: NDArray[np.int64]  # the place of each among the index's own keys


def _is_repeated(keys: Keys) -> Mask:
    ascending = np.sort(keys)
    return ascending.searchsorted(keys, "right") - ascending.searchsorted(keys) > 1


@dataclass(frozen=True, eq=False)
class InBagIndex:
    """The rows and groups that the forests were grown on, by key."""

    hasher: RowHasher
    keys: Keys  # ascending
    kinds: Bytes
    units: Keys
    bootstraps: list[Bootstraps]
    expects_groups: bool  # rows that come without any are then taken for one group
    sites: tuple[str, ...] = ()  # groups whose rows are independent, as the promise is for them
    rounding: Rounding | None = None

    @classmethod
    def of(cls, sample: Sample, bootstraps: list[Bootstraps], unlabelled: Indices) -> "InBagIndex":
        """Enter the rows of both files.

        Rows that tie by chance are units of their own, and nothing tells them apart later. Leaving
        out any one of them is as good as any other, so the first in `unlabelled` stands for all.
        """
        units = sample.units
        is_tie, n_rows = units.is_tie, len(units.unit)
        in_batch = np.arange(n_rows) >= units.n_train
        stand_ins, grouped = unlabelled[is_tie[unlabelled]], np.flatnonzero(units.groups)
        rows = np.concatenate([stand_ins, np.arange(n_rows), grouped])
        of_group = np.arange(len(rows)) >= len(rows) - len(grouped)
        kinds = np.select(
            [of_group, is_tie[rows]],
            [TRAINING_GROUP + in_batch[rows], TIE],
            TRAINING_ROW + in_batch[rows],
        )
        keys = np.where(of_group, units.groups[rows], units.values[rows])
        keys, first = np.unique(keys, return_index=True)
        kinds, unit = kinds[first].astype(np.uint8), units.unit[rows[first]]
        no_stand_in = (kinds == TIE) & (first >= len(stand_ins))
        bootstraps = [
            Bootstraps(np.where(no_stand_in, 1, out[unit]), seeds) for out, seeds in bootstraps
        ]
        rest = bootstraps, sample.expects_groups, sample.sites
        return cls(units.hasher, keys, kinds, unit.astype(np.uint64), *rest)

    def with_rounding(self, encoder: Encoder, batch: Table) -> "InBagIndex":
        """Know the rows of `batch`, which are entered already, by rough keys too.

        A fresh row that is taken for one of them is only spared that row, which does no harm.
        """
        entries = self.keys.searchsorted(self.hasher.keys(batch)).astype(np.int64)
        own = np.flatnonzero(self.kinds[entries] != TIE)
        if not len(own) or not encoder.n_float_edges[: batch.n_given].any():
            return self
        keys, first = np.unique(rough_keys(batch, encoder)[own], return_index=True)
        return replace(self, rounding=Rounding(encoder, keys, entries[own[first]]))

    def find(self, table: Table) -> Lookup:
        """Look up each row by its values, and by its group."""
        values, groups = self.hasher.keys(table), group_keys(table)
        if self.sites:
            groups[np.isin(groups, text_bits(self.sites))] = NO_GROUP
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
            OutOfBag(RowUnits(units, np.where(idle, 1, out[at])), seeds)
            for out, seeds in self.bootstraps
        ]
        # Near copies have other values, but one unit. Its number is inverted, to be no small key.
        kin = np.where(kinds[:, 0] == UNKNOWN, values, ~units[:, 0])
        alone = np.uint64(1) if self.expects_groups else kin * ~is_tie
        # Rows are scored once only if all their bits agree, as the trees may tell them apart.
        if len(repeated := np.flatnonzero(_is_repeated(values))):
            values[repeated] = self.hasher.keys(table.take(repeated), exact=True)
        return Lookup(drawn, kinds, np.where(grouped, groups, alone), values - groups)
