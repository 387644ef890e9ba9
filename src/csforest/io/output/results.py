"""The tables that the command writes: the results, also into AnnData, and the sheet to label."""

from collections.abc import Container, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from csforest.data.annotated import Annotated, annotate
from csforest.discovery.groups import UNGROUPED, NovelGroups
from csforest.errors import InputError, extra_module
from csforest.findings import notice
from csforest.io.formats import h5ad
from csforest.io.grid import Grid, Reading
from csforest.io.opening import read_grids
from csforest.io.output.writing import FORMULA
from csforest.io.sources import read_bytes
from csforest.io.values.cells import Cells, matching
from csforest.prediction import Prediction
from csforest.runtime.arrays import Mask
from csforest.runtime.atomic import replacing
from csforest.runtime.progress import stage
from csforest.runtime.text import folded

_OUR_COLUMNS = ("status", "labels", "group", "discovery")
_PLAIN_NUMBER = r"-?(0|[1-9]\d*)(\.\d+)?"
_SHEET_DIGITS = 15


def row_names(ids: pd.DataFrame, first_row: int = 1) -> pd.Index:
    """Return the first id column that tells the rows apart, or else the row numbers."""
    for _, column in ids.items():
        if column.is_unique:
            return pd.Index(column)
    return pd.RangeIndex(first_row, first_row + len(ids), name="row")


def are_keys(ids: pd.DataFrame) -> bool:
    """Say whether the columns together tell all rows apart."""
    return not ids.astype(object).map(str).duplicated().any()


def unused_name(name: str, taken: Container[str], prefix: str) -> str:
    """Prefix a name until it is free, and cannot pass for a column of p-values."""
    while name in taken or name.startswith("p_"):
        name = prefix + name
    return name


def with_ids(
    ids: pd.DataFrame,
    table: pd.DataFrame,
    later: Iterable[str] = (),
    first_row: int = 1,
    group_column: object = None,
    keyed: bool | None = None,
) -> pd.DataFrame:
    """Put the id columns, or else the row number, in front. `later` names are kept free too."""
    lead = {}
    is_group = (
        group_column is not None and folded(name) == folded(str(group_column)) for name in ids
    )
    if all(is_group) or not (are_keys(ids) if keyed is None else keyed):
        lead["row"] = row_names(ids[[]], first_row)
    for original, column in ids.items():
        taken = {*_OUR_COLUMNS, *table.columns, *later, *lead, *ids.columns.drop(original)}
        lead[unused_name(original, taken, "id_")] = column.array
    return pd.concat([pd.DataFrame(lead), table.reset_index(drop=True)], axis=1)


def result_table(
    ids: pd.DataFrame,
    result: Prediction,
    groups: NovelGroups | None = None,
    discoveries: Mask | None = None,
    first_row: int = 1,
    group_column: object = None,
    more: Sequence[pd.DataFrame | None] = (),
    keyed: bool | None = None,
) -> pd.DataFrame:
    """Put the id columns, or else the row number, in front of the results, and `more` behind them.

    An id whose name could pass for a result's gets the prefix "id_". Ids that repeat,
    and the column of groups, do not replace the numbers. For a stream, `keyed` settles that.
    The first of `more` holds results too, and any others the batch's own columns.
    """
    details = () if not more or more[0] is None else more[0].columns
    table = with_ids(ids, result.to_frame(), details, first_row, group_column, keyed)
    if groups is not None:
        table["group"] = pd.arrays.IntegerArray(groups.labels, groups.labels == UNGROUPED)
    if discoveries is not None:
        table["discovery"] = discoveries
    taken, behind = {*_OUR_COLUMNS, *table.columns}, {}
    for name, column in (pair for frame in more if frame is not None for pair in frame.items()):
        taken.add(own := unused_name(name, taken, "input_"))
        is_mixed = column.dtype == object and column.map(type).nunique() > 1
        behind[own] = (column.astype(str) if is_mixed else column).array
    return pd.concat([table, pd.DataFrame(behind)], axis=1) if behind else table


def joined_details(details: pd.DataFrame | None, decided: pd.DataFrame) -> pd.DataFrame:
    """Put the decisions behind any details, which have the same best guess."""
    if details is None:
        return decided
    return details.assign(**{name: column.array for name, column in decided.items()})


def is_h5ad(path: Path | None) -> bool:
    """Say whether an output is to be AnnData."""
    return path is not None and path.suffix.lower() == ".h5ad"


def check_cells(path: Path | None, batch: Any) -> None:
    """Fail before the work starts if the batch could not be written so."""
    if is_h5ad(path):
        extra_module("anndata", "cells")
        if not isinstance(batch, Annotated):
            raise InputError(f"{path}: only a batch of cells can be written as .h5ad. Write .csv.")


@stage("Writing the cells")
def write_cells(
    results: pd.DataFrame, batch: Annotated, facts: pd.DataFrame, source: Path, path: Path
) -> None:
    """Copy `source` whole if it is AnnData; otherwise the features used, and the rows' `facts`."""
    anndata, raw = extra_module("anndata", "cells"), read_bytes(source) if source.is_file() else b""
    if raw.startswith(h5ad.MARK) or h5ad.is_zarr(source):
        cells = h5ad.read_anndata(raw or source, str(source))
    else:
        obs, var = (
            pd.DataFrame(index=pd.Index(names, dtype=object))
            for names in (batch.obs.index, batch.names)
        )
        for name, column in facts.items():
            obs[str(name).replace("/", "_")] = pd.Categorical(
                column.to_numpy(object, na_value=None)
            )
        cells = anndata.AnnData(batch.matrix, obs=obs, var=var)
    del raw
    annotate(cells, results)
    with replacing(path) as draft, anndata.settings.override(allow_write_nullable_strings=True):
        cells.write_h5ad(draft)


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
