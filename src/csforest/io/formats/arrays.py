"""NumPy's .npy and .npz."""

import io
import zipfile
from typing import Any

import numpy as np
import pyarrow as pa

from csforest.errors import InputError, listing
from csforest.io.formats.source import Source
from csforest.io.grid import Grid, check_width, numbered_names


def recognises(source: Source) -> bool:
    """Look for an array, or an archive of them."""
    if source.raw.startswith(b"PK\x03\x04"):
        return zipfile.ZipFile(io.BytesIO(source.raw)).namelist()[0].endswith(".npy")
    return source.raw.startswith(b"\x93NUMPY")


def read(source: Source) -> Grid:
    """Take a vector as a column under its own name, and number a matrix's columns."""
    loaded = np.load(io.BytesIO(source.raw), allow_pickle=False)
    arrays = {"1": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    arrays = {name: array for name, array in arrays.items() if array.ndim}
    if len({len(array) for array in arrays.values()}) > 1:
        shapes = listing(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(
            f"The arrays of {source.name} differ in rows: {shapes}. Save one table in it."
        )
    several = sum(array.ndim > 1 for array in arrays.values()) > 1
    columns: dict[str, Any] = {}
    for name, array in arrays.items():
        if array.dtype.names:
            columns |= {field: array[field] for field in array.dtype.names}
        elif array.ndim == 1 or (array.shape[1:] == (1,) and len(arrays) > 1):
            columns[name] = array.reshape(-1)
        else:
            matrix = array.reshape(len(array), np.prod(array.shape[1:]))
            check_width(matrix.shape[1], source.name)
            names = [name * several + number for number in numbered_names(matrix.shape[1])]
            columns |= dict(zip(names, matrix.T, strict=True))
    native = [pa.array(c.astype(c.dtype.newbyteorder("="))) for c in columns.values()]
    return Grid(source.name, list(columns), native, numbered=all(map(str.isdigit, columns)))
