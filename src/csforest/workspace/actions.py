"""Record what the user does, and read off which batches and names there are now."""

import json
from collections.abc import Iterable
from datetime import UTC, datetime
from sqlite3 import Connection
from typing import Any, NamedTuple

from csforest.errors import InputError, listing, suggestion
from csforest.runtime.text import as_unicode
from csforest.storage.schema import plain, restored

ADD, REMOVE, RENAME = "add", "remove", "rename"
LABEL, SKIP, STRIKE = "label", "skip", "strike"


def now() -> str:
    """Return the time, in UTC."""
    return datetime.now(UTC).isoformat(timespec="seconds")


def spelt(label: Any) -> str:
    """Write a label as the database holds it: JSON, in which 1 and "1" differ and 1.0 is 1."""
    label = plain(label)
    return json.dumps(int(label) if isinstance(label, float) and label.is_integer() else label)


def unspelt(text: str) -> Any:
    """Undo `spelt`."""
    return restored([json.loads(text)])[0]


def begin_action(db: Connection, kind: str, text: str) -> int:
    """Enter an action, and return its number."""
    values = kind, now(), as_unicode(text)
    return int(db.execute("INSERT INTO actions VALUES (NULL, ?, ?, ?, 0)", values).lastrowid or 0)


def revision(db: Connection) -> int:
    """Return the last action that bears on results. As undoing goes backwards, it fixes all."""
    query = "SELECT id FROM done WHERE kind NOT IN (?, ?) ORDER BY id DESC LIMIT 1"
    return int(next(iter(db.execute(query, (ADD, SKIP))), [0])[0])


def changes_since(db: Connection, known: int) -> int:
    """Count the actions that bear on results since the revision `known`. Undoing it is one."""
    query = "SELECT count(*) FROM done WHERE kind NOT IN (?, ?) AND id > ?"
    is_undone = known and not db.execute("SELECT 1 FROM done WHERE id = ?", (known,)).fetchone()
    return int(db.execute(query, (ADD, SKIP, known)).fetchone()[0]) + bool(is_undone)


class Action(NamedTuple):
    """One change."""

    id: int
    kind: str
    time: str
    text: str
    undone: bool


def last_action(db: Connection) -> Action | None:
    """Return the last action that stands."""
    line = db.execute("SELECT * FROM done ORDER BY id DESC LIMIT 1").fetchone()
    return line and Action(*line)


def all_actions(db: Connection) -> list[Action]:
    """Return them in order, with those that were undone."""
    return [Action(*line) for line in db.execute("SELECT * FROM actions ORDER BY id")]


def undo_last(db: Connection, meant: int | None = None) -> str:
    """Take back the last action that stands, unless another is `meant`. Say what it was."""
    if (last := last_action(db)) is None:
        raise InputError("There is nothing to undo: the workspace is as it was made.")
    if meant not in (None, last.id):
        raise InputError(
            f"Nothing was undone, because the last change is now another: {last.text}. It may "
            "come from another tab or program."
        )
    db.execute("UPDATE actions SET undone = 1 WHERE id = ?", (last.id,))
    return last.text


class Entry(NamedTuple):
    """One batch, as the database lists it."""

    id: int  # of the action that added it, so later batches have higher ones
    name: str
    token: str
    n_rows: int
    digest: str
    time: str


def entries(db: Connection) -> list[Entry]:
    """Return the batches that are present, the oldest first."""
    return [Entry(*line) for line in db.execute("SELECT * FROM present ORDER BY id")]


def find_entry(db: Connection, name: str | int) -> Entry:
    """Return the batch with this name, or at this position."""
    found = entries(db)
    names = [own.name for own in found]
    if not found:
        raise InputError("The workspace has no batch yet. Add one first (csforest add).")
    if isinstance(name, int) and -len(found) <= name < len(found):
        return found[name]
    if str(name) not in names:
        hint = suggestion(name, names) or f" The latest are {listing(names[:-6:-1])}."
        raise InputError(f"The workspace has no batch {name!r}.{hint}")
    return found[names.index(str(name))]


def require_present(db: Connection, entry: Entry) -> None:
    """Refuse a batch that has been removed since it was opened."""
    if not db.execute("SELECT 1 FROM present WHERE id = ?", (entry.id,)).fetchone():
        raise InputError(
            f"The batch {entry.name!r} has been removed. Undo that, or choose another."
        )


def check_fresh(db: Connection, name: str, digest: str) -> None:
    """Refuse a name that is taken, and rows that have been added before."""
    for own in entries(db):
        if own.digest == digest:
            raise InputError(
                f"These rows are in the workspace already, as the batch {own.name!r}. Nothing was "
                "changed."
            )
        if own.name == name:
            raise InputError(f"There is a batch {name!r} already. Give this one another name.")


class Renames(NamedTuple):
    """The changes of name, in order. Each applies to the labels that were given before it."""

    changes: list[tuple[int, str, str]]

    @classmethod
    def of(cls, db: Connection) -> "Renames":
        """Read those that stand."""
        query = "SELECT action, old, new FROM renames JOIN done ON id = action ORDER BY id"
        return cls([(action, old, new) for action, old, new in db.execute(query)])

    def latest(self, label: str, since: int = 0) -> str:
        """Return what a label is called now, which was spelt so after the action `since`."""
        for action, old, new in self.changes:
            if action > since and label == old:
                label = new
        return label

    def of_classes(self, classes: Iterable[Any], since: int = 0) -> list[str]:
        """Do the same for some classes."""
        return [self.latest(spelt(label), since) for label in classes]
