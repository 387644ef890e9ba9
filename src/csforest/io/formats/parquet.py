"""Parquet, as a file or a folder of them; and Feather, which is also Arrow's file format."""

from base64 import b64decode

import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq

from csforest.io.formats.source import Source
from csforest.io.grid import Grid, arrow_grid, declared_categories
from csforest.io.sources import MAX_BYTES, check_size
from csforest.runtime.parquet import MARK, arrow_reader, parquet_dataset

_FEATHER = b"ARROW1\0", b"FEA1\0"


def recognises(source: Source) -> bool:
    """Take any folder that no other format claims."""
    return source.folder is not None or source.raw.startswith((MARK, *_FEATHER))


def read(source: Source) -> Grid:
    """Read it whole."""
    if source.folder:
        return arrow_grid(parquet_dataset(source.folder).to_table(), source.name)
    if source.raw.startswith(_FEATHER):
        table = pyarrow.feather.read_table(arrow_reader(source.raw))
        table.validate(full=True)  # Arrow trusts a file's offsets
        return arrow_grid(table, source.name)
    file = pq.ParquetFile(arrow_reader(source.raw))
    check_size(4 * file.metadata.num_rows * file.metadata.num_columns, MAX_BYTES, source.name)
    grid = arrow_grid(file.read(), source.name)
    if written := (file.metadata.metadata or {}).get(b"ARROW:schema"):
        grid.kinds |= declared_categories(pa.ipc.read_schema(pa.py_buffer(b64decode(written))))
    return grid
