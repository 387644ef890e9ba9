"""Find the best cut among numeric features, one feature in each lane of a vector.

Minimising Gini impurity is maximising the *purity* sum(l²)/sum(l) + sum(r²)/sum(r), where l
and r are the draws of each class that go left and right. We count l for every possible cut, and
add it to that cut's three sums; the last classes complete the sums, which then give the purity.
Two classes are counted at a time, in the low and the high bits of one number.

Which cuts are tried depends on the node; see `_Way`. Missing values (code 0) go left, and a second
set of sums sends them right.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from csforest.forest.counting import (
    CUTS,
    FINE_ROWS,
    count_band,
    count_codes,
    count_feature,
    count_pairs,
)
from csforest.forest.lanes import (
    LANES,
    clear,
    load,
    load_at,
    load_parts,
    spread,
    store,
    where_above,
)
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

_HALF, _WHOLE = 16, 31  # bits
_PER_CUT = 16  # about the cost of one cut's sums for two classes, in pairwise comparisons
_NUMBERS = np.arange(FINE_ROWS * LANES, dtype=np.uint8)


class _Way(IntEnum):
    """The cuts that a search tries."""

    CODES = 0  # all, from a histogram
    ROWS = 1  # those at a small node's own rows, which comes to the same
    COARSE = 2  # in a band, a few evenly spaced ones: enough to choose a feature
    FINE = 3  # all of that one feature's, side by side in the lanes


class _Pass(NamedTuple):
    """One or two classes' turn in a search."""

    is_first: bool
    is_last: bool
    shift: int  # the bits that the first class takes in a count
    one: float  # the draws of each class
    two: float
    draws: float  # of the node


@step
def _try_cut(sums: Any, cut: int, turn: _Pass, one: Any, two: Any, best: Any) -> tuple[Any, Any]:
    """Add two classes' draws on the left. Return each lane's best purity, and its cut."""
    at, (purest, where) = cut * N_SUMS, best
    one_right, two_right = spread(turn.one) - one, spread(turn.two) - two
    left, left_squares = one + two, one * one + two * two
    right_squares = one_right * one_right + two_right * two_right
    if not turn.is_first:
        left = left + load(sums, at + LEFT_DRAWS)
        left_squares = left_squares + load(sums, at + LEFT_SQUARES)
        right_squares = right_squares + load(sums, at + RIGHT_SQUARES)
    if turn.is_last:
        right = spread(turn.draws) - left
        # NaN, and so never the best, if one side is empty
        purity = (left_squares * right + right_squares * left) / (left * right)
        where = where_above(purity, purest, spread(cut), where)
        purest = where_above(purity, purest, purity, purest)
    else:
        store(sums, at + LEFT_DRAWS, left)
        store(sums, at + LEFT_SQUARES, left_squares)
        store(sums, at + RIGHT_SQUARES, right_squares)
    return purest, where


@step
def _try_cuts(space: CutSpace, turn: _Pass, n_cuts: int, gaps: bool, running: bool) -> None:
    """Use up the counts. With `running`, each holds all that goes left; else what its cut adds."""
    one, two, best = spread(0), spread(0), (spread(0), spread(0))
    one_missing, two_missing = load_parts(space.counts, MISSING, turn.shift)
    for cut in range(n_cuts):
        low, high = load_parts(space.counts, cut, turn.shift)
        clear(space.counts, cut)
        one, two = (low, high) if running else (one + low, two + high)
        best = _try_cut(space.sums, cut, turn, one, two, best)
        if gaps:
            own, other = one - one_missing, two - two_missing
            best = _try_cut(space.sums, N_CODES + cut, turn, own, other, best)
    store(space.best, 0, best[0])
    store(space.best, 1, best[1])


@step
def _list_rows(data: Binned, node: Node, space: CutSpace, n_rows: int, n_lanes: int) -> int:
    n_cuts = (n_rows // CUTS + 1) * CUTS
    for cut in range(n_cuts - CUTS, n_cuts):
        clear(space.codes, cut)
    rows = node.rows[node.run_start[0] :]
    if data.in_bands:
        for i in range(n_rows):
            at = rows[i] * data.by_row.shape[1] + space.features[0]
            store(space.codes, i + 1, load_at(data.by_row, at))
    else:
        for lane in range(n_lanes):
            feature = np.uint32(space.features[lane])
            for i in range(n_rows):
                space.codes[i + 1, lane] = data.by_row[rows[i], feature]
    return n_cuts


@step
def _list_coarse(data: Binned, space: CutSpace, phase: float) -> int:
    one = spread(1)
    stride = (load_at(data.highest, space.features[0]) - one) / spread(CUTS - 1)
    for cut in range(1, CUTS):
        store(space.codes, cut, one + stride * spread(cut - 1 + phase))
    return CUTS


@step
def _list_fine(space: CutSpace, n_codes: int) -> int:
    """Wide rows have few enough codes for all to fit; if not, they are spaced evenly."""
    stride = spread(max((n_codes - 2) / ((FINE_ROWS - 1) * LANES), 1))
    for cut in range(1, FINE_ROWS):
        store(space.codes, cut, spread(1) + stride * load_at(_NUMBERS, (cut - 1) * LANES))
    return FINE_ROWS


@step
def _choose_way(data: Binned, node: Node, n_rows: int, n_runs: int, n_codes: int) -> _Way:
    if data.in_bands:
        return _Way.COARSE if is_coarse(data, node, n_runs) else _Way.ROWS
    per_cut = _PER_CUT * ((n_runs + 1) // 2)
    is_small = n_rows * (n_rows + per_cut) < n_codes * per_cut and n_rows < N_CODES
    return _Way.ROWS if is_small else _Way.CODES


@step
def is_coarse(data: Binned, node: Node, n_runs: int) -> bool:
    """Say whether `best_cut` may leave out cuts, when it is given several features."""
    return data.in_bands and bool(node.run_start[n_runs] - node.run_start[0] >= CUTS)


@step
def _winner(data: Binned, space: CutSpace, n_lanes: int, way: _Way) -> tuple[float, int, int]:
    best, winner = np.float32(0), 0
    for lane in range(n_lanes):  # no branch: it would be unpredictable
        purity = space.best[0, lane] * (not data.is_category[np.uint32(space.features[lane])])
        best, winner = max(best, purity), lane if purity > best else winner
    missing_right, cut = divmod(np.uint32(space.best[1, winner]), np.uint32(N_CODES))
    code = int(cut) if way == _Way.CODES else int(space.codes[cut, winner])
    return float(best), space.features[winner], code + N_CODES * int(missing_right)


@step
def best_cut(
    data: Binned, node: Node, space: CutSpace, n_runs: int, n_lanes: int, draws: float, phase: float
) -> tuple[float, int, int]:
    """Return the purity, feature and test of the best cut of `space.features[:n_lanes]`.

    The purity is 0 if no cut divides the node. Categorical features are passed over. In bands,
    `phase` is how far into its stretch of codes each coarse cut lies, between 0 and 1; a single
    feature is cut finely.
    """
    n_cuts, gaps, n_rows = 0, False, node.run_start[n_runs] - node.run_start[0]
    for lane in range(n_lanes):
        feature = np.uint32(space.features[lane])
        n_cuts, gaps = max(n_cuts, data.highest[feature] + 1), gaps | data.has_missing[feature]
    for lane in range(n_lanes, LANES):  # spare lanes repeat a feature
        space.features[lane] = space.features[0]
    way = _choose_way(data, node, n_rows, n_runs, n_cuts)
    clear(space.codes, MISSING)  # any list of cuts starts with the one that counts gaps
    if way == _Way.ROWS:
        n_cuts = _list_rows(data, node, space, n_rows, n_lanes)
    elif way == _Way.COARSE and n_lanes > 1:
        n_cuts = _list_coarse(data, space, phase)
    elif way == _Way.COARSE:
        way, n_cuts, n_lanes = _Way.FINE, _list_fine(space, n_cuts), LANES

    start = 0
    while start < n_runs:
        one, two = node.run_draws[start], node.run_draws[min(start + 1, n_runs - 1)]
        both = start + 1 < n_runs and max(one, two) < 1 << _HALF
        end = start + 1 + both
        for run in range(start, end):
            shift = _HALF * (run - start)
            if way == _Way.ROWS:
                count_pairs(node, space, run, shift, n_cuts)
            elif way == _Way.COARSE:
                count_band(data, node, space, run, shift)
            elif way == _Way.FINE:
                count_feature(data, node, space, run, shift)
            else:
                count_codes(data, node, space, run, shift, n_lanes)
        turn = _Pass(start == 0, end == n_runs, _HALF if both else _WHOLE, one, two * both, draws)
        _try_cuts(space, turn, n_cuts, gaps, way != _Way.CODES)
        start = end
    for lane in range(0 if data.in_bands else n_lanes):
        is_constant = space.best[0, lane] == 0
        node.constant_until[np.uint32(space.features[lane])] = node.run_start[n_runs] * is_constant
    return _winner(data, space, n_lanes, way)
