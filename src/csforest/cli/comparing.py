"""From the options of `compare` to its methods and its splits."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from csforest.cli.inputs import forest_parameters
from csforest.cli.options import ForestOptions
from csforest.errors import InputError
from csforest.estimators.catalogue import COMPARED_METHODS, make_method, method_name
from csforest.experiments.order import Splits, splits_by
from csforest.io.grid import Reading, frame_grid
from csforest.io.tables import FileTable
from csforest.io.values.cells import Cells
from csforest.io.values.parsing import identifier_reason, read_together
from csforest.io.values.spellings import read_categories
from csforest.runtime.text import folded


def methods_from(
    typed: Sequence[str] | None, forest: ForestOptions, encoder: str | None
) -> dict[str, Any]:
    """Return the estimators by name. Each takes those of the options that it has."""
    usual = [name for name in COMPARED_METHODS if not (forest.neighbors and "neighbors" in name)]
    options = forest_parameters(forest) | ({"coverage": forest.coverage} if forest.coverage else {})
    models = {}
    for name in map(method_name, typed or usual):
        model = make_method(name, forest.trees, n_jobs=forest.jobs, encoder=encoder)
        own = {key: value for key, value in options.items() if key in model.get_params()}
        models[name] = model.set_params(**own)
    return models


def _columns(table: FileTable, reading: Reading) -> list[Cells]:
    """Return the columns that were set aside, in the rows that have a label."""
    if not table.ids.shape[1]:
        return []
    grid = frame_grid(table.ids[~pd.isna(table.y)], table.source)
    return [Cells(grid, at, reading) for at in range(len(grid.names))]


def splits_from(table: FileTable, name: str, reading: Reading) -> Splits:
    """Split by a column; or by "row", the file's own order, if it has no such column."""
    has_label = ~pd.isna(table.y)
    if (cells := table.split) is None:
        return splits_by(pd.Series(np.flatnonzero(has_label) + 1), name)
    if cells.name == table.label:
        raise InputError("--split-by and --label name one column. To hide classes, use --hold-out.")
    is_text = folded(name) in map(folded, reading.text)
    values = read_categories(cells) if is_text else read_together([cells])[0]
    return splits_by(pd.Series(values)[has_label], cells.name)


def times_in(table: FileTable, reading: Reading) -> dict[str, Any]:
    """Return the columns of dates and times that are no features."""
    found = {}
    for cells in _columns(table, reading):
        with suppress(InputError):  # such as dates that could be day-first or month-first
            if identifier_reason([cells]) == "timestamps":
                found[cells.name] = read_together([cells])[0]
    return found
