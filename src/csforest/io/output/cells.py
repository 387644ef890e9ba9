"""Write results as an .h5ad file: a copy of the batch, with further columns in `obs`."""

from pathlib import Path
from typing import Any

import pandas as pd

from csforest.errors import InputError, extra_module
from csforest.features.annotated import Annotated, annotate
from csforest.io.formats import h5ad
from csforest.io.sources import read_bytes
from csforest.runtime.atomic import replacing


def is_h5ad(path: Path | None) -> bool:
    """Say whether an output is to be AnnData."""
    return path is not None and path.suffix.lower() == ".h5ad"


def check_cells(path: Path | None, batch: Any) -> None:
    """Fail before the work starts if the batch could not be written so."""
    if is_h5ad(path):
        extra_module("anndata", "cells")
        if not isinstance(batch, Annotated):
            raise InputError(f"{path}: only a batch of cells can be written as .h5ad. Write .csv.")


def write_cells(results: pd.DataFrame, batch: Annotated, source: Path, path: Path) -> None:
    """Copy `source` whole if it is AnnData, and otherwise the features that were used."""
    anndata, raw = extra_module("anndata", "cells"), read_bytes(source) if source.is_file() else b""
    if raw.startswith(h5ad.MARK):
        cells = h5ad.read_anndata(raw, str(source))
    else:
        obs, var = (
            pd.DataFrame(index=pd.Index(names, dtype=object))
            for names in (batch.obs.index, batch.names)
        )
        cells = anndata.AnnData(batch.matrix, obs=obs, var=var)
    del raw
    annotate(cells, results)
    with replacing(path) as draft, anndata.settings.override(allow_write_nullable_strings=True):
        cells.write_h5ad(draft)
