"""One steady view of a workspace: its batches, their labels and their results."""

from collections import OrderedDict
from sqlite3 import Connection
from threading import Lock
from typing import NamedTuple

from csforest.workspace.actions import Entry, Renames, entries, revision
from csforest.workspace.labels import BatchLabels
from csforest.workspace.log import LabelLog
from csforest.workspace.settings import Setup
from csforest.workspace.store import Scoring, scoring_line

_KEPT = 4  # scorings in memory


class Scorings:
    """Finds a batch's scorings, and keeps the last few that were asked for."""

    def __init__(self, setup: Setup) -> None:
        self._folder = setup.folder
        self._kept: OrderedDict[int, Scoring] = OrderedDict()
        self._lock = Lock()

    def _find(self, db: Connection, entry: Entry, order: str, *values: int) -> Scoring:
        line = scoring_line(db, self._folder, entry, order, *values)
        with self._lock:
            found = self._kept.pop(line["id"], None) or Scoring(db, self._folder, entry, line)
            self._kept[line["id"]] = found
            if len(self._kept) > _KEPT:
                self._kept.popitem(last=False)
        return found

    def passing(self, db: Connection, entry: Entry, order: str) -> Scoring:
        """Return the first in some order, without keeping it at the cost of another."""
        line = scoring_line(db, self._folder, entry, order)
        return self._kept.get(line["id"]) or Scoring(db, self._folder, entry, line)

    def latest(self, db: Connection, entry: Entry) -> Scoring:
        """Return the one that knows today's labels, if any does, and otherwise the last."""
        return self._find(db, entry, "token != '' AND revision = ? DESC, id DESC", revision(db))

    def with_group(self, db: Connection, entry: Entry, number: int) -> Scoring:
        """Return the one that would be `latest` among those that have this group."""
        has_it = "token != '' AND id IN (SELECT scoring FROM groups WHERE number = ?)"
        return self._find(
            db, entry, f"{has_it} DESC, revision = ? DESC, id DESC", int(number), revision(db)
        )

    def last(self, db: Connection, entry: Entry) -> Scoring:
        """Return the one that was entered last."""
        return self._find(db, entry, "id DESC")

    def delivered(self, db: Connection, entry: Entry) -> Scoring:
        """Return the first, which knew none of the batch's own labels."""
        return self._find(db, entry, "id")


class Period(NamedTuple):
    """One batch, with all that is stored of it."""

    entry: Entry
    labels: BatchLabels
    delivered: Scoring
    latest: Scoring


class State(NamedTuple):
    """All batches, the oldest first. No file but the database has been read yet."""

    revision: int
    renames: Renames
    periods: list[Period]

    @classmethod
    def of(cls, db: Connection, scorings: Scorings, log: LabelLog) -> "State":
        """Read it in one transaction."""
        periods = []
        for entry in entries(db):
            first = scorings.passing(db, entry, "id")
            last = scorings.passing(db, entry, "id DESC")
            latest = first if last.id == first.id else last
            periods.append(Period(entry, log.of_batch(db, entry), first, latest))
        return cls(revision(db), Renames.of(db), periods)

    def place(self, entry: Entry | None) -> int:
        """Return a batch's position. One that is yet to be added comes after all."""
        ids = [period.entry.id for period in self.periods]
        return ids.index(entry.id) if entry and entry.id in ids else len(ids)
