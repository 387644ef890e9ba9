"""The table of labelled rows: all that the user has told a model, whether or not it is used.

`fit`, `learn`, `calibrate` and the sheets only add to it. `core/classes.py` derives from it which
names are classes, and which rows train and calibrate.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from csforest.data.keys import RowHasher, joined, unrounded
from csforest.data.labels import positions_in
from csforest.data.repeats import equal_by_chance
from csforest.data.table import Table
from csforest.runtime.arrays import Array, Indices, Keys, Mask

# How a row was chosen: it was given to `fit`, drawn at random from a batch, or picked by a person.
GIVEN, RANDOM, PICKED = range(3)


@dataclass(frozen=True, eq=False)
class Labelled:
    """One entry for each row and each way in which it was chosen, with the row's latest label."""

    table: Table
    labels: Indices  # positions in `names`
    how: Indices
    batch: Indices  # 0 for the given rows; each later addition has the next number
    given_names: Array  # the labels that `fit` saw
    later_names: tuple[Any, ...] = ()
    calibrating: int | None = None  # the batch whose random rows calibrate, if any does
    blank: Mask | None = None  # over all rows that were drawn from that batch: those without label
    # In a workspace, given and random rows of many batches calibrate together: these entries.
    believed: Mask | None = None

    @classmethod
    def of(cls, table: Table, labels: Indices, names: Array, recent: Mask) -> "Labelled":
        """Start the table. The `recent` rows are random rows of a later batch."""
        if not recent.any():
            zeros = np.zeros(len(table), np.intp)
            return cls(table, labels, zeros + GIVEN, zeros, names)
        table = unrounded(table, np.flatnonzero(recent), table.take(np.flatnonzero(~recent)))
        how = np.where(recent, RANDOM, GIVEN)
        return cls(table, labels, how, recent.astype(np.intp), names, calibrating=1)

    @property
    def names(self) -> Array:
        """Every label that was ever given, as objects."""
        return np.fromiter([*self.given_names.tolist(), *self.later_names], object)

    @property
    def is_recent(self) -> Mask:
        """Whether each entry is a random row of the batch that calibrates."""
        return np.asarray(self.batch == self.calibrating)

    def take(self, rows: Indices) -> "Labelled":
        """Select entries by position."""
        return replace(
            self,
            table=self.table.take(rows),
            labels=self.labels[rows],
            how=self.how[rows],
            batch=self.batch[rows],
            believed=None if self.believed is None else self.believed[rows],
        )

    def renamed(self, old: Array, new: Array) -> "Labelled":
        """Give some labels other names. `old` holds every given name that has rows."""
        names = self.names
        names[positions_in(names, old)] = np.fromiter(new.tolist(), object)
        given, later = np.split(names, [len(self.given_names)])
        given_names = new if len(new) == len(names) == len(given) else given
        return replace(self, given_names=given_names, later_names=tuple(later))

    def added(self, table: Table, names: Array, how: int) -> "Labelled":
        """Add rows as the next batch.

        A row that is here already takes the new label, however it was chosen. If it was chosen in
        the same way before, the new entry replaces the old.
        """
        both = self._appended(table, names, how)
        keys = RowHasher.fit(both.table).keys(both.table)
        is_new = np.arange(len(keys)) >= len(self.labels)
        both = replace(both, labels=_latest_labels(both, keys, is_new))
        return both.take(np.flatnonzero(~_is_replaced(keys, is_new, both.how == how)))

    def _appended(self, table: Table, names: Array, how: int) -> "Labelled":
        unseen = dict.fromkeys(names[positions_in(self.names, names) < 0].tolist())
        named = replace(self, later_names=(*self.later_names, *unseen))
        # A spreadsheet may have rounded a row since it was first given.
        table = unrounded(table, np.arange(len(table)), self.table)
        return replace(
            named,
            table=joined(self.table, table),
            labels=np.append(self.labels, positions_in(named.names, names)),
            how=np.append(self.how, np.full(len(table), how)),
            batch=np.append(self.batch, np.full(len(table), self.batch.max() + 1)),
        )


def _latest_labels(rows: Labelled, keys: Keys, is_new: Mask) -> Indices:
    """Hand the labels of the new entries on to the old entries of the same rows.

    A row is known by its values. That fails where different rows have equal values, as is shown by
    their being common, or by their having had two labels at once. Those entries keep their labels.
    """
    entries = pd.DataFrame({"key": keys, "label": rows.labels, "is_new": is_new})
    n_labels = entries.groupby(["key", "is_new"])["label"].transform("nunique")
    is_agreed = (n_labels.groupby(keys).transform("max") == 1).to_numpy()
    latest = entries.groupby("key")["label"].transform("last").to_numpy()
    is_changed = is_agreed & (latest != rows.labels)
    if is_changed.any():
        is_changed &= ~equal_by_chance(rows.table, keys, rows.labels, is_new)
    return np.where(is_changed, latest, rows.labels)


def _is_replaced(keys: Keys, is_new: Mask, is_alike: Mask) -> Mask:
    """Mark one old entry, among those that were chosen alike, for each new one with its values."""
    entries = pd.DataFrame({"key": keys, "is_new": is_new, "is_alike": is_alike})
    n_new = entries.groupby("key")["is_new"].transform("sum")
    n_later = entries.groupby(["key", "is_new", "is_alike"]).cumcount(ascending=False)
    return np.asarray(is_alike & ~is_new & (n_later < n_new).to_numpy())
