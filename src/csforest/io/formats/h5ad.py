"""AnnData's .h5ad."""

import io
import warnings
from dataclasses import replace
from typing import Any

from csforest.data.annotated import Annotated
from csforest.errors import InputError, extra_module
from csforest.io.formats.source import Source
from csforest.io.grid import Block, Grid, frame_grid

MARK = b"\x89HDF\r\n\x1a\n"


def recognises(source: Source) -> bool:
    """Take any HDF5 file."""
    return source.raw.startswith(MARK)


def read_anndata(raw: bytes, name: str) -> Any:
    """Return the whole object."""
    anndata, h5py = (extra_module(module, "cells") for module in ("anndata", "h5py"))
    with h5py.File(io.BytesIO(raw)) as file:
        if not {"obs", "var"} <= set(file):
            raise InputError(
                f"{name} is an HDF5 file, but not AnnData's. If it holds cells (.h5, .loom), read "
                "it with Scanpy and use write_h5ad; otherwise export the table as Parquet."
            )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # on older layouts, and on names that repeat
        return anndata.read_h5ad(io.BytesIO(raw))


def read(source: Source) -> Grid:
    """Return the cells' names and `obs` as columns, and the chosen matrix as features."""
    try:
        cells = Annotated.of(read_anndata(source.raw, source.name), source.reading.matrix)
    except InputError as error:
        raise InputError(
            f"{source.name}: {str(error).removeprefix(source.name).strip()}"
        ) from error
    key = str(cells.obs.index.name or "cell")
    obs = cells.obs.rename_axis(f"{key}_name" if key in cells.obs else key).reset_index()
    return replace(frame_grid(obs, source.name), block=Block(cells.names, cells.matrix), key=0)
