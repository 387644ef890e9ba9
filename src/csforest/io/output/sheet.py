"""The sheet of rows to label: out of a batch as they stand, and back in unharmed."""

from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from csforest.errors import InputError, notice
from csforest.io.grid import Grid, Reading
from csforest.io.opening import read_grids
from csforest.io.output.writing import FORMULA
from csforest.io.values.cells import Cells, matching

_PLAIN_NUMBER = r"-?(0|[1-9]\d*)(\.\d+)?"
_SHEET_DIGITS = 15


def _is_text(column: pa.Array) -> bool:
    return bool(pa.types.is_string(column.type) or pa.types.is_large_string(column.type))


def _numbers_if_plain(column: pa.Array) -> pa.Array:
    """Turn text into numbers where a workbook would give every one of them back unchanged."""
    filled = pc.if_else(pc.equal(column, ""), None, column)
    words = filled.drop_null()
    if not len(words) or pc.max(pc.utf8_length(words)).as_py() > _SHEET_DIGITS:
        return column
    return filled.cast(pa.float64()) if matching(words, _PLAIN_NUMBER).all() else column


def sheet_of(rows: Grid, label: str, reading: Reading, typed: bool) -> pd.DataFrame:
    """Return the rows with an empty label column: the first, unless columns go by position."""
    # A length of time is read as a number of its units, so it must be written as one.
    columns = [c.cast(pa.int64()) if pa.types.is_duration(c.type) else c for c in rows.columns]
    names, place = list(rows.names), 0
    if rows.numbered and reading.no_header:
        place = min(int(label) - 1, len(names)) if label.isdecimal() and int(label) else len(names)
        label = "label"
    elif (at := rows.find(label)) is not None:
        if not Cells(rows, at, reading).blank.all():
            notice(f"{rows.source} has a column {names[at]!r} already. It is empty in the sample.")
        label, _ = names.pop(at), columns.pop(at)
    if typed and reading.decimal != "," and rows.delimiter != ";":
        columns = [_numbers_if_plain(c) if _is_text(c) else c for c in columns]
    names.insert(place, label)
    columns.insert(place, pa.nulls(len(rows), pa.string()))
    arrays = map(pd.arrays.ArrowExtensionArray, columns)
    return pd.DataFrame(dict(zip(names, arrays, strict=True)))


def check_unfilled(path: Path | None, sheet: pd.DataFrame, reading: Reading) -> None:
    """Refuse to replace a sheet in which someone has filled in labels."""
    if path is None or not path.is_file():
        return
    try:
        (old,) = read_grids([path], replace(reading, sheets=()))
    except InputError:
        return
    blank = next(at for at, (_, column) in enumerate(sheet.items()) if column.isna().all())
    at = blank if old.numbered and blank < len(old.names) else old.find(sheet.columns[blank])
    if at is not None and not Cells(old, at, reading).blank.all():
        raise InputError(f"{path} has labels filled in, which would be lost. Choose another name.")


def unguarded(grid: Grid) -> Grid:
    """Drop the apostrophes that kept a spreadsheet from running a text file's cells."""
    if grid.delimiter is None or grid.block:
        return grid
    guarded = f"^'({FORMULA.pattern})"
    names, *columns = (
        pc.replace_substring_regex(column, guarded, r"\1")
        for column in (pa.array(grid.names), *grid.columns)
    )
    return replace(grid, names=names.to_pylist(), columns=columns)
