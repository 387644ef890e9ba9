"""The sheet in which a person names new classes: how it is written, and how it is read back.

Each line says what it is, so the sheet may be sorted in any way. It holds its rows' features, so
that it serves later batches too.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from csforest.discovery.review import Review
from csforest.errors import InputError
from csforest.io.grid import ROW_NUMBERS, Block, Grid, Reading
from csforest.io.joining import as_columns, from_batch
from csforest.io.opening import read_grids
from csforest.io.output.results import sheet_of, unguarded
from csforest.io.values.cells import Cells
from csforest.runtime.arrays import Array
from csforest.runtime.atomic import replacing
from csforest.runtime.text import counted, folded

NAME, PART, GROUP, SKIP, NOTE, LINE = OURS = tuple(
    f"review_{word}" for word in ("name", "part", "group", "skip", "note", "line")
)
_PARTS = "group", "example", "single", "random"
_MOST_COLUMNS = 2_000  # the features of a wider matrix go into a file beside the sheet


def review_sheet(review: Review, features: pd.DataFrame) -> pd.DataFrame:
    """Lay out the sheet. `features` has a row for each of `review.rows`."""
    if taken := [name for name in features if folded(str(name)) in OURS]:
        raise InputError(f"The sheet needs the column name {taken[0]!r} for itself. Rename it.")
    lines: list[tuple[str, Any, str]] = []
    for group, rows in zip(review.groups.groups, review.examples, strict=True):
        about = (
            f"{counted(group.size, 'row')}, {group.standing}; the most similar known class is "
            f"{group.nearest_class}"
        )
        if len(rows) < group.size:
            about += f"; only the {len(rows)} below are learned"
        lines.append(("group", group.number, f"Name this group here: {group.name} ({about})"))
        lines += [("example", group.number, "")] * len(rows)
    for part, rows, note in (
        ("single", review.single, "These rows are unlike the others. Name any that you can."),
        (
            "random",
            review.random,
            "These are random rows. Label them in order. Skip none. You may stop early, but 40 "
            "are needed to cover new classes.",
        ),
    ):
        lines += [(part, None, "" if at else note) for at in range(len(rows))]
    parts, numbers, notes = zip(*lines, strict=True)
    ours = None, parts, pd.array(numbers, "Int64"), None, notes, np.arange(len(lines)) + 1
    sheet = pd.DataFrame(dict(zip(OURS, ours, strict=True))).astype(
        {NAME: "string", SKIP: "string"}
    )
    return pd.concat([sheet, features.set_axis(np.flatnonzero(sheet[PART] != "group"))], axis=1)


def _beside(path: Path) -> Path:
    return path.with_name(f"{path.name.partition('.')[0]}.features.npz")


def is_too_wide(rows: Grid) -> bool:
    """Say whether the features of named rows, such as cells, are too many for a sheet."""
    return bool(rows.block and rows.key is not None and len(rows.block.names) > _MOST_COLUMNS)


def features_of(rows: Grid, label: str, reading: Reading, typed: bool) -> pd.DataFrame:
    """Return the batch's own cells, without any true labels."""
    rows = rows if is_too_wide(rows) else as_columns(rows)
    kept = [at for at in range(len(rows.names)) if at != rows.find(label)]
    names, columns = [rows.names[at] for at in kept], [rows.columns[at] for at in kept]
    rows = replace(rows, names=names, columns=columns, numbered=False)
    return sheet_of(rows, NAME, reading, typed).drop(columns=NAME)


def write_features(rows: Grid, table: pd.DataFrame, sheet: Path) -> Path:
    """Write the matrix of rows that are too wide beside their sheet, and return its path."""
    assert rows.block and rows.key is not None
    ids = np.array(rows.columns[rows.key].to_pylist(), str)
    matrix, lines = sparse.csr_array(rows.block.matrix), table[LINE][table[PART] != "group"]
    parts = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
    parts["lines"] = lines.to_numpy(np.int64)
    with replacing(_beside(sheet)) as draft, draft.open("wb") as file:
        np.savez_compressed(
            file, key=rows.names[rows.key], ids=ids, names=rows.block.names, **parts
        )
    return _beside(sheet)


def _read_features(path: Path) -> Grid:
    try:
        with np.load(path, allow_pickle=False) as own:
            ids, names = own["ids"].tolist(), own["names"].tolist()
            matrix = sparse.csr_array(
                (own["data"], own["indices"], own["indptr"]), (len(ids), len(names))
            )
            matrix.check_format(full_check=True)
            columns = [pa.array(ids), pa.array(own["lines"])]
            header = [str(own["key"]), LINE]
            return Grid(str(path), header, columns, block=Block(names, matrix), key=0)
    except Exception as error:  # a damaged archive can fail in zipfile, zlib, NumPy or SciPy
        raise InputError(f"Cannot read {path} ({error}). Copy it again, with its sheet.") from error


def _open(path: Path, reading: Reading, label: str) -> Grid:
    """Read a sheet, which has a header and one line for each row whatever the other files have."""
    plain = replace(reading, no_header=False, transpose=False, separator=None, sheets=())
    (grid,) = read_grids([path], plain, [NAME])
    return grid if grid.find(NAME) is not None else read_grids([path], plain, [label])[0]


def _words(grid: Grid, name: str) -> Array:
    if (at := grid.find(name)) is None:
        return np.full(len(grid), "", object)
    cells = Cells(grid, at, Reading())
    return np.array(cells.words.to_pylist(), object)[cells.codes]


def check_unnamed(path: Path | None) -> None:
    """Refuse to replace anything but a sheet in which nothing has been filled in."""
    if path is None or not path.is_file() or not path.stat().st_size:
        return
    try:
        old = _open(path, Reading(), NAME)
    except InputError:
        old = None
    if old is None or old.find(NAME) is None or _words(old, NAME).any() or _words(old, SKIP).any():
        raise InputError(
            f"{path} is filled in, or is no blank review sheet, and would be lost. Give --review "
            "another name."
        )


class Sheet(NamedTuple):
    """The rows of a filled sheet. Their labels are in the column NAME."""

    picked: Grid | None
    random: Grid | None  # in their first order, with any blanks


def _group_names(grid: Grid, parts: Array, names: Array) -> Array:
    """Return the name that each line's group was given."""
    groups, found = (
        pd.to_numeric(pd.Series(_words(grid, GROUP)), errors="coerce"),
        dict[float, str](),
    )
    for at in np.flatnonzero((parts == "group") & (names != "") & groups.notna()):
        if found.setdefault(groups[at], names[at]) != names[at]:
            raise InputError(
                f"{grid.place(int(at))}: group {groups[at]:g} has two names. Keep one."
            )
    return np.asarray(groups.map(found).astype(object).fillna(""), object)


def read_sheet(path: Path, reading: Reading, label: str) -> Sheet:
    """Read a review sheet. Of any other labelled table, all rows count as picked."""
    grid = unguarded(_open(path, reading, label))
    if grid.find(PART) is None:
        name = grid.names[grid.require(NAME if grid.find(NAME) is not None else label, "--learn")]
        return Sheet(
            replace(grid, names=[NAME if own == name else own for own in grid.names]), None
        )
    grid.require(NAME, "--learn")
    parts, names = np.array(list(map(folded, _words(grid, PART))), object), _words(grid, NAME)
    if len(odd := np.flatnonzero(~np.isin(parts, _PARTS))):
        raise InputError(
            f"{grid.place(odd[0])}: {PART} is {parts[odd[0]]!r}, but must be one of "
            f"{', '.join(_PARTS)}. Restore it, or delete the line."
        )
    names[_words(grid, SKIP) != ""] = ""
    inherits = (parts == "example") & (names == "") & (_words(grid, SKIP) == "")
    names = np.where(inherits, _group_names(grid, parts, names), names)
    lines = pd.to_numeric(_words(grid, LINE), errors="coerce")
    order = np.argsort(lines, kind="stable")
    kept = [at for at, name in enumerate(grid.names) if folded(name) not in OURS]
    columns = [pa.array(names, pa.string()), *(grid.columns[at] for at in kept)]
    rows = replace(grid, names=[NAME, *(grid.names[at] for at in kept)], columns=columns)
    features = _read_features(_beside(path)) if _beside(path).is_file() else None

    def part(wanted: Sequence[str], is_kept: Any) -> Grid | None:
        chosen = order[(np.isin(parts, wanted) & is_kept)[order]]
        if not names[chosen].any():
            return None
        own = rows.take(chosen)
        if not features:
            return own
        # The lines tell apart cells that have one name.
        numbers = pd.Index(features.columns[1].to_numpy()).get_indexer(lines[chosen]) + 1
        header, columns = [ROW_NUMBERS[-1], *own.names], [pa.array(numbers), *own.columns]
        numbered = replace(own, names=header, columns=columns)
        return replace(own, block=from_batch(numbered, features, [NAME]).block)

    return Sheet(part(["example", "single"], names != ""), part(["random"], True))
