"""The file beside a review sheet that holds its rows' features, if they are too many for it."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse

from csforest.errors import InputError
from csforest.io.grid import Block, Grid
from csforest.runtime.arrays import Indices
from csforest.runtime.atomic import replacing

_ENDING = ".features.npz"
_FORMAT = re.compile(r"\.\w+(\.(gz|bz2|xz))?$", re.I)


class Features(NamedTuple):
    """The content of such a file."""

    rows: Grid  # with their ids, and their features as a block
    lines: Indices  # of the sheet
    keys: set[str]  # of the sheet's rows; empty if the file does not record them


def beside(sheet: Path) -> Path:
    """Return the file's place. It stays the same when the sheet is saved in another format."""
    return sheet.with_name(_FORMAT.sub("", sheet.name) + _ENDING)


def places_of(sheet: Path) -> list[Path]:
    """Return where to look for it. A sheet without keys may have cut its name at the first dot."""
    return [beside(sheet), sheet.with_name(sheet.name.partition(".")[0] + _ENDING)]


def write_features(rows: Grid, lines: Indices, keys: Sequence[str], sheet: Path) -> Path:
    """Write the matrix of some rows beside their sheet, and return its path."""
    assert rows.block and rows.key is not None
    matrix = sparse.csr_array(rows.block.matrix)
    with replacing(beside(sheet)) as draft, draft.open("wb") as file:
        np.savez_compressed(
            file,
            key=rows.names[rows.key],
            ids=np.array(rows.columns[rows.key].to_pylist(), str),
            names=rows.block.names,
            lines=lines,
            keys=np.array(keys, str),
            data=matrix.data,
            indices=matrix.indices,
            indptr=matrix.indptr,
        )
    return beside(sheet)


def read_features(path: Path) -> Features:
    """Undo `write_features`."""
    try:
        with np.load(path, allow_pickle=False) as own:
            ids, names = own["ids"].tolist(), own["names"].tolist()
            parts = own["data"], own["indices"], own["indptr"]
            matrix = sparse.csr_array(parts, (len(ids), len(names)))
            matrix.check_format(full_check=True)
            block = Block(names, matrix)
            rows = Grid(str(path), [str(own["key"])], [pa.array(ids)], block=block, key=0)
            return Features(rows, own["lines"], set(map(str, own.get("keys", ()))))
    except Exception as error:  # a damaged archive can fail in zipfile, zlib, NumPy or SciPy
        raise InputError(f"Cannot read {path} ({error}). Copy it again, with its sheet.") from error
