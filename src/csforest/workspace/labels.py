"""Record labels, and work out each row's latest one and which rows are a random sample.

Each batch has one random order, and `to_label` offers its rows from the start. The rows up to the
last one that was answered are a random sample, whatever else was labelled, unless one was skipped.
"""

from collections.abc import Iterable
from sqlite3 import Connection
from typing import NamedTuple

import numpy as np
import pandas as pd

from csforest.runtime.arrays import Indices, Mask
from csforest.workspace.actions import Entry, Renames

# How a row was chosen: offered in the random order; picked; or named with its whole group.
RANDOM, PICKED, GROUP = "random", "picked", "group"
# In place of a label. None of these is JSON, as a label is.
JUNK, SKIPPED, CLEARED = "junk", "skipped", "cleared"
NO_LABELS = JUNK, SKIPPED, CLEARED


def random_order(entry: Entry, seed: int) -> Indices:
    """Return the batch's rows in the order in which they are drawn."""
    return np.random.default_rng([seed, int(entry.digest[:15], 16)]).permutation(entry.n_rows)


def n_drawn(db: Connection, entry: Entry) -> int:
    """Return how many rows of that order have been offered."""
    return int(
        next(iter(db.execute("SELECT n_drawn FROM draws WHERE batch = ?", (entry.id,))), [0])[0]
    )


def note_drawn(db: Connection, entry: Entry, n_rows: int) -> None:
    """Remember that so many have been offered, at least."""
    db.execute(
        "INSERT OR REPLACE INTO draws VALUES (?, ?)", (entry.id, max(n_rows, n_drawn(db, entry)))
    )


def insert_labels(
    db: Connection, action: int, entry: Entry, lines: Iterable[tuple[int, str, str]]
) -> None:
    """Enter some rows, each with its label and how it was chosen."""
    values = ((action, entry.id, int(row), label, how) for row, label, how in lines)
    db.executemany("INSERT INTO labels VALUES (?, ?, ?, ?, ?)", values)


def names_in_use(db: Connection, given: Iterable[object]) -> list[str]:
    """Return each name that labels were given under, as it is now; the `given` ones first."""
    renames = Renames.of(db)
    query = (
        "SELECT DISTINCT label, action FROM labels JOIN done ON done.id = action "
        "WHERE batch IN (SELECT id FROM present)"
    )
    later = (renames.latest(label, at) for label, at in db.execute(query) if label not in NO_LABELS)
    return list(dict.fromkeys([*renames.of_classes(given), *later]))


class BatchLabels(NamedTuple):
    """What has been said of one batch's rows."""

    table: pd.DataFrame  # by row: the latest `label`, `how` the row was chosen, and the `time`
    sample: Indices  # the answered rows that are a random sample, in their order
    skipped: Indices  # the rows before the last of those that were given no answer
    passed: Indices  # all rows that the user has chosen not to answer

    @classmethod
    def of(cls, db: Connection, entry: Entry, seed: int) -> "BatchLabels":
        """Read them. A row's own label outranks that of its group, whichever came first."""
        query = (
            "SELECT row, label, how, time, action FROM labels JOIN done ON done.id = action "
            "WHERE batch = ? ORDER BY how != ?, action, labels.rowid"
        )
        cursor = db.execute(query, (entry.id, GROUP))
        cursor.row_factory = None
        lines = pd.DataFrame(
            cursor.fetchall(), columns=["row", "label", "how", "time", "action"], dtype=object
        )
        lines = lines.astype({"row": np.intp})
        was_offered = lines["row"][lines["how"] == RANDOM].to_numpy()
        is_skip = lines["label"] == SKIPPED
        table = lines[~is_skip].drop_duplicates("row", keep="last").set_index("row").sort_index()
        table = table[table["label"] != CLEARED]
        if (renames := Renames.of(db)).changes:
            pairs = list(zip(table["label"], table["action"], strict=True))
            latest = {pair: renames.latest(*pair) for pair in set(pairs)}
            table["label"] = pd.Series([latest[pair] for pair in pairs], table.index, object)
        answered = table.index[table["how"] != GROUP].to_numpy()
        drawn = _drawn(entry, seed, answered, np.intersect1d(was_offered, answered))
        is_answered: Mask = np.isin(drawn, answered)
        table.loc[table["how"] == RANDOM, "how"] = PICKED
        table.loc[drawn[is_answered], "how"] = RANDOM
        passed = np.setdiff1d(lines["row"][is_skip].to_numpy(), answered)
        return cls(table.drop(columns="action"), drawn[is_answered], drawn[~is_answered], passed)

    @property
    def junk(self) -> Indices:
        """The rows that were dismissed."""
        return np.asarray(self.table.index[self.table["label"] == JUNK], np.intp)


def _drawn(entry: Entry, seed: int, answered: Indices, offered: Indices) -> Indices:
    """Return the random order up to the last row that was answered when it was `offered`."""
    if not len(offered) and len(answered) < entry.n_rows:
        return np.zeros(0, np.intp)
    order = random_order(entry, seed)
    if len(answered) == entry.n_rows:  # the whole batch is a fair sample of itself
        return order
    return order[: np.flatnonzero(np.isin(order, offered))[-1] + 1]
