"""AnnData's .h5ad, and its Zarr stores."""

import io
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from csforest.data.annotated import Annotated
from csforest.errors import InputError, extra_module
from csforest.findings import notice
from csforest.io.formats.source import Source
from csforest.io.grid import Block, Grid, frame_grid

MARK = b"\x89HDF\r\n\x1a\n"


def is_zarr(folder: Path) -> bool:
    """Say whether a folder is a Zarr store, of either version."""
    return any((folder / name).is_file() for name in (".zgroup", ".zarray", "zarr.json"))


def recognises(source: Source) -> bool:
    """Take any HDF5 file or Zarr store."""
    return is_zarr(source.folder) if source.folder else source.raw.startswith(MARK)


def read_anndata(raw: bytes | Path, name: str) -> Any:
    """Return the whole object, from a file's content or from a store."""
    if isinstance(raw, Path):
        if not all((raw / part).is_dir() for part in ("obs", "var")):
            raise InputError(f"{name} is a Zarr store, but not AnnData's. Export it as Parquet.")
        extra_module("zarr", "cells")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return extra_module("anndata", "cells").read_zarr(raw)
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
        whole = read_anndata(source.folder or source.raw, source.name)
        cells = Annotated.of(whole, source.reading.matrix)
    except InputError as error:
        raise InputError(
            f"{source.name}: {str(error).removeprefix(source.name).strip()}"
        ) from error
    for note in cells.notes:
        notice(f"{source.name}: {note}")
    key = str(cells.obs.index.name or "cell")
    obs = cells.obs.rename_axis(f"{key}_name" if key in cells.obs else key).reset_index()
    block = Block(cells.names, cells.matrix, aliases=cells.aliases)
    return replace(frame_grid(obs, source.name), block=block, key=0)
