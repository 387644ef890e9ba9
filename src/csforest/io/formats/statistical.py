"""The files of SPSS, Stata and SAS. Values are read under their labels, where they have any."""

import io
import re
from functools import partial
from typing import Any

import pandas as pd

from csforest.io.formats.source import Source
from csforest.io.grid import Grid, frame_grid

_SPSS = b"$FL2", b"$FL3"
_STATA = re.compile(
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01[\x00\x01]"
)  # or an older version's mark
_SAS, _SAS_TRANSPORT = bytes(12) + b"\xc2\xea\x81\x60", b"HEADER RECORD*******LIB"


def recognises(source: Source) -> bool:
    """Look for any of their marks."""
    return source.raw.startswith((*_SPSS, _SAS, _SAS_TRANSPORT)) or bool(_STATA.match(source.raw))


def _read_stata(raw: bytes) -> pd.DataFrame:
    try:
        return pd.read_stata(io.BytesIO(raw))
    except ValueError:  # two values may have one label, which pandas refuses
        return pd.read_stata(io.BytesIO(raw), convert_categoricals=False)


def read(source: Source) -> Grid:
    """Read it whole. Values that an SPSS file declares missing are missing."""
    if _STATA.match(source.raw):
        return frame_grid(_read_stata(source.raw), source.name)
    import pyreadstat

    reader: Any = pyreadstat.read_sas7bdat if source.raw.startswith(_SAS) else pyreadstat.read_xport
    if source.raw.startswith(_SPSS):
        reader = partial(pyreadstat.read_sav, apply_value_formats=True)
    frame = reader(io.BytesIO(source.raw), encoding=source.reading.encoding)[0]
    return frame_grid(frame, source.name)
