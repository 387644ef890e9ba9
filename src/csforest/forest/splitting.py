"""Split one node: count its classes, search random features, divide its rows."""

import numpy as np
from numpy.typing import NDArray

from csforest.forest.bags import draw_picks
from csforest.forest.categories import best_division
from csforest.forest.cuts import best_cut
from csforest.forest.histograms import reads_by_column
from csforest.forest.records import MISSING, N_CODES, N_CUT_TESTS, Binned, Rules
from csforest.forest.workspace import Node, Workspace
from csforest.runtime.jit import step

NO_SPLIT = -1


@step
def goes_right(tests: NDArray[np.uint8], test: int, code: int) -> int:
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


@step
def find_split(
    data: Binned, rules: Rules, space: Workspace, n_runs: int, draws: float
) -> tuple[int, int]:
    """Return the feature and test of the best split among random candidates.

    The feature is NO_SPLIT if all candidates are constant in the node. The test N_CUT_TESTS
    stands for the set of categories in `space.categories.test`.
    """
    best, best_feature, best_test, n_lanes = 0.0, NO_SPLIT, 0, 0
    n_candidates = min(rules.n_candidates, len(space.features))
    draw_picks(space.state, len(space.features), n_candidates, space.picks)
    for i in range(n_candidates):
        pick = space.picks[i]
        feature = int(space.features[pick])
        space.features[pick], space.features[i] = space.features[i], feature
        if data.is_category[np.uint32(feature)]:
            purity = best_division(
                data, space.node, space.categories, n_runs, feature, draws, rules.batch_label, best
            )
            if purity > best:
                best, best_feature, best_test = purity, feature, N_CUT_TESTS
        else:
            space.cuts.features[n_lanes] = feature
            n_lanes += 1
        if n_lanes == len(space.cuts.features) or (n_lanes > 0 and i == n_candidates - 1):
            purity, winner, test = best_cut(data, space.node, space.cuts, n_runs, n_lanes, draws)
            if purity > best:
                best, best_feature, best_test = purity, winner, test
            n_lanes = 0
    return best_feature, best_test


@step
def _centre(codes: NDArray[np.uint8], n_left: int, n_rows: int, test: int) -> int:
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
    data: Binned,
    space: Workspace,
    tests: NDArray[np.uint8],
    feature: int,
    test: int,
    start: int,
    stop: int,
) -> tuple[int, int]:
    """Move the rows that go left to the front, keeping their order.

    Returns where the right side starts, and the test to record.
    """
    rows, n_rows = space.node.rows, stop - start
    if reads_by_column(data, n_rows):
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
