"""Record labels, and work out each row's latest one and which rows are a random sample.

Each batch has one random order, and `to_label` offers its rows from the start. The rows up to the
last one that was answered are a random sample, whatever else was labelled, unless one was skipped.
"""

from collections.abc import Iterable
from functools import lru_cache
from sqlite3 import Connection
from typing import NamedTuple

import numpy as np
import pandas as pd

from csforest.runtime.arrays import Array, Indices, Mask
from csforest.workspace.actions import Entry, Renames
from csforest.workspace.database import upgrade, version_of

# How a row was chosen: offered in the random order; picked; or named with many others.
RANDOM, PICKED, GROUP = WAYS = "random", "picked", "group"
_GROUP = WAYS.index(GROUP)
# In place of a label. None of these is JSON, as a label is.
JUNK, SKIPPED, CLEARED = "junk", "skipped", "cleared"
NO_LABELS = JUNK, SKIPPED, CLEARED
# One line of the database's labels, with codes for the last two.
LINE = np.dtype([(name, np.intp) for name in ("action", "batch", "row", "label", "how")])


@lru_cache(maxsize=2)
def random_order(entry: Entry, seed: int) -> Indices:
    """Return the batch's rows in the order in which they are drawn."""
    order = np.random.default_rng([seed, int(entry.digest[:15], 16)]).permutation(entry.n_rows)
    order.flags.writeable = False  # all callers share it
    return order


def n_drawn(db: Connection, entry: Entry) -> int:
    """Return how many rows of that order have been offered."""
    return int(
        next(iter(db.execute("SELECT n_drawn FROM draws WHERE batch = ?", (entry.id,))), [0])[0]
    )


def note_drawn(db: Connection, entry: Entry, n_rows: int) -> None:
    """Remember that so many have been offered, at least."""
    if n_rows > n_drawn(db, entry):
        db.execute("INSERT OR REPLACE INTO draws VALUES (?, ?)", (entry.id, n_rows))


def insert_labels(
    db: Connection, action: int, entry: Entry, lines: Iterable[tuple[int, str, str]]
) -> None:
    """Enter some rows, each with its label and how it was chosen."""
    values = ((action, entry.id, int(row), label, how) for row, label, how in lines)
    db.executemany("INSERT INTO labels VALUES (?, ?, ?, ?, ?)", values)


def insert_strikes(db: Connection, action: int, entry: Entry, rows: Indices, out: bool) -> None:
    """Strike some rows out of their groups, or put them back."""
    upgrade(db)
    values = ((action, entry.id, row, out) for row in rows.tolist())
    db.executemany("INSERT INTO strikes VALUES (?, ?, ?, ?)", values)


def strikes_of(db: Connection, entry: Entry) -> dict[int, int]:
    """Return the rows that are struck out, each with the action that did it."""
    if version_of(db) < 2:
        return {}
    query = (
        "SELECT row, action * is_struck FROM strikes JOIN done ON id = action WHERE batch = ? "
        "ORDER BY action"
    )
    latest = dict(map(tuple, db.execute(query, (entry.id,))))
    return {row: action for row, action in latest.items() if action}


def _latest_lines(lines: Array, counts: Mask, n_rows: int) -> Array:
    """Return each row's last line that `counts`. Its own label outranks that of its group."""
    at = np.flatnonzero(counts)
    ranks = np.full(n_rows, -1)
    np.maximum.at(ranks, lines["row"][at], at + len(lines) * (lines["how"][at] != _GROUP))
    return lines.take(ranks[ranks >= 0] % max(len(lines), 1))


def _as_named_now(lines: Array, texts: Array, renames: Renames) -> Array:
    pairs, places = np.unique(lines["action"] * len(texts) + lines["label"], return_inverse=True)
    given = (divmod(pair, len(texts)) for pair in pairs.tolist())
    return np.array([renames.latest(texts[code], at) for at, code in given], object)[places]


class BatchLabels(NamedTuple):
    """What has been said of one batch's rows."""

    table: pd.DataFrame  # by row: the latest `label`, and `how` the row was chosen
    sample: Indices  # the answered rows that are a random sample, in their order
    skipped: Indices  # the rows before the last of those that were given no answer
    passed: Indices  # all rows that the user has chosen not to answer
    answered: Indices  # the rows with a label of their own
    junk: Indices  # the rows that were dismissed
    struck: Indices  # the rows that belong to no group

    @classmethod
    def of(
        cls,
        lines: Array,
        texts: Array,
        strikes: dict[int, int],
        renames: Renames,
        entry: Entry,
        seed: int,
    ) -> "BatchLabels":
        """Work it out from the batch's `lines`, whose labels are positions in `texts`."""
        struck_by = np.zeros(entry.n_rows, np.intp)
        struck_by[list(strikes)] = list(strikes.values())
        is_skip = (texts == SKIPPED)[lines["label"]]
        is_void = (lines["how"] == _GROUP) & (lines["action"] < struck_by[lines["row"]])
        latest = _latest_lines(lines, ~is_skip & ~is_void, entry.n_rows)
        latest = latest.compress((texts != CLEARED)[latest["label"]])
        rows = latest["row"]
        is_own = latest["how"] != _GROUP

        answered = rows[is_own]
        was_offered = lines["row"][lines["how"] == WAYS.index(RANDOM)]
        drawn = _drawn(entry, seed, answered, np.intersect1d(was_offered, answered))
        is_answered = np.isin(drawn, answered)
        how = np.array([GROUP, PICKED], object)[is_own.astype(np.intp)]
        how[rows.searchsorted(drawn[is_answered])] = RANDOM
        columns = {"label": _as_named_now(latest, texts, renames), "how": how}
        return cls(
            pd.DataFrame(columns, pd.Index(rows, name="row"), dtype=object),
            sample=drawn[is_answered],
            skipped=drawn[~is_answered],
            passed=np.setdiff1d(lines["row"][is_skip], answered),
            answered=answered,
            junk=rows[(texts == JUNK)[latest["label"]]],
            struck=np.flatnonzero(struck_by),
        )


def _drawn(entry: Entry, seed: int, answered: Indices, offered: Indices) -> Indices:
    """Return the random order up to the last row that was answered when it was `offered`."""
    if not len(offered) and len(answered) < entry.n_rows:
        return np.zeros(0, np.intp)
    order = random_order(entry, seed)
    if len(answered) == entry.n_rows:  # the whole batch is a fair sample of itself
        return order
    return order[: np.flatnonzero(np.isin(order, offered))[-1] + 1]
