"""Spread a column `e` of arrays, such as embeddings, into the columns `e[0]`, `e[1]` and so on."""

import re
from collections import Counter
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from csforest.errors import InputError
from csforest.runtime.arrays import Array

FEWEST_NUMBERS = 8  # a shorter array is a few measurements, and no embedding
_ELEMENT = re.compile(r"(.*)\[\d+\]", re.DOTALL)


def element_names(name: object, width: int) -> list[str]:
    """Name the columns that one column of arrays becomes."""
    return [f"{name}[{at}]" for at in range(width)]


def widths_in(names: Collection[Hashable]) -> Counter[str]:
    """Return the columns of arrays that such `names` came from, each with its width."""
    ends = (name for name in names if isinstance(name, str) and name.endswith("]"))
    widths = Counter(found[1] for found in map(_ELEMENT.fullmatch, ends) if found)
    return Counter({name: width for name, width in widths.items() if name not in names})


def longest_array(names: Sequence[Hashable]) -> range:
    """Return the positions of the widest array's columns, if it is wide enough for an embedding."""
    for name, width in widths_in(names).most_common(1):
        own = element_names(name, width)
        start = names.index(own[0]) if own[0] in names else 0
        if width >= FEWEST_NUMBERS and list(names[start : start + width]) == own:
            return range(start, start + width)
    return range(0)


def is_array(value: Any) -> bool:
    """Say whether a cell holds numbers in a list or an array. A tuple names a category."""
    if isinstance(value, np.ndarray):
        return value.ndim == 1 and value.dtype.kind in "iuf" and value.size > 0
    is_filled_list = isinstance(value, list) and len(value) > 0
    return is_filled_list and all(isinstance(own, int | float | np.number) for own in value)


def _is_gap(cell: Any) -> bool:
    if isinstance(cell, list | np.ndarray):
        return not getattr(cell, "size", cell)
    return bool(pd.api.types.is_scalar(cell) and pd.isna(cell))


def stacked(cells: Sequence[Any], name: object, width: int | None = None) -> Array:
    """Return one row for each array, all of NaN for a gap. By default the first sets the width."""
    filled = [at for at, cell in enumerate(cells) if not _is_gap(cell)]
    width = width or len(cells[filled[0]])
    are_single = all(getattr(cells[at], "dtype", None) == np.float32 for at in filled)
    matrix = np.full((len(cells), width), np.nan, np.float32 if are_single else np.float64)
    for at in filled:
        try:
            matrix[at] = np.asarray(cells[at], matrix.dtype).reshape(width)
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(
                f"Column {name!r} holds arrays of {width:,} numbers, but its row {at + 1:,} has "
                "something else. Give every row an array of that length, from the same encoder."
            ) from error
    return matrix


def _holds_arrays(column: pd.Series) -> bool:
    return is_array(next((cell for cell in column if not _is_gap(cell)), None))


def spread_frame(frame: pd.DataFrame, widths: Mapping[str, int] | None = None) -> pd.DataFrame:
    """Spread the columns that `widths` names, or by default all that hold arrays."""
    if widths is None:
        kinds = (dtype.kind for dtype in frame.dtypes)
        places = [at for at, kind in enumerate(kinds) if kind == "O"]
        places = [at for at in places if _holds_arrays(frame.iloc[:, at])]
    else:
        places = [at for at, name in enumerate(frame.columns) if str(name) in widths]
    if not places:
        return frame
    parts = []
    for before, at in zip([-1, *places], places, strict=False):
        name = frame.columns[at]
        matrix = stacked(frame.iloc[:, at].tolist(), name, (widths or {}).get(str(name)))
        parts.append(frame.iloc[:, before + 1 : at])
        parts.append(pd.DataFrame(matrix, frame.index, element_names(name, matrix.shape[1])))
    spread = pd.concat([*parts, frame.iloc[:, places[-1] + 1 :]], axis=1)
    spread.attrs = frame.attrs
    return spread


def spread_row(row: Mapping[Any, Any], widths: Mapping[str, int]) -> dict[Any, Any]:
    """Spread the arrays of one row that `widths` names."""
    spread = dict(row)
    for name in widths.keys() & row.keys():
        values = stacked([spread.pop(name)], name, widths[name])[0].tolist()
        spread.update(zip(element_names(name, widths[name]), values, strict=True))
    return spread
