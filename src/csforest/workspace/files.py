"""The Parquet files of a workspace. Each is written once, before the database names it.

- `rows/` has the training rows and each batch's, with their ids and checksums.
- `results/` has each batch's first and latest result. Its `.table.parquet` files are plain tables.
- `*.map.parquet` and `*.reasons.parquet` serve the app, and are made again if they are deleted.
- `images/` and `encoder/` hold copies of the images, and of an encoder that was a file or folder.

A file that a killed run left behind is deleted by a later run, after a day.
"""

import json
import os
import secrets
import time
from collections.abc import Container, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from csforest.runtime.arrays import Array
from csforest.runtime.atomic import replacing
from csforest.runtime.parquet import arrow_reader
from csforest.workspace.database import damaged

ROWS, RESULTS, IMAGES, ENCODER = "rows", "results", "images", "encoder"  # the folders
_KEY = b"csforest"
_GRACE = 24 * 3600  # seconds: another process may still be writing a younger file, or reading it
_PIECE = 1 << 26  # bytes of an array in one cell


def new_token() -> str:
    """Return a name for some files, which no other process will choose."""
    return secrets.token_hex(6)


def sync_folder(folder: Path) -> None:
    """Make the names in a folder last through a power cut, where the system allows that."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_parquet(folder: Path, name: str, table: pa.Table, description: Any = None) -> None:
    """Write a table with checksums, and with a description in JSON."""
    if description is not None:
        table = table.replace_schema_metadata({_KEY: json.dumps(description)})
    path = folder / f"{name}.parquet"
    with suppress(OSError):  # a copy may have dropped an empty folder
        path.parent.mkdir(exist_ok=True)
    with replacing(path) as draft, draft.open("wb") as file:
        pq.write_table(table, file, compression="zstd", write_page_checksum=True)
    sync_folder(path.parent)


def read_parquet(folder: Path, name: str) -> tuple[pa.Table, Any]:
    """Return a table and its description."""
    try:
        file = arrow_reader((folder / f"{name}.parquet").read_bytes())
        table = pq.ParquetFile(file, page_checksum_verification=True).read()
        return table, json.loads((table.schema.metadata or {}).get(_KEY, "null"))
    except (OSError, ValueError, pa.ArrowException) as error:
        cause = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise damaged(folder, f"{name}.parquet: {cause}") from error


def write_arrays(folder: Path, name: str, description: Any, arrays: Mapping[str, Array]) -> None:
    """Write arrays of numbers, each as the bytes of a few cells."""
    lines = []
    for key, array in arrays.items():
        content = np.ascontiguousarray(array).tobytes()
        for start in range(0, max(len(content), 1), _PIECE):
            piece = content[start : start + _PIECE]
            lines.append(
                {"name": key, "dtype": array.dtype.str, "shape": array.shape, "bytes": piece}
            )
    kinds = pa.string(), pa.string(), pa.list_(pa.int64()), pa.large_binary()
    table = pa.Table.from_pylist(lines, pa.schema(zip(lines[0], kinds, strict=True)))
    write_parquet(folder, name, table, description)


def read_arrays(folder: Path, name: str) -> tuple[Any, dict[str, Array]]:
    """Undo `write_arrays`."""
    table, description = read_parquet(folder, name)
    pieces: dict[str, list[dict[str, Any]]] = {}
    for line in table.to_pylist():
        pieces.setdefault(line["name"], []).append(line)
    arrays = {}
    for key, lines in pieces.items():
        content = b"".join(line["bytes"] for line in lines)
        arrays[key] = np.frombuffer(content, lines[0]["dtype"]).reshape(lines[0]["shape"])
    return description, arrays


def remove_files(folder: Path, token: str) -> None:
    """Delete the rows and results that have this token."""
    for path in folder.glob(f"*/{token}*.parquet"):
        with suppress(OSError):
            path.unlink()


def sweep(folder: Path, tokens: Container[str]) -> None:
    """Delete the old files that nothing names: outdated results, and what a kill left behind."""
    for path in (*(folder / ROWS).glob("*"), *(folder / RESULTS).glob("*")):
        is_ours = (
            path.name.endswith((".parquet", ".part"))
            and len(path.name.strip(".").split(".")[0]) == 12
        )
        with suppress(OSError):
            is_old = time.time() - path.stat().st_mtime > _GRACE
            if is_ours and is_old and path.name.partition(".")[0] not in tokens:
                path.unlink()
