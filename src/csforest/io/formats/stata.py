"""Stata's .dta."""

import io
import re

import pandas as pd

from csforest.io.formats.source import Source
from csforest.io.grid import Grid, frame_grid


def recognises(source: Source) -> bool:
    """Look for the tag, or for an older version's number and byte order."""
    return bool(re.match(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01[\x00\x01]", source.raw))


def read(source: Source) -> Grid:
    """Read values under their labels."""
    try:
        frame = pd.read_stata(io.BytesIO(source.raw))
    except ValueError:  # two values may have one label, which pandas refuses
        frame = pd.read_stata(io.BytesIO(source.raw), convert_categoricals=False)
    return frame_grid(frame, source.name)
