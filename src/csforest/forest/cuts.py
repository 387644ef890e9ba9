"""Find the best cut among numeric features, one feature in each lane.

Minimising Gini impurity is maximising the *purity* sum(l²)/sum(l) + sum(r²)/sum(r), where l
and r are the draws of each class that go left and right. Class by class, we find l for every
possible cut and add it to that cut's three sums. A large node gets l from a histogram, and its
possible cuts are the codes. A small node compares its rows pairwise, and its possible cuts are
its rows' own codes. Missing values (code 0) go left; a second set of sums sends them right.
"""

from typing import Any

import numpy as np

from csforest.forest.lanes import CACHE_LINE, LANES, load, prefetch, spread, store, where_above
from csforest.forest.records import MISSING, N_CODES, Binned
from csforest.forest.workspace import (
    LEFT_DRAWS,
    LEFT_SQUARES,
    N_SUMS,
    RIGHT_SQUARES,
    CutSpace,
    Node,
)
from csforest.runtime.jit import step

# From this share of all rows up, a node reads fewer cache lines by column than by row.
_BY_COLUMN_SHARE = 1 / 10
# Reading by row mostly waits for memory, so rows are asked for ahead of their turn. That is
# not worth it for small nodes, whose rows their parent has just read, nor for very long rows.
_ROWS_AHEAD, _PREFETCH_FROM_ROWS, _PREFETCH_UP_TO_FEATURES = 8, 64, 2048


@step
def _add_class(sums: Any, cut: int, left: Any, total: Any) -> None:
    at, right = cut * N_SUMS, total - left
    store(sums, at + LEFT_DRAWS, load(sums, at + LEFT_DRAWS) + left)
    store(sums, at + LEFT_SQUARES, load(sums, at + LEFT_SQUARES) + left * left)
    store(sums, at + RIGHT_SQUARES, load(sums, at + RIGHT_SQUARES) + right * right)


@step
def reads_by_column(data: Binned, n_rows: int) -> bool:
    """Say which copy of the codes is cheaper to read for a node of `n_rows` rows."""
    return n_rows > len(data.by_row) * _BY_COLUMN_SHARE


@step
def _prefetch_row(data: Binned, row: int) -> None:
    width = data.by_row.shape[1]
    for at in range(0, width + CACHE_LINE - 1, CACHE_LINE):
        prefetch(data.by_row, row * width + min(at, width - 1))


@step
def _four_codes(codes: Any, start: int, offsets: Any, lane: int) -> tuple[int, int, int, int]:
    return (
        codes[start + offsets[lane]],
        codes[start + offsets[lane + 1]],
        codes[start + offsets[lane + 2]],
        codes[start + offsets[lane + 3]],
    )


@step
def _count_four(cells: Any, codes: tuple[int, int, int, int], lane: int, weight: float) -> None:
    cells[np.uint64(codes[0] * LANES + lane)] += weight
    cells[np.uint64(codes[1] * LANES + lane + 1)] += weight
    cells[np.uint64(codes[2] * LANES + lane + 2)] += weight
    cells[np.uint64(codes[3] * LANES + lane + 3)] += weight


@step
def _count_row(space: CutSpace, codes: Any, start: int, n_lanes: int, weight: float) -> None:
    """Add one row to the histogram. All reads come first, so that none waits for a write."""
    a, b = _four_codes(codes, start, space.offsets, 0), _four_codes(codes, start, space.offsets, 4)
    c, d = _four_codes(codes, start, space.offsets, 8), _four_codes(codes, start, space.offsets, 12)
    _count_four(space.cells, a, 0, weight)
    if n_lanes > 4:
        _count_four(space.cells, b, 4, weight)
    if n_lanes > 8:
        _count_four(space.cells, c, 8, weight)
    if n_lanes > 12:
        _count_four(space.cells, d, 12, weight)


@step
def _sum_by_histogram(
    data: Binned, node: Node, space: CutSpace, n_runs: int, n_lanes: int, n_cuts: int, gaps: bool
) -> None:
    n_rows, n_features = data.by_row.shape
    first, end = node.run_start[0], node.run_start[n_runs]
    by_column = reads_by_column(data, end - first)
    codes: Any = data.by_column.flat if by_column else data.by_row.flat
    row_stride = np.uint64(1 if by_column else n_features)
    for lane in range(LANES):
        space.offsets[lane] = space.features[lane] * (n_rows if by_column else 1)
    look_ahead = not by_column and end - first > _PREFETCH_FROM_ROWS
    look_ahead &= n_features <= _PREFETCH_UP_TO_FEATURES and n_lanes == LANES
    row = node.rows[first]
    for run in range(n_runs):
        for i in range(node.run_start[run], node.run_start[run + 1]):
            weight, start = node.weight[row], row * row_stride
            row = node.rows[np.uint64(i + 1)]
            if look_ahead:
                _prefetch_row(data, node.rows[np.uint64(min(i + _ROWS_AHEAD, end - 1))])
            _count_row(space, codes, start, n_lanes, weight)
        total, left = spread(node.run_draws[run]), spread(0)
        missing = load(space.histogram, MISSING)
        for cut in range(n_cuts):
            left = left + load(space.histogram, cut)
            store(space.histogram, cut, spread(0))
            _add_class(space.sums, cut, left, total)
            if gaps:
                _add_class(space.sums, n_cuts + cut, left - missing, total)


@step
def _sum_by_pairs(
    data: Binned, node: Node, space: CutSpace, n_runs: int, n_cuts: int, gaps: bool
) -> None:
    first = node.run_start[0]
    for i in range(n_cuts):
        row = node.rows[np.uint64(first + i)]
        for lane in range(LANES):
            space.codes[i, lane] = data.by_row[row, np.uint32(space.features[lane])]
    for i in range(n_cuts):
        store(space.values, i, load(space.codes, i))
    zero = spread(0)
    for run in range(n_runs):
        start, stop = node.run_start[run] - first, node.run_start[run + 1] - first
        total, missing = spread(node.run_draws[run]), zero
        if gaps:
            for i in range(start, stop):
                weight = spread(node.weight[node.rows[first + i]])
                missing = missing + where_above(load(space.values, i), zero, zero, weight)
        for cut in range(n_cuts):
            threshold, left = load(space.values, cut), zero
            for i in range(start, stop):
                weight = spread(node.weight[node.rows[np.uint64(first + i)]])
                left = where_above(load(space.values, i), threshold, left, left + weight)
            _add_class(space.sums, cut, left, total)
            if gaps:
                _add_class(space.sums, n_cuts + cut, left - missing, total)


@step
def _best_in_each_lane(space: CutSpace, n_cuts: int, draws: float) -> None:
    zero, best, best_cut = spread(0), spread(0), spread(0)
    for cut in range(n_cuts):
        at = cut * N_SUMS
        left = load(space.sums, at + LEFT_DRAWS)
        right = spread(draws) - left
        squares = load(space.sums, at + LEFT_SQUARES) * right
        squares = squares + load(space.sums, at + RIGHT_SQUARES) * left
        purity = squares / (left * right)  # NaN, and so never the best, if one side is empty
        best_cut = where_above(purity, best, spread(cut), best_cut)
        best = where_above(purity, best, purity, best)
        for kind in range(N_SUMS):
            store(space.sums, at + kind, zero)
    store(space.best, 0, best)
    store(space.best, 1, best_cut)


@step
def best_cut(
    data: Binned, node: Node, space: CutSpace, n_runs: int, n_lanes: int, draws: float
) -> tuple[float, int, int]:
    """Return the purity, feature and test of the best cut of `space.features[:n_lanes]`.

    The purity is 0 if all of these features are constant in the node.
    """
    for lane in range(n_lanes, LANES):  # lanes go in fours, so spare ones repeat a feature
        space.features[lane] = space.features[0]
    n_codes, gaps = 0, False
    for lane in range(n_lanes):
        n_codes = max(n_codes, data.n_codes[space.features[lane]])
        gaps |= data.has_missing[space.features[lane]]
    n_rows = node.run_start[n_runs] - node.run_start[0]
    per_cut = 4 * (n_runs + 1)  # about the cost of one cut's sums, in pairwise comparisons
    by_pairs = n_rows * (n_rows + per_cut) < n_codes * per_cut
    n_cuts = n_rows if by_pairs else n_codes
    if by_pairs:
        _sum_by_pairs(data, node, space, n_runs, n_cuts, gaps)
    else:
        _sum_by_histogram(data, node, space, n_runs, n_lanes, n_cuts, gaps)
    _best_in_each_lane(space, 2 * n_cuts if gaps else n_cuts, draws)

    winner = 0
    for lane in range(n_lanes):
        if space.best[0, lane] > space.best[0, winner]:
            winner = lane
    cut = int(space.best[1, winner])
    missing_right = cut >= n_cuts
    cut -= n_cuts * missing_right
    if by_pairs:
        cut = int(space.values[cut, winner])
    return space.best[0, winner], space.features[winner], cut + N_CODES * missing_right
