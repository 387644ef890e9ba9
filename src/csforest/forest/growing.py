"""Grow trees, depth first, and join them into a forest."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.forest.bags import Bags, draw_bag
from csforest.forest.records import (
    FEATURE,
    LABEL_SHIFT,
    LEFT,
    MAX_SCORE,
    MORE,
    N_CUT_TESTS,
    RIGHT,
    TEST,
    TEST_BYTES,
    Binned,
    Forest,
    Rules,
    cut_tests,
)
from csforest.forest.splitting import NO_SPLIT, count_classes, find_split, partition
from csforest.forest.workspace import Node, Workspace, new_workspace
from csforest.runtime.arrays import Keys
from csforest.runtime.jit import borrowed, kernel, step
from csforest.runtime.parallel import Workers, pieces_of

_NODES, _TESTS, _ENTRIES = range(3)  # positions in the count of what a forest has used
_CUT_TESTS = cut_tests()
_WORK_PER_PIECE = 8_000_000  # draws times candidates: roughly a tenth of a second


class TreeParameters(NamedTuple):
    """Everything that determines a forest."""

    data: Binned
    rules: Rules
    bags: Bags
    seeds: Keys  # (n_trees,): for the choice of candidate features


@step
def _add_leaf(
    rules: Rules, node: Node, n_runs: int, draws: float, out: Forest, used: NDArray[np.int64]
) -> int:
    first = end = int(used[_ENTRIES])
    for run in range(n_runs):
        label = node.run_label[run]
        if rules.first_scored <= label <= rules.last_scored:
            score = int(MAX_SCORE * node.run_draws[run] / draws + 0.5)
            out.entries[end] = (label - rules.first_scored) << LABEL_SHIFT | MORE | score
            end += 1
    if end == first:
        return ~0
    out.entries[end - 1] ^= MORE
    used[_ENTRIES] = end
    return ~first


@step
def _worth_splitting(rules: Rules, node: Node, n_runs: int, draws: float) -> bool:
    scored = False
    for run in range(n_runs):
        scored |= rules.first_scored <= node.run_label[run] <= rules.last_scored
    return scored and n_runs > 1 and draws > rules.min_node_size


@step
def _start_tree(order: TreeParameters, tree: int, space: Workspace) -> int:
    """Draw the bag and reset the generator; return the number of distinct in-bag rows."""
    draw_bag(order.bags, tree, space.node.weight)
    n_in_bag = 0
    for row in range(len(space.node.weight)):
        space.node.rows[n_in_bag] = row
        n_in_bag += space.node.weight[row] > 0
    for i in range(len(space.features)):
        space.features[i], space.node.constant_until[i] = i, 0
    space.state[0] = order.seeds[tree]
    return n_in_bag


@step
def _push(pending: NDArray[np.int64], at: int, task: tuple[int, int, int, int]) -> None:
    pending[at, 0], pending[at, 1], pending[at, 2], pending[at, 3] = task


@kernel
def _grow_tree(
    order: TreeParameters, tree: int, space: Workspace, out: Forest, used: NDArray[np.int64]
) -> int:
    """Append one tree to `out`, and return its root."""
    order, space, out, used = borrowed((order, space, out, used))
    data, rules, pending = order.data, order.rules, space.pending
    _push(pending, 0, (0, _start_tree(order, tree, space), -1, LEFT))
    root, top = ~0, 0
    while top >= 0:
        start, stop = pending[top, 0], pending[top, 1]
        parent, side = pending[top, 2], pending[top, 3]
        top -= 1
        n_runs, draws = count_classes(data, space.node, start, stop)
        feature, test = NO_SPLIT, 0
        if _worth_splitting(rules, space.node, n_runs, draws):
            feature, test = find_split(data, rules, space, n_runs, draws)
        if feature == NO_SPLIT:
            position = _add_leaf(rules, space.node, n_runs, draws, out, used)
        else:
            if test == N_CUT_TESTS:
                test = used[_TESTS]
                used[_TESTS] += 1
                for byte in range(TEST_BYTES):
                    out.tests[test, byte] = space.categories.test[byte]
            middle, test = partition(data, space, out.tests, feature, test, start, stop)
            position = used[_NODES]
            used[_NODES] += 1
            out.nodes[position, FEATURE], out.nodes[position, TEST] = data.columns[feature], test
            _push(pending, top + 1, (middle, stop, position, RIGHT))
            _push(pending, top + 2, (start, middle, position, LEFT))
            top += 2
        if parent < 0:
            root = position
        else:
            out.nodes[parent, side] = position
    return root


def _grow_some(order: TreeParameters, trees: slice) -> Forest:
    n_trees = trees.stop - trees.start
    room = n_trees * len(order.data.labels)  # no tree has more nodes, tests or entries than rows
    n_sets = room if order.data.is_category.any() else 0
    out = Forest(
        np.empty(n_trees, np.int32),
        np.empty((room, 4), np.int32),
        np.empty((N_CUT_TESTS + n_sets, TEST_BYTES), np.uint8),
        np.empty(room + 1, np.int32),
    )
    out.tests[:N_CUT_TESTS], out.entries[0] = _CUT_TESTS, 0
    used = np.array([0, N_CUT_TESTS, 1], np.int64)
    space = new_workspace(order.data)
    for i, tree in enumerate(range(trees.start, trees.stop)):
        out.roots[i] = _grow_tree(order, tree, space, out, used)
    nodes, tests = out.nodes[: used[_NODES]].copy(), out.tests[: used[_TESTS]].copy()
    return Forest(out.roots, nodes, tests, out.entries[: used[_ENTRIES]].copy())


def _moved(children: NDArray[np.int32], nodes: int, entries: int) -> NDArray[np.int32]:
    return children + (children >= 0) * np.int32(nodes) - (children < ~0) * np.int32(entries)


def _join(parts: list[Forest]) -> Forest:
    """Renumber and concatenate forests, emptying `parts` to hold memory down."""
    roots, tests, entries = [np.zeros(0, np.int32)], [_CUT_TESTS], [np.zeros(1, np.int32)]
    nodes = np.empty((sum(len(part.nodes) for part in parts), 4), np.int32)
    n_nodes = n_sets = n_entries = 0
    while parts:
        part = parts.pop(0)
        own = nodes[n_nodes : n_nodes + len(part.nodes)]
        own[:] = part.nodes
        own[:, TEST] += (own[:, TEST] >= N_CUT_TESTS) * np.int32(n_sets)
        for side in (LEFT, RIGHT):
            own[:, side] = _moved(own[:, side], n_nodes, n_entries)
        roots.append(_moved(part.roots, n_nodes, n_entries))
        tests.append(part.tests[N_CUT_TESTS:])
        entries.append(part.entries[1:])
        n_nodes += len(own)
        n_sets += len(tests[-1])
        n_entries += len(entries[-1])
    return Forest(np.concatenate(roots), nodes, np.concatenate(tests), np.concatenate(entries))


def grow_forest(order: TreeParameters, workers: Workers, description: str | None = None) -> Forest:
    """Grow the trees of `order`. The result does not depend on the workers."""
    draws = int(np.diff(order.bags.bounds) @ (1 - order.bags.at_most).sum(axis=1))
    work = draws * max(order.rules.n_candidates, 16) + len(order.data.labels)
    pieces = pieces_of(len(order.seeds), min(max(_WORK_PER_PIECE // work, 1), 200))
    return _join(workers.map(_grow_some, order, pieces, description))
