"""Keep the rows that a server has scored, as a folder of Parquet files that can be a batch."""

import hashlib
import secrets
import threading
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from csforest.embedding.pictures import ImageData
from csforest.errors import InputError
from csforest.runtime.atomic import check_writable, replacing
from csforest.runtime.text import as_unicode
from csforest.workflows.requests import Field, RowReader

SECONDS = 60  # between two files, unless many rows come
_ROWS_OF_A_FILE, _BYTES_OF_A_FILE = 5_000, 30_000_000
_FILES_IN_WAITING = 10  # so many files' worth is held while the folder cannot be written to
KEPT_IMAGES = ".images"  # hidden, so that the folder is read as a table


def _size(record: dict[Any, Any]) -> int:
    return sum(len(own) for own in record.values() if isinstance(own, str | bytes))


class Keeper:
    """Writes in a thread of its own, so that a slow or full disk delays no answer.

    Each file is whole. The folder may be moved away at any time, and is then made again.
    """

    def __init__(self, folder: Path, reader: RowReader, complain: Callable[[str], None]) -> None:
        self.folder = folder.absolute()
        self.n_kept = 0
        self.n_lost = 0
        self._reader = reader
        self._complain = complain
        self._waiting: list[tuple[dict[Any, Any], dict[str, Any]]] = []
        self._n_bytes = 0
        self._lock = threading.Lock()
        self._is_due = threading.Event()
        self._is_closed = False
        self._make_folder()
        check_writable(self.folder / "rows.parquet")
        self._writer = threading.Thread(target=self._write_when_due, daemon=True)
        self._writer.start()

    def _make_folder(self) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot keep rows in {self.folder}: {error.strerror}. Name a folder that you may "
                "write to."
            ) from error

    def _n_files(self) -> float:
        return max(len(self._waiting) / _ROWS_OF_A_FILE, self._n_bytes / _BYTES_OF_A_FILE)

    def add(self, records: Sequence[dict[Any, Any]], ids: Sequence[dict[str, Any]]) -> None:
        """Take some rows, each with its ids."""
        with self._lock:
            if self._n_files() >= _FILES_IN_WAITING:
                self.n_lost += len(records)
                return
            was_due = self._n_files() >= 1  # and then writing has failed, or is under way
            self._waiting += zip(records, ids, strict=True)
            self._n_bytes += sum(map(_size, records))
            if self._n_files() >= 1 and not was_due:
                self._is_due.set()

    def _kept_image(self, image: ImageData) -> str:
        path = self.folder / KEPT_IMAGES / f"{hashlib.sha256(image).hexdigest()}.{image.ending}"
        if not path.exists():
            path.parent.mkdir(exist_ok=True)
            with replacing(path) as draft:
                draft.write_bytes(image)
        return path.relative_to(self.folder).as_posix()

    def _column(self, field: Field, values: list[Any]) -> pa.Array:
        """Give a column the same type in every file."""
        if field.kind in ("number", "boolean"):
            return pa.array([None if own is None else float(own) for own in values], pa.float64())
        as_text = self._kept_image if field.kind == "image" else as_unicode
        return pa.array([None if own is None else as_text(own) for own in values], pa.string())

    def _table(self, rows: list[tuple[dict[Any, Any], dict[str, Any]]]) -> pa.Table:
        records, ids = zip(*rows, strict=True)
        columns = {
            key: self._column(Field(key, key, "name", False), [own.get(key) for own in ids])
            for key in self._reader.ids
        }
        in_files = list(self._reader.how.features)
        for at, field in enumerate(self._reader.fields):
            key = in_files[at] if field.role == "feature" else field.key
            columns[key] = self._column(field, [own.get(field.name) for own in records])
        return pa.table(columns)

    def _write(self) -> None:
        with self._lock:
            rows = list(self._waiting)
        if not rows:
            return
        name = f"rows-{datetime.now(UTC):%Y%m%dT%H%M%S%f}-{secrets.token_hex(3)}.parquet"
        try:
            self._make_folder()
            table = self._table(rows)
            with replacing(self.folder / name) as draft:
                pq.write_table(table, draft, compression="zstd")
        except (InputError, OSError) as error:
            self._complain(f"{len(rows):,} scored rows have not been kept yet. {error}")
            return
        with self._lock:
            del self._waiting[: len(rows)]
            self._n_bytes -= sum(_size(record) for record, _ in rows)
            self.n_kept += len(rows)
            if self._n_files() >= 1:
                self._is_due.set()

    def _write_when_due(self) -> None:
        while not self._is_closed:
            self._is_due.wait(SECONDS)
            self._is_due.clear()
            self._write()

    def close(self) -> None:
        """Write what is left."""
        self._is_closed = True
        self._is_due.set()
        self._writer.join()
        self._write()
