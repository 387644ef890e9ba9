"""SPSS's .sav and .zsav."""

import io

from csforest.io.formats.source import Source
from csforest.io.grid import Grid, frame_grid


def recognises(source: Source) -> bool:
    """Look for the mark."""
    return source.raw.startswith((b"$FL2", b"$FL3"))


def read(source: Source) -> Grid:
    """Read values under their labels. Those that the file declares missing are missing."""
    import pyreadstat

    options = {"apply_value_formats": True, "encoding": source.reading.encoding}
    return frame_grid(pyreadstat.read_sav(io.BytesIO(source.raw), **options)[0], source.name)  # type: ignore[call-overload]
