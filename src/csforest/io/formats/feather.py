"""Feather, which is also Arrow's file format."""

import pyarrow as pa
import pyarrow.feather

from csforest.io.formats.source import Source
from csforest.io.grid import Grid, arrow_grid


def recognises(source: Source) -> bool:
    """Look for either version's mark."""
    return source.raw.startswith((b"ARROW1\0", b"FEA1\0"))


def read(source: Source) -> Grid:
    """Read it whole."""
    table = pyarrow.feather.read_table(pa.BufferReader(source.raw))
    table.validate(full=True)  # Arrow trusts a file's offsets
    return arrow_grid(table, source.name)
