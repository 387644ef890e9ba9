"""The sheet in which a person names new classes: how it is written, and how it is read back.

Each line says what it is, so the sheet may be sorted in any way. It holds its rows' features, so
that it serves later batches too.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from csforest.discovery.review import Review
from csforest.errors import InputError
from csforest.findings import listening
from csforest.io.filled import marks_in, with_headings, words_in
from csforest.io.grid import ROW_NUMBERS, Grid, Reading
from csforest.io.joining import as_columns, from_batch
from csforest.io.opening import read_grids
from csforest.io.output.results import sheet_of, unguarded
from csforest.io.output.writing import write_sheet
from csforest.io.review_features import Features, beside, places_of, read_features, write_features
from csforest.io.review_keys import KEY, keys_for, keys_in
from csforest.runtime.arrays import Array, Indices
from csforest.runtime.text import counted, folded

NAME, PART, GROUP, SKIP, NOTE, LINE = _LEADING = tuple(
    f"review_{word}" for word in ("name", "part", "group", "skip", "note", "line")
)
OURS = *_LEADING, KEY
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
    sheet = pd.DataFrame(dict(zip(_LEADING, ours, strict=True))).astype(
        {NAME: "string", SKIP: "string"}
    )
    return pd.concat([sheet, features.set_axis(np.flatnonzero(sheet[PART] != "group"))], axis=1)


def with_keys(sheet: pd.DataFrame, review: Review, rows: Grid, label: str) -> pd.DataFrame:
    """Add a last column, by which the batch's `rows` are known when the sheet comes back."""
    parts = sheet[PART][sheet[PART] != "group"]
    keys = keys_for(rows, label, parts.groupby(parts).cumcount().tolist(), review.rows.tolist())
    return pd.concat([sheet, pd.Series(keys, parts.index, "string", KEY)], axis=1)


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


def write_review(sheet: pd.DataFrame, rows: Grid, path: Path) -> Path | None:
    """Write a sheet, and return the file of its features if it needs one."""
    features = None
    if is_too_wide(rows):
        own = sheet[sheet[PART] != "group"]
        features = write_features(rows, own[LINE].to_numpy(np.int64), own[KEY].tolist(), path)
    write_sheet(sheet, path)
    return features


def _open(path: Path, reading: Reading, label: str) -> Grid:
    """Read a sheet, which has a header and one line for each row whatever the other files have."""
    plain = replace(reading, no_header=False, transpose=False, separator=None, sheets=())
    grid = with_headings(read_grids([path], plain, [NAME])[0], OURS)
    return grid if NAME in grid.names else read_grids([path], plain, [label])[0]


def _as_sheet(path: Path) -> Grid | None:
    """Return a file if it is a review sheet."""
    with suppress(InputError), listening(lambda _: None):
        if path.is_file() and NAME in (grid := _open(path, Reading(), NAME)).names:
            return grid
    return None


def _is_blank(sheet: Grid | None) -> bool:
    return bool(sheet and not words_in(sheet, NAME).any() and not marks_in(sheet, SKIP).any())


def check_unnamed(path: Path | None) -> None:
    """Refuse to replace anything but a blank sheet, and features that only blank sheets need."""
    if path is None or path.is_dir():
        return
    if path.is_file() and path.stat().st_size and not _is_blank(_as_sheet(path)):
        raise InputError(
            f"{path} is filled in, or is no blank review sheet, and would be lost. Give --review "
            "another name."
        )
    if not (features := beside(path)).exists():
        return
    named_alike = (own for own in path.parent.iterdir() if features in places_of(own))
    sheets = [own for own in map(_as_sheet, named_alike) if own]
    if not path.is_file() or not all(map(_is_blank, sheets)):
        raise InputError(
            f"{features} holds the features of another sheet, and could be lost. Give --review "
            "another name."
        )


class Sheet(NamedTuple):
    """The rows of a filled sheet. Their labels are in the column NAME."""

    picked: Grid | None
    random: Grid | None  # in their first order, with any blanks


def _group_names(grid: Grid, parts: Array, names: Array) -> Array:
    """Return the name that each line's group was given."""
    groups, found = (
        pd.to_numeric(pd.Series(words_in(grid, GROUP)), errors="coerce"),
        dict[float, str](),
    )
    for at in np.flatnonzero((parts == "group") & (names != "") & groups.notna()):
        if found.setdefault(groups[at], names[at]) != names[at]:
            raise InputError(
                f"{grid.place(int(at))}: group {groups[at]:g} has two names. Keep one."
            )
    return np.asarray(groups.map(found).astype(object).fillna(""), object)


def _features_beside(sheet: Grid, path: Path) -> Features | None:
    """Return the features in the file beside a sheet, unless they are another sheet's."""
    keys = {str(key) for key in keys_in(sheet) if key}
    for place in filter(Path.is_file, places_of(path)):
        if keys <= (features := read_features(place)).keys:
            return features
    return None


def _with_deleted(sheet: Grid, lines: Array, random: Indices) -> Indices:
    """Return the random rows in order, with -1 in the place of each that was deleted."""
    keys = keys_in(sheet.take(random))
    places = np.array([key.place for key in keys if key])
    if len(places) < len(random):
        places = lines[random] - lines[random].min()
    if not np.isin(places, np.arange(10 * len(sheet) + 1_000)).all():  # they are not ours
        return random
    steps = np.diff(np.sort(places), prepend=-1).astype(int)
    filled = np.full(np.maximum(steps, 1).sum(), -1)
    filled[np.maximum(steps, 1).cumsum() - 1] = random[np.argsort(places, kind="stable")]
    return filled


def read_sheet(path: Path, reading: Reading, label: str) -> Sheet:
    """Read a review sheet. Of any other labelled table, all rows count as picked."""
    grid = unguarded(_open(path, reading, label))
    if grid.find(PART) is None:
        name = grid.names[grid.require(NAME if grid.find(NAME) is not None else label, "--learn")]
        return Sheet(
            replace(grid, names=[NAME if own == name else own for own in grid.names]), None
        )
    grid.require(NAME, "--learn")
    parts, names = np.array(list(map(folded, words_in(grid, PART))), object), words_in(grid, NAME)
    if len(odd := np.flatnonzero(~np.isin(parts, _PARTS))):
        raise InputError(
            f"{grid.place(odd[0])}: {PART} is {parts[odd[0]]!r}, but must be one of "
            f"{', '.join(_PARTS)}. Restore it, or delete the line."
        )
    names[is_skipped := marks_in(grid, SKIP)] = ""
    inherits = (parts == "example") & (names == "") & ~is_skipped
    names = np.where(inherits, _group_names(grid, parts, names), names)
    lines = pd.to_numeric(words_in(grid, LINE), errors="coerce")
    order = np.argsort(lines, kind="stable")
    kept = [at for at, name in enumerate(grid.names) if folded(name) not in _LEADING]
    features = _features_beside(grid, path)

    def part(chosen: Indices, own_names: Sequence[str]) -> Grid:
        header = [NAME, *(grid.names[at] for at in kept)]
        own = grid.take(chosen)
        columns = [pa.array(own_names, pa.string()), *(own.columns[at] for at in kept)]
        own = replace(own, names=header, columns=columns)
        if not features:
            return own
        # The lines tell apart cells that have one name.
        numbers = pd.Index(features.lines).get_indexer(lines[chosen]) + 1
        header, columns = [ROW_NUMBERS[-1], *header], [pa.array(numbers), *columns]
        numbered = replace(own, names=header, columns=columns)
        return replace(own, block=from_batch(numbered, features.rows, [NAME]).block)

    picked = order[(np.isin(parts, ["example", "single"]) & (names != ""))[order]]
    picked_rows = part(picked, names[picked].tolist()) if len(picked) else None
    if not names[random := order[parts[order] == "random"]].any():
        return Sheet(picked_rows, None)
    # A row that was deleted counts as one that was skipped. Any row can stand in for it.
    is_deleted = (places := _with_deleted(grid, lines, random)) < 0
    labels = np.where(is_deleted, "", names[places]).tolist()
    return Sheet(picked_rows, part(np.where(is_deleted, random[0], places), labels))
