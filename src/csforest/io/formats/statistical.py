"""The files of SPSS, Stata and SAS. Values are read under their labels, where they have any."""

import io
import re
from dataclasses import replace
from typing import Any

import pandas as pd

from csforest.io.formats.source import Source
from csforest.io.grid import Grid, frame_grid

Labels = dict[str, dict[Any, str]]  # for each column, the label of each code
_SPSS = b"$FL2", b"$FL3"
_STATA = re.compile(
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01[\x00\x01]"
)  # or an older version's mark
_SAS, _SAS_TRANSPORT = bytes(12) + b"\xc2\xea\x81\x60", b"HEADER RECORD*******LIB"


def recognises(source: Source) -> bool:
    """Look for any of their marks."""
    return source.raw.startswith((*_SPSS, _SAS, _SAS_TRANSPORT)) or bool(_STATA.match(source.raw))


def _read_stata(raw: bytes) -> tuple[pd.DataFrame, Labels]:
    """Return the codes, and the labels of those that occur: pandas tells no others."""
    frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
    try:
        shown = pd.read_stata(io.BytesIO(raw))
    except ValueError:  # two values may have one label, which pandas refuses
        return frame, {}
    pairs = {n: zip(frame[n], shown[n], strict=True) for n in shown.select_dtypes("category")}
    return frame, {n: {c: w for c, w in own if isinstance(w, str)} for n, own in pairs.items()}


def _read_others(source: Source) -> tuple[pd.DataFrame, Labels]:
    import pyreadstat

    reader: Any = pyreadstat.read_sas7bdat if source.raw.startswith(_SAS) else pyreadstat.read_xport
    reader = pyreadstat.read_sav if source.raw.startswith(_SPSS) else reader
    frame, about = reader(io.BytesIO(source.raw), encoding=source.reading.encoding)
    return frame, about.variable_value_labels


def read(source: Source) -> Grid:
    """Read it whole. Values that an SPSS file declares missing are missing."""
    frame, labels = _read_stata(source.raw) if _STATA.match(source.raw) else _read_others(source)
    codes = {}
    for name, own in labels.items():
        if name in frame and own:
            if frame[name].dtype.kind in "iuf":
                numbered = (pair for pair in own.items() if not isinstance(pair[0], str))
                codes[name] = {word.strip(): float(code) for code, word in numbered}
            frame[name] = pd.Series([own.get(v, v) for v in frame[name]], frame.index, object)
    return replace(frame_grid(frame, source.name), value_labels=codes)
