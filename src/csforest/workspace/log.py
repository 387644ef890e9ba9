"""Keep the database's labels in memory. That table only grows, so each line is read once."""

from collections.abc import Iterable
from sqlite3 import Connection
from threading import Lock

import numpy as np
import pandas as pd

from csforest.runtime.arrays import Array
from csforest.workspace import actions
from csforest.workspace.actions import Entry, Renames
from csforest.workspace.labels import LINE, NO_LABELS, WAYS, BatchLabels, strikes_of


class LabelLog:
    """All lines that any transaction has seen. Each reader counts those of its own actions."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._lock = Lock()
        self._clear()

    def _clear(self) -> None:
        self._lines = np.zeros(0, LINE)
        self._texts: dict[str, int] = {}
        self._last: tuple[object, ...] = (0,)
        self._worked_out: dict[int, tuple[object, BatchLabels]] = {}  # with the last action it knew
        self._names: tuple[object, list[str]] = None, []  # likewise

    def _catch_up(self, db: Connection) -> None:
        query = "SELECT rowid, action, batch, row, label, how FROM labels WHERE rowid >= ?"
        fresh = list(map(tuple, db.execute(f"{query} ORDER BY rowid", self._last[:1])))
        if len(self._lines):
            if fresh[:1] != [self._last]:  # an older state, such as a copy that was restored
                self._clear()
                self._catch_up(db)
                return
            fresh = fresh[1:]
        if fresh:
            texts = self._texts
            coded = [
                (action, batch, row, texts.setdefault(label, len(texts)), WAYS.index(how))
                for _, action, batch, row, label, how in fresh
            ]
            self._lines = np.append(self._lines, np.array(coded, LINE))
            self._last = fresh[-1]

    def _standing(self, db: Connection) -> tuple[Array, Array]:
        """Return the lines that have not been undone, and the text of each label's code."""
        with self._lock:
            self._catch_up(db)
            lines = self._lines
            texts = np.array(list(self._texts), object)
        undone = [action for (action,) in db.execute("SELECT id FROM actions WHERE undone")]
        return lines.compress(~np.isin(lines["action"], undone)), texts

    def lines_of(self, db: Connection, action: int) -> Array:
        """Return the lines of one action."""
        with self._lock:
            self._catch_up(db)
            return self._lines.compress(self._lines["action"] == action)

    def of_batch(self, db: Connection, entry: Entry) -> BatchLabels:
        """Return what has been said of a batch's rows."""
        last = actions.last_action(db)
        action, found = self._worked_out.get(entry.id, (None, None))
        if found is None or action != last:
            lines, texts = self._standing(db)
            own = lines.compress(lines["batch"] == entry.id)
            strikes = strikes_of(db, entry)
            found = BatchLabels.of(own, texts, strikes, Renames.of(db), entry, self._seed)
            self._worked_out[entry.id] = last, found
        return found

    def _later_names(self, db: Connection) -> list[str]:
        lines, texts = self._standing(db)
        is_present = np.isin(lines["batch"], [entry.id for entry in actions.entries(db)])
        pairs = pd.unique((lines["action"] * len(texts) + lines["label"])[is_present]).tolist()
        renames = Renames.of(db)
        used = ((texts[pair % len(texts)], pair // len(texts)) for pair in pairs)
        return [renames.latest(text, action) for text, action in used if text not in NO_LABELS]

    def names_in_use(self, db: Connection, given: Iterable[object]) -> list[str]:
        """Return each name that labels were given under, as it is now; the `given` ones first."""
        action, later = self._names
        if action != (last := actions.last_action(db)):
            later = self._later_names(db)
            self._names = last, later
        return list(dict.fromkeys([*Renames.of(db).of_classes(given), *later]))
