"""Find the parts of a Parquet data set, whoever wrote it."""

import re
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from csforest.errors import InputError, named

MARK = b"PAR1"


def _is_part(path: Path, folder: Path) -> bool:
    """Go by content, except that a damaged .parquet file must not be passed over."""
    hidden = any(part.startswith((".", "_")) for part in path.relative_to(folder).parts)
    if hidden or not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(MARK)) == MARK or path.suffix.lower() in (".parquet", ".pq")


def parquet_parts(path: Path) -> tuple[list[str], str | None]:
    """Return the files in natural order (part.2 before part.10), and their partitioning.

    Folders such as `site=a` give a column, unless the files hold it themselves.
    """
    found = [str(p) for p in path.rglob("*") if _is_part(p, path)] if path.is_dir() else [str(path)]
    if not found:
        raise InputError(f"{path} is a folder with no Parquet files or images. Name a file.")
    found.sort(key=lambda name: [int(p) if p.isdigit() else p for p in re.split(r"(\d+)", name)])
    keys = {
        part.partition("=")[0]
        for part in Path(found[0]).relative_to(path).parts[:-1]
        if "=" in part
    }
    return found, "hive" if keys - set(pq.read_schema(found[0]).names) else None


def parquet_dataset(path: Path) -> Any:
    """Open a Parquet file or folder."""
    import pyarrow.dataset as ds

    try:
        found, partitioning = parquet_parts(path)
        options = {
            "format": "parquet",
            "partitioning": partitioning,
            "partition_base_dir": str(path),
        }
        dataset = ds.dataset(found, **options)
        schemas = [dataset.schema, *(part.physical_schema for part in dataset.get_fragments())]
        schema = pa.unify_schemas(schemas, promote_options="permissive")
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"Cannot read {path}: {error}. Give a folder of Parquet files.") from error
    for file, own in zip(found, schemas[1:], strict=True):
        if odd := sorted(set(own.names) ^ set(schemas[1].names)):
            raise InputError(
                f"{file} and {found[0]} differ in {named('column', odd)}. Give every part the "
                "same columns."
            )
    return ds.dataset(found, schema=schema, **options)


def arrow_reader(content: bytes) -> pa.BufferReader:
    """Copy a file's content into Arrow's own memory.

    Arrow's threads may let go of a file after the read has returned. If it is Python's, and Python
    is exiting by then, the process aborts (apache/arrow#34314).
    """
    buffer = pa.allocate_buffer(len(content))
    pa.FixedSizeBufferWriter(buffer).write(content)
    return pa.BufferReader(buffer)
