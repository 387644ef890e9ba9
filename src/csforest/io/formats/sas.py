"""SAS's .sas7bdat and transport files."""

import io

from csforest.io.formats.source import Source
from csforest.io.grid import Grid, frame_grid

_DATA_SET = bytes(12) + b"\xc2\xea\x81\x60"


def recognises(source: Source) -> bool:
    """Look for either mark."""
    return source.raw.startswith((_DATA_SET, b"HEADER RECORD*******LIB"))


def read(source: Source) -> Grid:
    """Read the values."""
    import pyreadstat

    reader = pyreadstat.read_sas7bdat if source.raw.startswith(_DATA_SET) else pyreadstat.read_xport
    frame = reader(io.BytesIO(source.raw), encoding=source.reading.encoding)[0]
    return frame_grid(frame, source.name)
