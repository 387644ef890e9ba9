"""Bring in columns from another file, by the rows' ids."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from csforest.errors import InputError, listing, notice
from csforest.io.grid import Grid, Reading
from csforest.io.values.cells import Cells
from csforest.runtime.text import counted

_MOST_TRIED = 5  # columns of each file


class Match(NamedTuple):
    """How the rows of a grid are found in another."""

    own: int  # the column of ids in each
    theirs: int
    places: NDArray[np.intp]  # for each row; -1 if it is not found


def _ids(grid: Grid, at: int) -> pd.Index:
    cells = Cells(grid, at, Reading())
    return pd.Index(cells.words.take(cells.codes).to_pylist(), dtype=object)


def _candidates(grid: Grid, other: Grid, ids: Sequence[str], wanted: Sequence[str]) -> list[int]:
    named = [at for name in ids if (at := grid.find(name)) is not None]
    if named or grid.key is not None:
        return named or [grid.key or 0]
    taken = set(map(grid.find, wanted))
    free = [at for at in range(len(grid.names)) if at not in taken]
    shared = [at for at in free if other.find(grid.names[at]) is not None]
    return list(dict.fromkeys([*shared[:_MOST_TRIED], *free[:_MOST_TRIED], *free[-1:]]))


def _matches(grid: Grid, other: Grid, ids: Sequence[str], wanted: Sequence[str]) -> Match:
    """Return the two columns of ids that agree best."""
    found: list[tuple[tuple[int, bool], int, int, NDArray[np.intp]]] = []
    for theirs in _candidates(other, grid, ids, wanted):
        keys = _ids(other, theirs)
        if keys.has_duplicates and not found and len(keys.unique()) > len(keys) / 2:
            twice = keys[keys.duplicated()][0]
            raise InputError(f"{other.source} has the id {twice!r} twice. Keep one of its rows.")
        for own in _candidates(grid, other, ids, wanted) if keys.is_unique else ():
            own_keys = _ids(grid, own)
            # A column of codes may hold only valid ids, but few of them.
            places = keys.get_indexer(own_keys)
            agreement = len(np.unique(places[places >= 0]))
            found.append(((agreement, grid.names[own] == other.names[theirs]), own, theirs, places))
    if not found:
        raise InputError(
            f"{other.source} has no column of distinct ids. Add one, and name it with --id."
        )
    return Match(*max(found, key=lambda match: match[0])[1:])


def _with_labels(grid: Grid, other: Grid, match: Match, wanted: Sequence[str]) -> Grid:
    """Add the columns `wanted` of `other`."""
    own, theirs, places = match
    keys, own_keys = _ids(other, theirs), _ids(grid, own)
    if (places < 0).all():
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


def _also_in(batch: Grid, train: Grid, other: Grid, match: Match) -> Match | None:
    """Find the batch's rows in the training rows' file of labels, if it is for them too."""
    own = batch.find(train.names[match.own]) if batch.key is None else batch.key
    if own is None:
        return None
    places = _ids(other, match.theirs).get_indexer(_ids(batch, own))
    # Ids such as 1, 2, 3 may start anew in the batch, and then name other rows.
    if np.isin(places[places >= 0], match.places).any():
        notice(f"{batch.source} repeats ids of the training rows, so it gets no labels.")
        return None
    return Match(own, match.theirs, places) if (places >= 0).any() else None


def joined(
    grids: Sequence[Grid], files: Sequence[Grid], ids: Sequence[str], wanted: Sequence[str]
) -> list[Grid]:
    """Label each grid from its own file. A single one may serve for training rows and batch."""
    result = list(grids)
    for at, other in enumerate(files):
        other.require(wanted[0], "--label")
        matches = {at: _matches(grids[at], other, ids, wanted)}
        if len(files) == 1 < len(grids) and (
            more := _also_in(grids[1], grids[0], other, matches[0])
        ):
            matches[1] = more
        is_spare = np.ones(len(other), bool)
        for place, match in matches.items():
            result[place] = _with_labels(grids[place], other, match, wanted)
            is_spare[match.places[match.places >= 0]] = False
        if len(spare := _ids(other, matches[at].theirs)[is_spare]):
            notice(
                f"{other.source}: no row matches {counted(len(spare), 'id')}: {listing(spare, 3)}."
            )
    return result


def from_batch(sheet: Grid, batch: Grid, wanted: Sequence[str]) -> Grid:
    """Give a sheet that only names rows of the batch their features."""
    places = _matches(sheet, batch, [batch.names[batch.key or 0]], wanted).places
    if (places < 0).any():
        place = sheet.place(int((places < 0).argmax()))
        raise InputError(f"{place}: the id is not in {batch.source}. Use a sample of this batch.")
    return replace(sheet, block=batch.take(places).block)
