"""Spread a file's columns of arrays: Parquet's lists, and text such as "[0.1, -0.2, ...]"."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from csforest.data.arrays import FEWEST_NUMBERS, element_names, is_array, stacked, widths_in
from csforest.errors import InputError
from csforest.io.grid import Grid
from csforest.runtime.text import folded

_JUDGED = 20  # cells of a column


def _parsed(cell: Any) -> Any:
    """Read an array in JSON's form or in NumPy's. Other text is left as it is."""
    if not isinstance(cell, str):
        return cell
    cell = cell.strip()
    if not (cell.startswith("[") and cell.endswith("]")):
        return cell or None
    try:
        return np.array(cell[1:-1].replace(",", " ").replace('"', "").split(), float)
    except ValueError:
        return cell


def _cells(column: pa.Array) -> Iterator[Any]:
    if not pa.types.is_nested(column.type):
        return (_parsed(cell.as_py()) for cell in column)
    return iter(column.to_numpy(zero_copy_only=False))


def _width(column: pa.Array) -> int:
    """Return the length of a column's arrays, or 0 if it holds none.

    In text, a short list or lists of different lengths are sets of categories.
    """
    is_typed = pa.types.is_nested(column.type)
    if not is_typed:
        is_text = pa.types.is_string(column.type) or pa.types.is_large_string(column.type)
        first = column[0].as_py() if is_text else "no array"
        if first and not first.lstrip().startswith("["):
            return 0
        column = column.filter(pc.not_equal(column, ""))
    cells = list(_cells(column.drop_null()[:_JUDGED]))
    widths = [len(cell) if is_array(cell) else 0 for cell in cells]
    if is_typed or not widths:
        return max(widths, default=0)
    return widths[0] if min(widths) == max(widths) >= FEWEST_NUMBERS else 0


def spread(grid: Grid, widths: Mapping[str, int]) -> Grid:
    """Give each number in the columns that `widths` names a column of its own."""
    places = {at: name for name in widths if (at := grid.find(name)) is not None}
    if not places:
        return grid
    names, columns = list(grid.names), list(grid.columns)
    key = grid.key
    for at, name in sorted(places.items(), reverse=True):
        try:
            matrix = stacked(list(_cells(columns[at])), name, widths[name])
        except InputError as error:
            raise InputError(f"{grid.source}: {error}") from error
        names[at : at + 1] = element_names(name, widths[name])
        columns[at : at + 1] = [pa.array(own, from_pandas=True) for own in matrix.T.copy()]
        if key is not None and key > at:
            key += widths[name] - 1
    return replace(grid, names=names, columns=columns, key=key)


def spread_together(grids: Sequence[Grid], spared: Collection[str]) -> list[Grid]:
    """Spread, in all files, the first one's arrays. The columns `spared` are no features."""
    first, unwanted = grids[0], set(map(folded, spared))
    if first.block:
        return list(grids)
    pairs = zip(first.names, first.columns, strict=True)
    found = {name: _width(column) for name, column in pairs if folded(name) not in unwanted}
    widths = dict(widths_in(first.names)) | {name: n for name, n in found.items() if n}
    return [spread(grid, widths) for grid in grids]
