"""Add batches to a workspace, and bring their results up to date.

Scoring takes long, so it holds no lock. Its files are written first, and one short transaction then
makes them part of the workspace. A kill at any point leaves the workspace as it was.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from sqlite3 import Connection
from typing import Any

import numpy as np
import pandas as pd

from csforest.data.table import Table
from csforest.findings import Finding
from csforest.runtime.arrays import Array
from csforest.runtime.text import counted
from csforest.workspace import actions, details
from csforest.workspace.actions import Entry, unspelt
from csforest.workspace.database import transaction
from csforest.workspace.files import new_token, remove_files, sweep
from csforest.workspace.labels import JUNK
from csforest.workspace.log import LabelLog
from csforest.workspace.scoring import Scored, score
from csforest.workspace.settings import Setup
from csforest.workspace.state import Scorings, State
from csforest.workspace.store import Scoring, insert_scoring, tokens_in_use
from csforest.workspace.tables import digest_of, read_rows, write_ids, write_rows


class Records:
    """What `Workspace` and its batches share."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.seed: int = setup.stored["seed"]
        self.scorings = Scorings(setup)
        self.log = LabelLog(self.seed)
        self._dismissed: tuple[object, list[int]] = None, []

    def state(self) -> State:
        """Read all that the database holds now."""
        with transaction(self.setup.folder) as db:
            return State.of(db, self.scorings, self.log)

    def names(self, db: Connection) -> list[Any]:
        """Return every name in use, those of the first training rows first."""
        return list(map(unspelt, self.log.names_in_use(db, self.setup.given[0])))

    @contextmanager
    def _new_files(self) -> Iterator[str]:
        """Give a token for some files, which are deleted unless the database comes to name it."""
        token = new_token()
        try:
            yield token
        except Exception:
            with transaction(self.setup.folder) as db:
                is_named = db.execute("SELECT 1 FROM scorings WHERE token = ?", (token,)).fetchone()
            if not is_named:
                remove_files(self.setup.folder, token)
            raise

    def _enter(
        self, db: Connection, entry: Entry, state: State, token: str, scored: Scored
    ) -> set[str]:
        insert_scoring(
            db, entry, state.revision, token, scored.summary, scored.groups, scored.numbers
        )
        return {self.setup.stored["token"], *tokens_in_use(db)}

    def add(
        self, table: Table, ids: pd.DataFrame, name: str | None, notes: tuple[Finding, ...]
    ) -> tuple[Entry, Scored]:
        """Store a batch, and score it."""
        folder, digest = self.setup.folder, digest_of(table)
        with transaction(folder) as db:
            actions.check_fresh(db, name or "", digest)
        with self._new_files() as token:
            write_rows(folder, token, table)
            write_ids(folder, token, ids)
            state = self.state()
            rows = read_rows(folder, token)
            scored = score(self.setup, state, None, rows, token, self.dismissed_groups(), notes)
            with transaction(folder, writing=True) as db:
                name = name or _free_name(db)
                actions.check_fresh(db, name, digest)  # another process may have been quicker
                words = f"Added the batch {name!r} of {counted(len(table), 'row')}"
                line = actions.begin_action(db, actions.ADD, words), name, token, len(table), digest
                db.execute("INSERT INTO batches VALUES (?, ?, ?, ?, ?)", line)
                entry = actions.find_entry(db, name)
                tokens = self._enter(db, entry, state, token, scored)
        sweep(folder, tokens)
        return entry, scored

    def current(self, entry: Entry) -> Scoring:
        """Return the batch's scoring with today's labels. If there is none, score it again."""
        folder = self.setup.folder
        with transaction(folder) as db:
            actions.require_present(db, entry)
            scoring = self.scorings.latest(db, entry)
            if scoring.revision == actions.revision(db):
                return scoring
            state = State.of(db, self.scorings, self.log)
        with self._new_files() as token:
            rows = read_rows(folder, entry.token)
            scored = score(self.setup, state, entry, rows, token, self.dismissed_groups())
            with transaction(folder, writing=True) as db:
                tokens = self._enter(db, entry, state, token, scored)
                scoring = self.scorings.last(db, entry)
        sweep(folder, tokens)
        return scoring

    def explained(self, entry: Entry) -> tuple[Scoring, Array]:
        """Return the batch's scoring with today's labels, and each row's reason."""
        while True:
            scoring = self.current(entry)
            if (reasons := details.kept_reasons(scoring)) is not None:
                return scoring, reasons
            if (state := self.state()).revision == scoring.revision:  # else a label came between
                return scoring, details.find_reasons(self.setup, state, scoring)

    def dismissed_groups(self) -> list[int]:
        """Return the numbers of the groups of which most rows were dismissed, in some batch."""
        query = (
            "SELECT batch, max(action) FROM labels JOIN done ON id = action WHERE label = ? "
            "GROUP BY batch"
        )
        with transaction(self.setup.folder) as db:
            with_junk = dict(map(tuple, db.execute(query, (JUNK,))))
            present = [own for own in actions.entries(db) if own.id in with_junk]
            key = [(own.id, with_junk[own.id]) for own in present], actions.revision(db)
            if key == self._dismissed[0]:
                return self._dismissed[1]
            found = [
                (
                    self.log.of_batch(db, own).junk,
                    self.scorings.delivered(db, own),
                    self.scorings.latest(db, own),
                )
                for own in present
            ]
        numbers = {
            group.number
            for junk, *scorings in found
            for scoring in scorings
            for group, examples in zip(scoring.groups, scoring.examples, strict=True)
            if np.isin(examples, junk).mean() > 0.5
        }
        self._dismissed = key, sorted(numbers)
        return sorted(numbers)


def _free_name(db: Connection) -> str:
    taken = {own.name for own in actions.entries(db)}
    names = (f"batch {number}" for number in range(len(taken) + 1, 2 * len(taken) + 2))
    return next(name for name in names if name not in taken)
