"""The sheet of rows that a workspace asks about: how it goes out, and how it comes back.

A row is known again by a key that no spreadsheet rewrites. So the sheet may be sorted, may lose
lines and columns, and may come back in any format.
"""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from csforest.data.kinds import Column, Images
from csforest.errors import InputError
from csforest.findings import listening
from csforest.io.filled import marks_in, with_headings, words_in
from csforest.io.grid import Grid, Reading
from csforest.io.opening import read_grids
from csforest.io.output import writing
from csforest.io.output.results import unguarded, unused_name
from csforest.io.values.spellings import label_key
from csforest.runtime.arrays import Indices
from csforest.runtime.text import as_unicode, counted, folded
from csforest.workflows.batches import as_remembered, ids_of
from csforest.workspace.actions import spelt
from csforest.workspace.batch import Batch
from csforest.workspace.labels import GROUP, JUNK
from csforest.workspace.space import Workspace
from csforest.workspace.tables import read_rows

LABEL, IS_JUNK, KEY = OURS = "label", "junk", "row_key"
_KEY = re.compile(r"row([1-9]\d{0,11})of([0-9a-f]{10})")
_MOST_COLUMNS = 200  # nobody labels by reading more; the ids then have to do


def _mark(batch: Batch) -> str:
    """Return what tells a batch from all others, even from its own rows in another order."""
    return batch._entry.token[:10]


def _shown(column: Column) -> list[str]:
    if isinstance(column, Images):
        pictures, codes = column.distinct()
        return [str(pictures[code].source) if code >= 0 else "" for code in codes]
    return column.texts(exact=True)


def sheet_to_label(batch: Batch, n_rows: int) -> pd.DataFrame:
    """Return the rows that are asked for. Nothing shows which of them are random."""
    if not len(rows := batch.to_label(n_rows)):
        raise InputError(f"Every row of the batch {batch.name!r} has a label already.")
    columns: dict[str, Any] = dict.fromkeys(
        [LABEL, IS_JUNK], pd.array([None] * len(rows), "string")
    )
    ids, table = ids_of(batch).iloc[rows], read_rows(batch._folder, batch._entry.token, rows)
    shown = [(name, own.array) for name, own in ids.items()]
    if len(table.names) <= _MOST_COLUMNS:
        names = table.names if table.named else range(1, len(table.names) + 1)
        features = zip(map(str, names), table, strict=True)
        shown += [(name, list(map(as_unicode, _shown(own)))) for name, own in features]
    for name, values in dict(shown).items():
        is_ours = folded(name) in OURS
        columns[unused_name(f"input_{name}", columns, "input_") if is_ours else name] = values
    columns[KEY] = [f"row{row + 1}of{_mark(batch)}" for row in rows]
    return pd.DataFrame(columns)


def _open(space: Workspace, path: Path, encoding: str | None) -> Grid:
    encoding = as_remembered(space, Reading(encoding=encoding)).encoding
    (grid,) = read_grids([path], Reading(encoding=encoding), [LABEL, KEY])
    grid = with_headings(grid, [KEY])
    if lacking := [name for name in (KEY, LABEL) if grid.find(name) is None]:
        raise InputError(
            f"{grid.source} lacks the column {lacking[0]!r}. Give a sheet from `csforest export "
            "FOLDER --to-label N`, with the headings that it had."
        )
    return unguarded(grid)


def check_spent(space: Workspace, path: Path | None, only_sheets: bool = False) -> None:
    """Refuse to replace a sheet with labels that the workspace lacks, or else any other file."""
    if path is None or not path.is_file() or not path.stat().st_size:
        return
    is_spent = only_sheets
    with suppress(InputError), listening(lambda _: None):
        grid, is_spent = _open(space, path, None), False
        is_spent = not _answers(space, grid)
    if not is_spent:
        raise InputError(
            f"{path} holds something that the workspace lacks, which would be lost. If it is a "
            "filled sheet, give it to `csforest label`. Otherwise choose another name."
        )


def write_sheet(space: Workspace, batch: Batch, n_rows: int, path: Path | None) -> int:
    """Write a sheet, unless that would lose anything. Return the number of its rows."""
    check_spent(space, path)
    writing.write_sheet(sheet := sheet_to_label(batch, n_rows), path)
    return len(sheet)


def _meanings(words: Iterable[str], names: list[Any], exact: bool = False) -> dict[str, Any]:
    """Return each word's label: a name in use, if it is one but for its case, or else a new one."""
    known = {} if exact else {label_key(str(name)): name for name in names}
    as_spelt = {str(name): name for name in names}
    are_whole = all(isinstance(name, int) for name in names)
    found = {}
    for word in dict.fromkeys(words):
        key = label_key(word)
        new = int(key) if are_whole and re.fullmatch(r"-?\d{1,18}", key) else word
        found[word] = as_spelt.get(word, known.setdefault(key, new))
    return found


def name_meant(space: Workspace, typed: str, exact: bool = False) -> Any:
    """Return the label that a typed word stands for. If `exact`, its case counts."""
    return _meanings([typed.strip()], space._names(), exact)[typed.strip()]


class _Answers(NamedTuple):
    batch: Batch
    rows: Indices
    texts: list[str]


def _by_row(space: Workspace, grid: Grid) -> Iterator[tuple[Batch, dict[int, str]]]:
    """Return each batch's answers on the sheet."""
    words, is_junk = words_in(grid, LABEL), marks_in(grid, IS_JUNK)
    meanings, batches = _meanings(words, space._names()), {_mark(own): own for own in space}
    found: dict[str, dict[int, str]] = {}
    for line, key in enumerate(words_in(grid, KEY)):
        if not words[line] and not is_junk[line]:
            continue
        if words[line] and is_junk[line]:
            raise InputError(f"{grid.place(line)} has a label and is marked as junk. Clear one.")
        match = _KEY.fullmatch(key.lower())
        if not match or match[2] not in batches or int(match[1]) > len(batches[match[2]]):
            raise InputError(
                f"{grid.place(line)}: the {KEY} {key!r} names no row of this workspace. Restore "
                "it; or check that the sheet is from this workspace, and its batch still there."
            )
        text = JUNK if is_junk[line] else spelt(meanings[words[line]])
        if found.setdefault(match[2], {}).setdefault(int(match[1]) - 1, text) != text:
            raise InputError(f"{grid.place(line)}: an earlier line gives this row another label.")
    return ((batches[mark], answers) for mark, answers in found.items())


def _answers(space: Workspace, grid: Grid) -> list[_Answers]:
    """Return those that the workspace lacks. A name that has been changed since is not lacking."""
    renames, found = space._records.state().renames, []
    for batch, answers in _by_row(space, grid):
        table = batch._read()[1].table
        known = table["label"][table["how"] != GROUP].to_dict()
        fresh = {
            row: text
            for row, text in answers.items()
            if known.get(row) not in (text, renames.latest(text))
        }
        found += [_Answers(batch, np.array(list(fresh)), list(fresh.values()))] * bool(fresh)
    return found


def read_sheet(space: Workspace, path: Path, encoding: str | None = None) -> dict[str, int]:
    """Record a sheet's labels, and count those that were new in each batch.

    Nothing is recorded if any line is amiss. Reading a sheet twice changes nothing.
    """
    grid = _open(space, path, encoding)
    if not words_in(grid, LABEL).any() and not marks_in(grid, IS_JUNK).any():
        raise InputError(f"{grid.source} has no labels. Fill in its column {LABEL!r}, and save it.")
    answers = _answers(space, grid)
    for batch, rows, texts in answers:
        batch._record(rows, texts, f"Labelled {counted(len(rows), 'row')} from {path.name}")
    return {own.batch.name: len(own.rows) for own in answers}
