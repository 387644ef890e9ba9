"""Send rows down the trees and read their scores.

A *walker* is a row on its way down one tree, packed into 64 bits: its position, the tree and the
row. Many walkers take their steps in turn, so that their waits for memory overlap.
"""

import numpy as np
from numpy.typing import NDArray

from csforest.forest.bitsets import MOST_ROWS, score_as_sets
from csforest.forest.records import FEATURE, LEFT, TEST, TEST_BYTES, Forest, TreeScores, read_leaf
from csforest.forest.splitting import goes_right
from csforest.runtime.arrays import Bytes, Mask
from csforest.runtime.jit import borrowed, kernel, prefetch, step

_WALKERS = 128
_ROW_BITS = 12
_ROW_MASK = (1 << _ROW_BITS) - 1
_POSITION_SHIFT = 32
_WHO_MASK = (1 << _POSITION_SHIFT) - 1
_BLOCK_BYTES = 24_000_000
# What costs as much as splitting sets at so many nodes. Many rows in small trees go as sets.
_NODES_PER_WALK, _NODES_PER_FEATURE = 3, 256


@step
def _advance(
    forest: Forest, codes: Bytes, moving: NDArray[np.int64], n: int, arrived: NDArray[np.int64]
) -> tuple[int, int]:
    """Take one step with `n` walkers. Count those that go on, and those that have arrived."""
    for i in range(n):  # a set of categories is seldom in the cache
        test = forest.nodes[np.uint32(moving[i] >> _POSITION_SHIFT), TEST]
        prefetch(forest.tests, test * TEST_BYTES)
    n_moving = n_arrived = 0
    for i in range(n):
        walker = moving[i]
        node = np.uint32(walker >> _POSITION_SHIFT)
        code = codes[walker & _ROW_MASK, np.uint32(forest.nodes[node, FEATURE])]
        child = forest.nodes[node, LEFT + goes_right(forest.tests, forest.nodes[node, TEST], code)]
        prefetch(forest.nodes, max(child, 0) * 4)
        # It is written to both lists, since a branch here would be unpredictable.
        walker = child << _POSITION_SHIFT | walker & _WHO_MASK
        moving[np.uint64(n_moving)] = arrived[np.uint64(n_arrived)] = walker
        n_moving += walker >= 0
        n_arrived += walker < 0
    return n_moving, n_arrived


@step
def _read_leaves(forest: Forest, arrived: NDArray[np.int64], n: int, scores: TreeScores) -> None:
    for i in range(n):
        prefetch(forest.entries, ~(arrived[i] >> _POSITION_SHIFT))
    for i in range(n):
        leaf, who = ~(arrived[i] >> _POSITION_SHIFT), arrived[i] & _WHO_MASK
        read_leaf(forest, leaf, who & _ROW_MASK, who >> _ROW_BITS, scores)


@kernel
def _score(
    forest: Forest,
    codes: Bytes,
    wanted: Mask,
    moving: NDArray[np.int64],
    arrived: NDArray[np.int64],
    scores: TreeScores,
) -> None:
    """Keep enough walkers under way, by starting those of the next trees as others arrive."""
    forest, codes, wanted = borrowed((forest, codes, wanted))
    moving, arrived, scores = borrowed((moving, arrived, scores))
    n_moving = n_arrived = tree = 0
    while tree < len(forest.roots) or n_moving:
        while tree < len(forest.roots) and n_moving + n_arrived // 2 < _WALKERS:
            root = forest.roots[tree]
            prefetch(forest.nodes, max(root, 0) * 4)
            for row in range(len(codes)):
                walker = root << _POSITION_SHIFT | tree << _ROW_BITS | row
                moving[np.uint64(n_moving)] = arrived[np.uint64(n_arrived)] = walker
                n_moving += wanted[row, tree] & (root >= 0)
                n_arrived += wanted[row, tree] & (root < 0)
            tree += 1
        n_moving, n_more = _advance(forest, codes, moving, n_moving, arrived[n_arrived:])
        n_arrived += n_more
        if n_arrived >= _WALKERS // 2 or not n_moving:
            _read_leaves(forest, arrived, n_arrived, scores)
            n_arrived = 0


def tree_scores(forest: Forest, n_scored: int, codes: Bytes, wanted: Mask) -> TreeScores:
    """Return each tree's score for each row and class.

    `codes` has shape (n_rows, n_features). Scores are zero where `wanted`, of shape
    (n_rows, n_trees), is false.
    """
    if len(codes) > _ROW_MASK:
        raise ValueError(f"Score at most {_ROW_MASK} rows at a time; see rows_per_block.")
    scores = TreeScores(
        np.zeros((n_scored, len(codes), len(forest.roots)), np.uint8),
        np.zeros((len(codes), n_scored), np.int32),
    )
    codes, wanted = np.ascontiguousarray(codes), np.ascontiguousarray(wanted)
    work_of_sets = len(forest.nodes) + _NODES_PER_FEATURE * codes.shape[1]
    if len(codes) <= MOST_ROWS and _NODES_PER_WALK * np.count_nonzero(wanted) > work_of_sets:
        score_as_sets(forest, codes, wanted, scores)
    else:
        moving, arrived = np.empty((2, 2 * _WALKERS + len(codes) + 2), np.int64)
        _score(forest, codes, wanted, moving, arrived, scores)
    return scores


def rows_per_block(forest: Forest, n_scored: int) -> int:
    """Return how many rows to give `tree_scores` at once, for bounded memory."""
    return min(max(_BLOCK_BYTES // (n_scored * len(forest.roots) + 1), 1), MOST_ROWS)
