"""Keep a pretrained encoder's vectors on disk, by the content of each item."""

import os
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from csforest.findings import warn
from csforest.runtime.arrays import Matrix
from csforest.runtime.parallel import blocks

SETTING = "CSFOREST_CACHE"
_KEYS_AT_ONCE, _PATIENCE = 500, 60  # seconds to wait for another process
_MOST_IN_MEMORY = 200_000  # vectors


class Encoded(NamedTuple):
    """What an encoder made of one item."""

    vector: Matrix
    is_cut: bool  # only the start of the text was read


def cache_folder() -> Path | None:
    """Return where vectors are kept, or None if the user has turned that off."""
    chosen = os.environ.get(SETTING, "")
    if chosen.lower() in ("off", "0", "false", "no"):
        return None
    usual = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(chosen).expanduser() if chosen else Path(usual, "csforest")


class Cache:
    """One SQLite file for each encoder. Without a file, recent vectors stay in memory."""

    def __init__(self, name: str | None, room: int = _MOST_IN_MEMORY) -> None:
        folder = cache_folder()
        self.path = folder / f"{name}.sqlite" if folder and name else None
        self.is_announced = bool(self.path and self.path.exists())  # by the run that made it
        self._room = room
        self._memory: dict[bytes, Encoded] = {}

    @contextmanager
    def _database(self, path: Path) -> Iterator[sqlite3.Connection]:
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with closing(sqlite3.connect(path, timeout=_PATIENCE)) as database, database:
            database.execute("create table if not exists vectors (key primary key, vector, cut)")
            yield database

    def _give_up(self, error: Exception) -> None:
        warn(
            f"Cannot use the cache {self.path} ({error}), so vectors are not kept for the next "
            f"run. Delete that file, or set {SETTING} to another folder.",
            "note",
        )
        self.path = None

    def get(self, keys: Sequence[bytes]) -> dict[bytes, Encoded]:
        """Return those of the items that have been encoded before."""
        found = {key: own for key in keys if (own := self._memory.get(key))}
        if not self.path:
            return found
        try:
            with self._database(self.path) as database:
                for some in (keys[part] for part in blocks(len(keys), _KEYS_AT_ONCE)):
                    query = f"select * from vectors where key in ({','.join('?' * len(some))})"
                    for key, vector, is_cut in database.execute(query, some):
                        found[key] = Encoded(np.frombuffer(vector, "<f4"), bool(is_cut))
        except (OSError, ValueError, sqlite3.Error) as error:
            self._give_up(error)
        return found

    def put(self, items: Mapping[bytes, Encoded]) -> None:
        """Keep some items. What is kept survives an interruption."""
        if self.path:
            rows = [(k, v.astype("<f4").tobytes(), bool(cut)) for k, (v, cut) in items.items()]
            try:
                with self._database(self.path) as database:
                    database.executemany("insert or ignore into vectors values (?, ?, ?)", rows)
                return
            except (OSError, sqlite3.Error) as error:
                self._give_up(error)
        if len(self._memory) > self._room:
            self._memory = {}
        self._memory.update(items)
