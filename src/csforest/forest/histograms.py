"""Count one class's draws by feature and code. Most of a tree's time is spent here.

The work is bound by memory: one pass over the rows serves up to 32 features, a node reads
whichever copy of the codes costs it fewer cache lines, and rows are asked for ahead of their turn.
"""

from typing import Any

import numpy as np

from csforest.forest.lanes import CACHE_LINE, LANES, prefetch
from csforest.forest.records import N_CODES, Binned
from csforest.forest.workspace import CutSpace, Node
from csforest.runtime.jit import step

_BY_COLUMN_SHARE = 1 / 6  # of all rows
_ROWS_AHEAD = 4
_PREFETCH_FROM_ROWS = 48  # a smaller node's rows are still in the cache from its parent
_PREFETCH_UP_TO_FEATURES = 2048  # of a longer row, the candidates touch only a small part


@step
def reads_by_column(data: Binned, n_rows: int) -> bool:
    """Say which copy of the codes is cheaper to read for a node of `n_rows` rows."""
    return n_rows > len(data.by_row) * _BY_COLUMN_SHARE


@step
def place_features(data: Binned, node: Node, space: CutSpace, n_runs: int, n_vectors: int) -> bool:
    """Set where each candidate starts in the flat codes; return whether those are by column."""
    n_rows = node.run_start[n_runs] - node.run_start[0]
    by_column = reads_by_column(data, n_rows)
    if data.by_row.shape[1] <= _PREFETCH_UP_TO_FEATURES:  # a row that is asked for ahead is cheap
        by_column = 2 * n_rows > len(data.by_row)
    for at in range(n_vectors * LANES):
        space.offsets[at] = space.features[at] * (len(data.by_row) if by_column else 1)
    return by_column


@step
def _prefetch_row(data: Binned, row: int) -> None:
    width = data.by_row.shape[1]
    at, last = row * width, (row + 1) * width - 1
    while at + 3 * CACHE_LINE < last:
        for line in range(4):
            prefetch(data.by_row, at + line * CACHE_LINE)
        at += 4 * CACHE_LINE
    while at < last:
        prefetch(data.by_row, at)
        at += CACHE_LINE
    prefetch(data.by_row, last)


@step
def _count_four(space: CutSpace, codes: Any, start: int, weight: int, at: int) -> None:
    """Add a row to four candidates' counts. The reads come first, so none waits for a write."""
    a, b = codes[start + space.offsets[at]], codes[start + space.offsets[at + 1]]
    c, d = codes[start + space.offsets[at + 2]], codes[start + space.offsets[at + 3]]
    cell = at // LANES * N_CODES * LANES + at % LANES
    space.cells[np.uint64(a * LANES + cell)] += weight
    space.cells[np.uint64(b * LANES + cell + 1)] += weight
    space.cells[np.uint64(c * LANES + cell + 2)] += weight
    space.cells[np.uint64(d * LANES + cell + 3)] += weight


@step
def _count_row(
    space: CutSpace, codes: Any, start: int, weight: int, at: int, n_features: int
) -> None:
    """Add a row to the histogram of the vector that begins with candidate `at`."""
    _count_four(space, codes, start, weight, at)
    if n_features > at + 4:
        _count_four(space, codes, start, weight, at + 4)
    if n_features > at + 8:
        _count_four(space, codes, start, weight, at + 8)
    if n_features > at + 12:
        _count_four(space, codes, start, weight, at + 12)


@step
def count_run(
    data: Binned,
    node: Node,
    space: CutSpace,
    run: int,
    n_runs: int,
    n_features: int,
    by_column: bool,
) -> None:
    """Add the rows of one run to `space.histogram`."""
    width, end = data.by_row.shape[1], node.run_start[n_runs]
    codes: Any = data.by_column.flat if by_column else data.by_row.flat
    row_stride = np.uint64(1 if by_column else width)
    look_ahead = not by_column and end - node.run_start[0] > _PREFETCH_FROM_ROWS
    look_ahead &= CACHE_LINE < width <= _PREFETCH_UP_TO_FEATURES
    row = node.rows[node.run_start[run]]
    for i in range(node.run_start[run], node.run_start[run + 1]):
        weight, start = node.weight[row], row * row_stride
        row = node.rows[np.uint64(i + 1)]
        if look_ahead:
            _prefetch_row(data, node.rows[np.uint64(min(i + _ROWS_AHEAD, end - 1))])
        _count_row(space, codes, start, weight, 0, n_features)
        if n_features > LANES:
            _count_row(space, codes, start, weight, LANES, n_features)
