"""Parquet: a file, or a folder of them."""

import pyarrow as pa
import pyarrow.parquet as pq

from csforest.io.formats.source import Source
from csforest.io.grid import Grid, arrow_grid
from csforest.io.sources import MAX_BYTES, check_size
from csforest.runtime.parquet import MARK, parquet_dataset


def recognises(source: Source) -> bool:
    """Take any folder that no other format claims."""
    return source.folder is not None or source.raw.startswith(MARK)


def read(source: Source) -> Grid:
    """Read it whole."""
    if source.folder:
        return arrow_grid(parquet_dataset(source.folder).to_table(), source.name)
    file = pq.ParquetFile(pa.BufferReader(source.raw))
    check_size(4 * file.metadata.num_rows * file.metadata.num_columns, MAX_BYTES, source.name)
    return arrow_grid(file.read(), source.name)
