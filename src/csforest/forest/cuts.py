"""Find the best cut among numeric features, one feature in each lane of a vector.

Minimising Gini impurity is maximising the *purity* sum(l²)/sum(l) + sum(r²)/sum(r), where l
and r are the draws of each class that go left and right. Class by class, we find l for every
possible cut and add it to that cut's three sums. A large node gets l from a histogram, and its
possible cuts are the codes. A small node compares its rows pairwise, and its possible cuts are
its rows' own codes. Missing values (code 0) go left; a second set of sums sends them right.
"""

from typing import Any, NamedTuple

import numpy as np

from csforest.forest.histograms import count_run, place_features
from csforest.forest.lanes import LANES, clear, load, spread, store, where_above
from csforest.forest.records import MISSING, N_CODES, Binned
from csforest.forest.workspace import (
    LEFT_DRAWS,
    LEFT_SQUARES,
    N_SUMS,
    N_VECTORS,
    RIGHT_SQUARES,
    CutSpace,
    Node,
)
from csforest.runtime.jit import step


class _Search(NamedTuple):
    """The extent of one search."""

    n_runs: int  # classes in the node
    n_features: int
    n_vectors: int
    n_cuts: int
    gaps: bool  # whether any of the features can be missing


@step
def _sums_at(search: _Search, vector: int, cut: int) -> int:
    return (vector * search.n_cuts * (1 + search.gaps) + cut) * N_SUMS


@step
def _add_to_sums(sums: Any, at: int, run: int, left: Any, total: Any) -> None:
    right = total - left
    left_squares, right_squares = left * left, right * right
    if run:  # the first class starts the sums afresh
        left = left + load(sums, at + LEFT_DRAWS)
        left_squares = left_squares + load(sums, at + LEFT_SQUARES)
        right_squares = right_squares + load(sums, at + RIGHT_SQUARES)
    store(sums, at + LEFT_DRAWS, left)
    store(sums, at + LEFT_SQUARES, left_squares)
    store(sums, at + RIGHT_SQUARES, right_squares)


@step
def _add_class(
    space: CutSpace, search: _Search, at: int, run: int, left: Any, missing: Any, total: Any
) -> None:
    _add_to_sums(space.sums, at, run, left, total)
    if search.gaps:
        _add_to_sums(space.sums, at + search.n_cuts * N_SUMS, run, left - missing, total)


@step
def _sum_by_histogram(data: Binned, node: Node, space: CutSpace, search: _Search) -> None:
    by_column = place_features(data, node, space, search.n_runs, search.n_vectors)
    for run in range(search.n_runs):
        count_run(data, node, space, run, search.n_runs, search.n_features, by_column)
        total = spread(node.run_draws[run])
        for vector in range(search.n_vectors):
            first = vector * N_CODES
            left, missing = spread(0), load(space.histogram, first + MISSING)
            for cut in range(search.n_cuts):
                left = left + load(space.histogram, first + cut)
                clear(space.histogram, first + cut)
                _add_class(space, search, _sums_at(search, vector, cut), run, left, missing, total)


@step
def _copy_small_node(data: Binned, node: Node, space: CutSpace, n_rows: int, vector: int) -> None:
    for i in range(n_rows):
        row = node.rows[np.uint64(node.run_start[0] + i)]
        space.weights[i] = node.weight[row]
        for lane in range(LANES):
            feature = np.uint32(space.features[np.uint64(vector * LANES + lane)])
            space.codes[np.uint64(vector * N_CODES + i), lane] = data.by_row[row, feature]
    for i in range(n_rows):
        store(space.values, i, load(space.codes, vector * N_CODES + i))


@step
def _sum_by_pairs(data: Binned, node: Node, space: CutSpace, search: _Search) -> None:
    first, zero = node.run_start[0], spread(0)
    for vector in range(search.n_vectors):
        _copy_small_node(data, node, space, search.n_cuts, vector)
        for run in range(search.n_runs):
            start, stop = node.run_start[run] - first, node.run_start[run + 1] - first
            total, missing = spread(node.run_draws[run]), zero
            for i in range(start, stop if search.gaps else start):
                weight = spread(space.weights[i])
                missing = missing + where_above(load(space.values, i), zero, zero, weight)
            for cut in range(0, search.n_cuts, 2):  # two at a time; an odd last one twice
                other = min(cut + 1, search.n_cuts - 1)
                one, two = load(space.values, cut), load(space.values, other)
                left = more = zero
                for i in range(start, stop):
                    value, weight = load(space.values, i), spread(space.weights[np.uint64(i)])
                    left = where_above(value, one, left, left + weight)
                    more = where_above(value, two, more, more + weight)
                at = _sums_at(search, vector, cut)
                _add_class(space, search, at, run, left, missing, total)
                if other > cut:
                    _add_class(space, search, at + N_SUMS, run, more, missing, total)


@step
def _best_in_each_lane(space: CutSpace, search: _Search, vector: int, draws: float) -> None:
    best, best_cut = spread(0), spread(0)
    for cut in range(search.n_cuts * (1 + search.gaps)):
        at = _sums_at(search, vector, cut)
        left = load(space.sums, at + LEFT_DRAWS)
        right = spread(draws) - left
        squares = load(space.sums, at + LEFT_SQUARES) * right
        squares = squares + load(space.sums, at + RIGHT_SQUARES) * left
        purity = squares / (left * right)  # NaN, and so never the best, if one side is empty
        best_cut = where_above(purity, best, spread(cut), best_cut)
        best = where_above(purity, best, purity, best)
    store(space.best, vector, best)
    store(space.best, N_VECTORS + vector, best_cut)


@step
def best_cut(
    data: Binned, node: Node, space: CutSpace, n_runs: int, n_features: int, draws: float
) -> tuple[float, int, int]:
    """Return the purity, feature and test of the best cut of `space.features[:n_features]`.

    The purity is 0 if all of these features are constant in the node.
    """
    n_vectors, n_codes, gaps = (n_features + LANES - 1) // LANES, 0, False
    for at in range(n_features):
        feature = np.uint32(space.features[at])
        n_codes, gaps = max(n_codes, data.n_codes[feature]), gaps | data.has_missing[feature]
    for at in range(n_features, n_vectors * LANES):  # spare lanes repeat a feature
        space.features[at] = space.features[0]
    n_rows = node.run_start[n_runs] - node.run_start[0]
    per_cut = 4 * (n_runs + 1)  # about the cost of one cut's sums, in pairwise comparisons
    by_pairs = n_rows * (n_rows + per_cut) < n_codes * per_cut
    search = _Search(n_runs, n_features, n_vectors, n_rows if by_pairs else n_codes, gaps)
    if by_pairs:
        _sum_by_pairs(data, node, space, search)
    else:
        _sum_by_histogram(data, node, space, search)

    for vector in range(n_vectors):
        _best_in_each_lane(space, search, vector, draws)
    best, winner = np.float32(0), 0
    for at in range(n_features):  # no branch: it would be unpredictable
        purity = space.best[np.uint64(at // LANES), np.uint64(at % LANES)]
        best, winner = max(best, purity), at if purity > best else winner
    cut = int(space.best[N_VECTORS + winner // LANES, winner % LANES])
    missing_right = cut >= search.n_cuts
    cut -= search.n_cuts * missing_right
    if by_pairs:
        cut = space.codes[winner // LANES * N_CODES + cut, winner % LANES]
    return float(best), space.features[winner], cut + N_CODES * missing_right
