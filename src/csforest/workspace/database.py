"""The SQLite file of a workspace: its tables, its version, and its transactions.

Whatever the user does is an *action*, and nothing is ever updated but an action's mark `undone`.
The state of a workspace is what the other actions add up to.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from csforest.errors import InputError

FILE = "workspace.sqlite"
VERSION = 2
_APPLICATION = int.from_bytes(b"csfw")
_WAIT = 60  # seconds, for another process to finish writing
_TABLES = """
CREATE TABLE settings (name TEXT PRIMARY KEY, json TEXT NOT NULL);
CREATE TABLE actions (
    id INTEGER PRIMARY KEY, kind TEXT NOT NULL, time TEXT NOT NULL, text TEXT NOT NULL,
    undone INTEGER NOT NULL DEFAULT 0
);
CREATE TABLE batches (
    id INTEGER PRIMARY KEY REFERENCES actions, name TEXT NOT NULL, token TEXT NOT NULL,
    n_rows INTEGER NOT NULL, digest TEXT NOT NULL
);
CREATE TABLE removals (action INTEGER REFERENCES actions, batch INTEGER REFERENCES batches);
CREATE TABLE renames (action INTEGER REFERENCES actions, old TEXT NOT NULL, new TEXT NOT NULL);
CREATE TABLE draws (batch INTEGER PRIMARY KEY REFERENCES batches, n_drawn INTEGER NOT NULL);
CREATE TABLE labels (
    action INTEGER REFERENCES actions, batch INTEGER REFERENCES batches, row INTEGER NOT NULL,
    label TEXT NOT NULL, how TEXT NOT NULL
);
CREATE INDEX labels_by_batch ON labels (batch, how);
CREATE INDEX labels_by_name ON labels (label, action);
CREATE TABLE scorings (
    id INTEGER PRIMARY KEY AUTOINCREMENT, batch INTEGER REFERENCES batches,
    revision INTEGER NOT NULL, time TEXT NOT NULL, token TEXT NOT NULL, summary TEXT NOT NULL
);
CREATE INDEX scorings_by_batch ON scorings (batch);
CREATE TABLE groups (
    scoring INTEGER REFERENCES scorings, place INTEGER NOT NULL, number INTEGER NOT NULL,
    json TEXT NOT NULL
);
CREATE INDEX groups_by_scoring ON groups (scoring);
CREATE VIEW done AS SELECT * FROM actions WHERE NOT undone;
CREATE VIEW present AS
    SELECT batches.*, done.time FROM batches JOIN done USING (id)
    WHERE id NOT IN (SELECT batch FROM removals JOIN done ON done.id = action);
"""
# Version 2 adds this. An older workspace gets it when a row is first struck out of a group.
_STRIKES = """
CREATE TABLE strikes (
    action INTEGER REFERENCES actions, batch INTEGER REFERENCES batches, row INTEGER NOT NULL,
    is_struck INTEGER NOT NULL
)"""


def damaged(folder: Path, cause: object) -> InputError:
    """Return the error for a workspace of which some part cannot be read."""
    return InputError(f"The workspace {folder} is damaged ({cause}). Restore it from a copy.")


def _in_words(folder: Path, error: sqlite3.Error) -> InputError:
    name = getattr(error, "sqlite_errorname", "")
    if name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
        return InputError(f"Another program has locked the workspace {folder}. Try again later.")
    if name.startswith(("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_READONLY", "SQLITE_CANTOPEN")):
        return InputError(
            f"Cannot write to the workspace {folder} ({error}), so nothing was changed. Check that "
            "the disk has room, and that you may write there."
        )
    return damaged(folder, error)


def create_database(folder: Path) -> None:
    """Make the empty tables."""
    try:
        with closing(sqlite3.connect(folder / FILE)) as db:
            db.executescript(
                f"BEGIN; PRAGMA application_id = {_APPLICATION}; PRAGMA user_version = {VERSION};"
                f"{_TABLES} {_STRIKES}; COMMIT;"
            )
    except sqlite3.Error as error:
        raise _in_words(folder, error) from error


def version_of(db: sqlite3.Connection) -> int:
    """Return the version of the workspace's format."""
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def upgrade(db: sqlite3.Connection) -> None:
    """Bring the tables to this release's version, within a transaction that writes."""
    if version_of(db) < VERSION:
        db.execute(_STRIKES)
        db.execute(f"PRAGMA user_version = {VERSION}")


@contextmanager
def transaction(folder: Path, writing: bool = False) -> Iterator[sqlite3.Connection]:
    """See one steady state. What is written is on the disk when the block ends, or not at all.

    Each transaction has its own connection, so threads, processes and copies need no care.
    """
    try:
        address = f"{(folder / FILE).as_uri()}?mode=rw"
        with closing(sqlite3.connect(address, _WAIT, isolation_level=None, uri=True)) as db:
            db.row_factory = sqlite3.Row
            db.execute("PRAGMA synchronous = EXTRA")
            db.execute("BEGIN IMMEDIATE" if writing else "BEGIN")
            yield db
            db.execute("COMMIT")
    except sqlite3.Error as error:
        raise _in_words(folder, error) from error


def check_database(folder: Path) -> None:
    """Refuse a folder that is no workspace, a damaged one, and one from a later release."""
    if not (folder / FILE).is_file():
        raise InputError(
            f"{folder} is not a workspace: it has no {FILE}. Check the path, or make one with "
            "`csforest init` (in Python, Workspace.create)."
        )
    with transaction(folder) as db:
        if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
            raise damaged(folder, f"{FILE} is empty, or another program's")
        if (version := version_of(db)) > VERSION:
            raise InputError(
                f"The workspace {folder} is in format version {version}, which is newer than this "
                f"release reads ({VERSION}). Upgrade csforest."
            )
        if (problem := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise damaged(folder, problem.splitlines()[-1])
