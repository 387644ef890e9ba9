"""Split one node: count its classes, search random features, divide its rows."""

from typing import NamedTuple

import numpy as np

from csforest.forest.bags import draw_picks
from csforest.forest.categories import best_division
from csforest.forest.counting import CUTS
from csforest.forest.cuts import best_cut, is_coarse
from csforest.forest.lanes import LANES
from csforest.forest.records import MISSING, N_CODES, N_CUT_TESTS, Binned, Rules
from csforest.forest.workspace import Node, Workspace
from csforest.runtime.arrays import Bytes
from csforest.runtime.jit import step

NO_SPLIT = -1
_PHASES = 64
_SWEEPS = 4  # of coarse cuts, evenly shifted, meet every one of 48 codes
_BY_COLUMN_SHARE = 1 / 6  # of all rows; a larger node finds its codes in fewer cache lines there


@step
def goes_right(tests: Bytes, test: int, code: int) -> int:
    """Return 1 if `code` is in the set numbered `test`, else 0."""
    return int(tests[np.uint32(test), code >> 3] >> (code & 7)) & 1


@step
def count_classes(data: Binned, node: Node, start: int, stop: int) -> tuple[int, float]:
    """Find the runs of `node.rows[start:stop]`; return their number and the total of draws."""
    n_runs, draws, i = 0, 0.0, start
    while i < stop:
        label, run_draws = data.labels[node.rows[i]], 0
        node.run_start[n_runs] = i
        while i < stop and data.labels[node.rows[np.uint64(i)]] == label:
            run_draws += int(node.weight[node.rows[np.uint64(i)]])
            i += 1
        node.run_label[n_runs] = label
        node.run_draws[n_runs] = run_draws
        n_runs, draws = n_runs + 1, draws + run_draws
    node.run_start[n_runs] = stop
    return n_runs, draws


class _Bands(NamedTuple):
    """A node's candidates. Unless the rows are in bands, each feature is a band of its own."""

    n_tried: int
    length: int
    turn: int  # where the first band starts
    phase: float  # for `best_cut`


@step
def _draw_bands(data: Binned, rules: Rules, space: Workspace) -> _Bands:
    """Turn the circle at random, cut it into bands, and shuffle some to the front of `features`."""
    n_features = len(space.features)
    n_candidates = min(rules.n_candidates, n_features)
    bands = _Bands(n_candidates, 1, 0, 0.0)
    if data.in_bands:
        n_tried = max(-(-n_candidates // LANES), min(n_candidates, 2))
        draw_picks(space.state, n_features * _PHASES, 1, space.picks)
        turn, phase = divmod(space.picks[0], _PHASES)
        bands = _Bands(n_tried, -(-n_candidates // n_tried), turn, (phase + 0.5) / _PHASES)
    n_bands = max(n_features // bands.length, bands.n_tried)
    draw_picks(space.state, n_bands, bands.n_tried, space.picks)
    for i in range(bands.n_tried):
        pick = space.picks[i]
        space.features[pick], space.features[i] = space.features[i], space.features[pick]
    return bands


@step
def find_split(
    data: Binned, rules: Rules, space: Workspace, n_runs: int, draws: float
) -> tuple[int, int]:
    """Return the feature and test of the best split among random candidates.

    The feature is NO_SPLIT if all candidates are constant in the node. The test N_CUT_TESTS
    stands for the set of categories in `space.categories.test`.
    """
    best, best_feature, best_test, n_lanes = 0.0, NO_SPLIT, 0, 0
    n_features, node, stop = len(space.features), space.node, space.node.run_start[n_runs]
    bands = _draw_bands(data, rules, space)
    coarse, i, sweep = is_coarse(data, node, n_runs), 0, 0
    while i <= bands.n_tried:  # one loop, since each call of `best_cut` is compiled anew
        first, length = best_feature, 1  # the last turn places the best feature's cut
        if i < bands.n_tried:
            first, length = space.features[i] * bands.length + bands.turn, bands.length
            first -= n_features * (first >= n_features)
        elif coarse and best == 0 and sweep < _SWEEPS - 1:  # the node may lie between the cuts
            i, sweep = 0, sweep + 1
            continue
        elif not coarse or best == 0 or best_test == N_CUT_TESTS or data.highest[first] <= CUTS:
            break
        for feature in range(first, first + length):
            if not data.in_bands and node.constant_until[np.uint32(feature)] >= stop:
                continue
            is_category = data.is_category[np.uint32(feature)]
            if is_category:
                purity = best_division(
                    data, node, space.categories, n_runs, feature, draws, rules.batch_label, best
                )
                if purity > best:
                    best, best_feature, best_test = purity, feature, N_CUT_TESTS
            space.cuts.features[np.uint64(n_lanes)] = feature
            n_lanes += data.in_bands or not is_category
        if n_lanes and (data.in_bands or n_lanes == LANES or i == bands.n_tried - 1):
            phase = bands.phase + sweep / _SWEEPS
            phase -= phase >= 1
            purity, winner, test = best_cut(data, node, space.cuts, n_runs, n_lanes, draws, phase)
            if purity > best:
                best, best_feature, best_test = purity, winner, test
            n_lanes = 0
        i += 1
    return best_feature, best_test


@step
def _centre(codes: Bytes, n_left: int, n_rows: int, test: int) -> int:
    """Move a cut to the middle of the gap between its sides.

    If the node has no missing value, missing values will go to the larger side.
    """
    cut = np.uint8(test % N_CODES)
    lowest = below = above = np.uint8(255)
    for i in range(n_rows):  # a code on the wrong side wraps round to a large distance
        lowest = min(lowest, codes[i])
        below = min(below, np.uint8(cut - codes[i]))
        above = min(above, np.uint8(codes[i] - cut - 1))
    top_left, bottom_right = np.int64(cut) - below, np.int64(cut) + above + 1
    if top_left == MISSING or bottom_right >= N_CODES:  # missing values against all others
        return test
    missing_right = test >= N_CODES if lowest == MISSING else 2 * n_left < n_rows
    return int((top_left + bottom_right - 1) // 2 + N_CODES * missing_right)


@step
def partition(
    data: Binned, space: Workspace, tests: Bytes, feature: int, test: int, start: int, stop: int
) -> tuple[int, int]:
    """Move the rows that go left to the front, keeping their order.

    Returns where the right side starts, and the test to record.
    """
    rows, n_rows = space.node.rows, stop - start
    if not data.in_bands and n_rows > len(data.by_row) * _BY_COLUMN_SHARE:
        for i in range(n_rows):
            space.codes[i] = data.by_column[np.uint32(feature), rows[np.uint64(start + i)]]
    else:
        for i in range(n_rows):
            space.codes[i] = data.by_row[rows[np.uint64(start + i)], np.uint32(feature)]
    middle, n_right = start, 0
    for i in range(n_rows):
        right = goes_right(tests, test, space.codes[i])
        rows[np.uint64(middle)] = space.spare[np.uint64(n_right)] = rows[np.uint64(start + i)]
        middle, n_right = middle + 1 - right, n_right + right
    for i in range(n_right):
        rows[np.uint64(middle + i)] = space.spare[i]
    if test < N_CUT_TESTS:
        test = _centre(space.codes, middle - start, n_rows, test)
    return middle, test
