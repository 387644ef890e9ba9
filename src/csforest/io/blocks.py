"""Match the features that files hold as matrices: by name, and never making a sparse one dense."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy import sparse

from csforest.errors import InputError, notice
from csforest.features.annotated import in_common
from csforest.io.grid import Block, Grid
from csforest.io.sources import MAX_BYTES, check_size
from csforest.io.values.numerals import finite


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


def aligned(grids: Sequence[Grid], left_out: Sequence[str]) -> list[Grid]:
    """Give all blocks the same features; or, if some file has none, turn them all into columns."""
    blocks = [grid.block for grid in grids if grid.block]
    if len(blocks) < len(grids):
        every = [name for grid in grids for name in (grid.block or grid).names]
        if grids[2:] and grids[1].block and grids[1].block.is_open and not grids[2].block:
            grids = [*grids[:2], _with_zeros(grids[2], every)]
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
