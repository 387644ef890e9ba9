"""A folder of Parquet files as a batch that is read one partition at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from csforest.errors import InputError
from csforest.io.blocks import as_columns
from csforest.io.grid import Reading, arrow_grid
from csforest.io.opening import read_grids
from csforest.io.recipe import Recipe
from csforest.io.tables import FileTable, NamedColumns, id_frame, tables_from
from csforest.methods.ensemble.partitions import Partitions
from csforest.runtime.cluster import Parcel, delayed, shipped
from csforest.runtime.parquet import parquet_dataset

_CELLS_AT_ONCE = 20_000_000  # a larger file is read one row group at a time
_CELLS_FOR_TYPES = 4_000_000


def _pieces(dataset: Any) -> Iterator[Any]:
    for file in dataset.get_fragments():
        large = file.count_rows() * len(dataset.schema) > _CELLS_AT_ONCE
        yield from file.split_by_row_group() if large else [file]


def _features(piece: Parcel, common: Parcel) -> pd.DataFrame:
    schema, recipe = common.content
    return recipe.frame(arrow_grid(piece.content.to_table(schema=schema), piece.content.path))


def read_with_folder(
    paths: Sequence[Path], roles: NamedColumns, reading: Reading
) -> list[FileTable]:
    """Read as `read_tables` does, but leave the second file's features on disk as `Partitions`.

    Types are decided on the training file and the batch's first rows. The ids and labels of the
    batch are read into memory.
    """
    train, folder, *others = paths
    dataset = parquet_dataset(folder.resolve())
    pieces = [piece for piece in _pieces(dataset) if piece.count_rows()]
    if not pieces:
        raise InputError(f"{folder} has no rows of data. Give a table with at least one.")
    first = arrow_grid(dataset.head(_CELLS_FOR_TYPES // len(dataset.schema) + 1), str(folder))
    grids = read_grids([train, *others], reading, [roles.label])
    if grids[0].block:
        grids[0] = as_columns(grids[0], first.names)
    known, sample, *rest = tables_from([grids[0], first, *grids[1:]], roles, reading)
    recipe, schema = Recipe.like([known, sample, *rest], reading), dataset.schema

    task, common = delayed(_features), shipped((schema, recipe))
    parts = [task(shipped(piece), common) for piece in pieces]
    batch = Partitions(parts, [piece.count_rows() for piece in pieces])

    places = (first.find(name) for name in [*recipe.ids, recipe.label])
    wanted = list(dict.fromkeys(at for at in places if at is not None))
    ids, labels = pd.DataFrame(index=pd.RangeIndex(len(batch))), None
    if wanted:
        table = dataset.to_table(columns=[schema.names[at] for at in wanted])
        grid = replace(arrow_grid(table, str(folder)), names=[first.names[at] for at in wanted])
        classes = pd.Series(np.asarray(known.y)).dropna().unique().tolist()
        ids, labels = recipe.id_columns(grid), recipe.labels(grid, classes)
    others = pd.DataFrame(index=ids.index)
    if roles.copy_all:
        whole = arrow_grid(dataset.to_table(), str(folder))
        others = id_frame(whole, [whole.names.index(name) for name in sample.rest])
    return [known, sample._replace(X=batch, y=labels, ids=ids, rest=others), *rest]
