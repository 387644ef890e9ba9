"""Match the rows and the features of files that belong together, by their ids and names."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from csforest.data.names import in_common, renamed
from csforest.diagnostics.columns import FEATURES
from csforest.errors import InputError, listing
from csforest.findings import notice
from csforest.io.grid import ROW_NUMBERS, Block, Grid, Reading
from csforest.io.sources import MAX_BYTES, check_size
from csforest.io.values.cells import Cells
from csforest.io.values.numerals import finite
from csforest.io.values.parsing import read_as
from csforest.runtime.arrays import Indices
from csforest.runtime.text import counted, folded

_MOST_TRIED = 5  # columns of each file
_NO_FRACTION = re.compile(r"(?<=\d)\.0$")
_SIGNS = re.compile(r"[-._ ]")  # R turns them all to dots
_BEFORE_DIGITS = re.compile(r"^x?0*(?=\d)")  # R adds an X, and a spreadsheet drops the zeros


def selected(block: Block, names: Sequence[str]) -> Block:
    """Return the features `names`. Those that an open block lacks are zero."""
    if list(names) == block.names:
        return block
    places, matrix = pd.Index(block.names).get_indexer(names), block.matrix
    if (places < 0).any():
        matrix = sparse.hstack([matrix, sparse.csr_array((matrix.shape[0], 1))], format="csr")
    return block._replace(names=list(names), matrix=matrix[:, places % matrix.shape[1]])


def as_columns(grid: Grid, also: Sequence[str] = ()) -> Grid:
    """Turn a grid's block into ordinary columns. An open one gets the numbered names of `also`."""
    if not (block := grid.block):
        return grid
    if block.is_open:
        block = selected(block, list(dict.fromkeys([*block.names, *filter(str.isdecimal, also)])))
    check_size(8 * len(grid) * len(block.names), MAX_BYTES, grid.source)
    matrix = block.matrix.toarray() if sparse.issparse(block.matrix) else block.matrix
    columns = [pa.array(column, from_pandas=True) for column in np.ascontiguousarray(matrix.T)]
    names, aside = [*grid.names, *block.names], len(grid.names)
    return replace(grid, names=names, columns=[*grid.columns, *columns], block=None, n_aside=aside)


def _with_zeros(sheet: Grid, names: Sequence[str]) -> Grid:
    """Add the numbered features that a sample of an open block never used."""
    absent = sorted(set(filter(str.isdecimal, names)) - set(sheet.names))
    zeros = [pa.array(np.zeros(len(sheet)))] * len(absent)
    return replace(sheet, names=[*sheet.names, *absent], columns=[*sheet.columns, *zeros])


def _checked(grid: Grid, names: Sequence[str]) -> Grid:
    assert grid.block
    block = selected(grid.block, names)
    if sparse.issparse(matrix := block.matrix):
        matrix.data = finite(matrix.data, grid.source)
    else:
        matrix = finite(matrix, grid.source)
    return replace(grid, block=block._replace(matrix=matrix))


def _named_like(grid: Grid, train: Grid) -> Grid:
    if not (block := grid.block) or block.is_open:
        return grid
    theirs = (train.block.names, train.block.aliases or {}) if train.block else (train.names, {})
    names, note = renamed(block.names, block.aliases or {}, *theirs)
    if note:
        notice(note, FEATURES)
    return replace(grid, block=block._replace(names=names, aliases=None)) if note else grid


def aligned(grids: Sequence[Grid], left_out: Sequence[str]) -> list[Grid]:
    """Give all blocks the same features; or, if some file has none, turn them all into columns."""
    grids = [grids[0], *(_named_like(grid, grids[0]) for grid in grids[1:])]
    blocks = [grid.block for grid in grids if grid.block]
    if len(blocks) < len(grids):
        every = [name for grid in grids for name in (grid.block or grid).names]
        if grids[2:] and grids[1].block and grids[1].block.is_open:
            grids = [*grids[:2], *(g if g.block else _with_zeros(g, every) for g in grids[2:])]
        return [as_columns(grid, every) for grid in grids]
    names = blocks[0].names
    if all(block.is_open for block in blocks):
        names = sorted({name for block in blocks for name in block.names}, key=int)
    else:
        for grid, block in zip(grids[1:2], blocks[1:], strict=False):
            names, overlap = in_common(names, block.names, grids[0].source, grid.source)
            notice(overlap)
        for grid, block in zip(grids[2:], blocks[2:], strict=True):
            names = in_common(names, block.names, grids[0].source, grid.source)[0]
    unwanted = set(left_out)
    if not (names := [name for name in names if name not in unwanted]):
        raise InputError(f"{grids[0].source} has no feature. Give a file with at least one.")
    return [_checked(grid, names) for grid in grids]


class Match(NamedTuple):
    """How the rows of a grid are found in another."""

    own: int  # the column of ids in each
    theirs: int
    places: Indices  # for each row; -1 if it is not found


def _ids(grid: Grid, at: int) -> pd.Index:
    cells = Cells(grid, at, Reading())
    return pd.Index(cells.words.take(cells.codes).to_pylist(), dtype=object)


def _loosely(name: str) -> str:
    """Return what is left of an id that spreadsheets, R or a float column have respelt."""
    name = _SIGNS.sub("-", _NO_FRACTION.sub("", folded(name)))
    return _BEFORE_DIGITS.sub("", name)


def _places_among(keys: pd.Index, own: pd.Index) -> Indices:
    """Find ids among distinct `keys`. Another spelling counts, if it can mean only one of them."""
    places = keys.get_indexer(own)
    if (places >= 0).all():
        return places
    theirs, ours = (ids.unique().to_series().map(_loosely) for ids in (keys, own))
    theirs = theirs[~theirs.duplicated(keep=False)]
    ours = ours[~ours.duplicated(keep=False)]
    meant = ours.map(dict(zip(theirs, theirs.index, strict=True)))
    return np.where(places >= 0, places, keys.get_indexer(meant.reindex(own)))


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
    found: list[tuple[tuple[int, bool], int, int, Indices]] = []
    for theirs in _candidates(other, grid, ids, wanted):
        keys = _ids(other, theirs)
        if keys.has_duplicates and not found and len(keys.unique()) > len(keys) / 2:
            twice = keys[keys.duplicated()][0]
            raise InputError(f"{other.source} has the id {twice!r} twice. Keep one of its rows.")
        for own in _candidates(grid, other, ids, wanted) if keys.is_unique else ():
            own_keys = _ids(grid, own)
            # A column of codes may hold only valid ids, but few of them.
            places = _places_among(keys, own_keys)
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
    if (respelt := np.flatnonzero((places >= 0) & (keys[places] != own_keys))).size:
        notice(
            f"{grid.source} and {other.source} spell {counted(len(respelt), 'id')} differently: "
            f"{own_keys[respelt[0]]!r} is taken for {keys[places[respelt[0]]]!r}."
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
    places = _places_among(_ids(other, match.theirs), _ids(batch, own))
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


def _numbered_rows(sheet: Grid, batch: Grid) -> Indices | None:
    """Return the rows that a sheet's numbers give, if they have its ids, which may repeat."""
    own = sheet.find(batch.names[batch.key or 0])
    for at in map(sheet.find, ROW_NUMBERS[::-1]):
        if at is not None and own is not None:
            rows = np.asarray(pd.to_numeric(_ids(sheet, at), errors="coerce")) - 1
            if np.isin(rows, np.arange(len(batch))).all():
                rows = rows.astype(np.intp)
                return rows if _ids(batch, batch.key or 0)[rows].equals(_ids(sheet, own)) else None
    return None


def from_batch(sheet: Grid, batch: Grid, wanted: Sequence[str]) -> Grid:
    """Give a sheet that only names rows of the batch their features."""
    if (places := _numbered_rows(sheet, batch)) is None:
        places = _matches(sheet, batch, [batch.names[batch.key or 0]], wanted).places
    if (places < 0).any():
        place = sheet.place(int((places < 0).argmax()))
        raise InputError(f"{place}: the id is not in {batch.source}. Use a sample of this batch.")
    return replace(sheet, block=batch.take(places).block)


def with_block(
    sheet: Grid, train: Grid, batch: Grid, wanted: Sequence[str], reading: Reading
) -> Grid:
    """Give a sheet its matrix: from its own columns if it has them, or else from the batch."""
    assert batch.block
    places = {name: at for at, name in enumerate(sheet.names)}
    # A sheet from an earlier batch may name its genes in yet another way.
    theirs = (train.block.names, train.block.aliases or {}) if train.block else ([], {})
    known, as_trained = {*theirs[0], *batch.block.names}, renamed(sheet.names, {}, *theirs).names
    names = [name for name, own in zip(sheet.names, as_trained, strict=True) if {name, own} & known]
    if len(names) < len(sheet.names) / 2:
        return from_batch(sheet, batch, wanted)
    values = [read_as(Cells(sheet, places.pop(name), reading), "number") for name in names]
    matrix = np.array([pd.Series(own).to_numpy(float, na_value=np.nan) for own in values]).T
    matrix = matrix.astype(np.result_type(batch.block.matrix.dtype, np.float32))
    # A column that has a training name was matched when the sheet was written.
    trained = set(theirs[0])
    aliases = {
        way: {name: alias for name, alias in to.items() if name not in trained}
        for way, to in (batch.block.aliases or {}).items()
    }
    block = Block(names, matrix, aliases=aliases)
    return replace(
        sheet,
        names=list(places),
        columns=[sheet.columns[at] for at in places.values()],
        block=block,
    )
