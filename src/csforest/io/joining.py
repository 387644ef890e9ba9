"""Bring in columns from another file, by the rows' ids."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from csforest.errors import InputError, listing, notice
from csforest.io.grid import Grid, Reading
from csforest.io.values.cells import Cells
from csforest.runtime.text import counted

_MOST_TRIED = 5  # columns of each file


def _ids(grid: Grid, at: int) -> pd.Index:
    cells = Cells(grid, at, Reading())
    return pd.Index(cells.words.take(cells.codes).to_pylist(), dtype=object)


def _candidates(grid: Grid, ids: Sequence[str], wanted: Sequence[str]) -> list[int]:
    named = [at for name in ids if (at := grid.find(name)) is not None]
    if named or grid.key is not None:
        return named or [grid.key or 0]
    taken = set(map(grid.find, wanted))
    return [at for at in range(len(grid.names)) if at not in taken][:_MOST_TRIED]


def _matches(
    grid: Grid, other: Grid, ids: Sequence[str], wanted: Sequence[str]
) -> tuple[int, int, NDArray[np.intp]]:
    """Return the two columns of ids that agree best, and each row's place in `other`, or -1."""
    found: list[tuple[tuple[int, bool], int, int, NDArray[np.intp]]] = []
    for theirs in _candidates(other, ids, wanted):
        keys = _ids(other, theirs)
        if keys.has_duplicates and not found and len(keys.unique()) > len(keys) / 2:
            twice = keys[keys.duplicated()][0]
            raise InputError(f"{other.source} has the id {twice!r} twice. Keep one of its rows.")
        for own in _candidates(grid, ids, wanted) if keys.is_unique else ():
            own_keys = _ids(grid, own)
            # A column of codes may hold only valid ids, but few of them.
            places = keys.get_indexer(own_keys)
            agreement = len(np.unique(places[places >= 0]))
            found.append(((agreement, grid.names[own] == other.names[theirs]), own, theirs, places))
    if not found:
        raise InputError(
            f"{other.source} has no column of distinct ids. Add one, and name it with --id."
        )
    return max(found, key=lambda match: match[0])[1:]


def with_labels(
    grid: Grid, other: Grid, ids: Sequence[str], wanted: Sequence[str], needed: bool
) -> Grid:
    """Add the columns `wanted` of `other`. Unless `needed`, `other` may be for other rows."""
    own, theirs, places = _matches(grid, other, ids, wanted)
    keys, own_keys = _ids(other, theirs), _ids(grid, own)
    if (places < 0).all():
        if not needed:
            return grid
        raise InputError(
            f"No id in {other.source} ({listing(keys[:3])}) is among those of {grid.source} "
            f"({listing(own_keys[:3])}). Name the column of ids with --id, or pass --transpose."
        )
    if (places < 0).any():
        lacking = own_keys[places < 0]
        notice(
            f"{grid.source} has {counted(len(lacking), 'id')} that {other.source} lacks: "
            f"{listing(lacking, 3)}."
        )
    names, columns = list(grid.names), list(grid.columns)
    for name in wanted:
        if (at := other.find(name)) is not None and at != theirs:
            column = other.columns[at].take(pa.array(places, mask=places < 0))
            place = len(names) if (old := grid.find(name)) is None else old
            names[place : place + 1], columns[place : place + 1] = [other.names[at]], [column]
    return replace(grid, names=names, columns=columns, key=own)


def joined(
    grids: Sequence[Grid], files: Sequence[Grid], ids: Sequence[str], wanted: Sequence[str]
) -> list[Grid]:
    """Label each grid from its own file. A single one serves for training rows and batch."""
    result = list(grids)
    for other in files:
        other.require(wanted[0], "--label")
        serves = range(min(len(grids), 2)) if len(files) == 1 else [files.index(other)]
        used: set[str] = set()
        for at in (at for at in serves if at < len(grids)):
            # Ids such as 1, 2, 3 may start anew in the batch, and then name other rows.
            labelled = with_labels(grids[at], other, ids, wanted, needed=at == 0 or len(files) > 1)
            own = set() if labelled is grids[at] else set(_ids(labelled, labelled.key or 0))
            if at and own & used:
                notice(
                    f"{grids[at].source} repeats ids of the training rows, so it gets no "
                    f"labels from {other.source}."
                )
                continue
            result[at], used = labelled, used | own
        keys = (
            _ids(other, _matches(grids[serves[0]], other, ids, wanted)[1]) if used else pd.Index([])
        )
        if len(spare := keys[~keys.isin(used)]):
            notice(
                f"{other.source}: no row matches {counted(len(spare), 'id')}: {listing(spare, 3)}."
            )
    return result


def from_batch(sheet: Grid, batch: Grid, wanted: Sequence[str]) -> Grid:
    """Give a sheet that only names rows of the batch their features."""
    places = _matches(sheet, batch, [batch.names[batch.key or 0]], wanted)[2]
    if (places < 0).any():
        place = sheet.place(int((places < 0).argmax()))
        raise InputError(f"{place}: the id is not in {batch.source}. Use a sample of this batch.")
    return replace(sheet, block=batch.take(places).block)
