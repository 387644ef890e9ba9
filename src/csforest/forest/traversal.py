"""Send rows down the trees and read their scores.

A *walker* is a row on its way down one tree, packed into 64 bits: its position, the tree and the
row. Many walkers take their steps in turn, so that their waits for memory overlap.
"""

import numpy as np
from numpy.typing import NDArray

from csforest.forest.bitsets import MOST_ROWS, score_as_sets
from csforest.forest.lanes import prefetch
from csforest.forest.records import FEATURE, LEFT, TEST, Forest, TreeScores, read_leaf
from csforest.forest.splitting import goes_right
from csforest.runtime.arrays import Bytes, Mask
from csforest.runtime.jit import borrowed, kernel, step

_WALKERS = 1024
_STEPS = 4  # between one removal of finished walkers and the next
_ROW_BITS = 12
_ROW_MASK = (1 << _ROW_BITS) - 1
_POSITION_SHIFT = 32
_WHO_MASK = (1 << _POSITION_SHIFT) - 1
_BLOCK_BYTES = 24_000_000
# What costs as much as splitting sets at so many nodes. Many rows in small trees go as sets.
_NODES_PER_WALK, _NODES_PER_FEATURE = 3, 256


@step
def _advance(forest: Forest, codes: Bytes, moving: NDArray[np.int64], n: int) -> None:
    for i in range(n):
        walker = moving[i]
        node = np.uint32(max(walker >> _POSITION_SHIFT, 0))
        code = codes[walker & _ROW_MASK, np.uint32(forest.nodes[node, FEATURE])]
        child = forest.nodes[node, LEFT + goes_right(forest.tests, forest.nodes[node, TEST], code)]
        prefetch(forest.nodes, max(child, 0) * 4)
        at_leaf = walker >> 63  # all ones or all zeros: a branch here would be unpredictable
        stepped = child << _POSITION_SHIFT | walker & _WHO_MASK
        moving[i] = walker & at_leaf | stepped & ~at_leaf


@step
def _walk_to_leaves(
    forest: Forest,
    codes: Bytes,
    moving: NDArray[np.int64],
    n_moving: int,
    arrived: NDArray[np.int64],
) -> None:
    n_arrived = 0
    while n_moving:
        for _ in range(_STEPS if len(forest.nodes) else 0):
            _advance(forest, codes, moving, n_moving)
        still = 0
        for i in range(n_moving):
            arrived[np.uint64(n_arrived)] = moving[np.uint64(still)] = walker = moving[i]
            still, n_arrived = still + (walker >= 0), n_arrived + (walker < 0)
        n_moving = still


@kernel
def _score(
    forest: Forest,
    codes: Bytes,
    wanted: Mask,
    moving: NDArray[np.int64],
    arrived: NDArray[np.int64],
    scores: TreeScores,
) -> None:
    forest, codes, moving, arrived, scores = borrowed((forest, codes, moving, arrived, scores))
    n, n_trees = 0, len(forest.roots)
    for tree in range(n_trees):
        at_root = forest.roots[tree] << _POSITION_SHIFT | tree << _ROW_BITS
        for row in range(len(codes)):
            moving[np.uint64(n)] = at_root | row
            n += wanted[row, tree]
        if n >= _WALKERS or tree == n_trees - 1:
            _walk_to_leaves(forest, codes, moving, n, arrived)
            for i in range(n):
                prefetch(forest.entries, ~(arrived[i] >> _POSITION_SHIFT))
            for i in range(n):
                leaf, who = ~(arrived[i] >> _POSITION_SHIFT), arrived[i] & _WHO_MASK
                read_leaf(forest, leaf, who & _ROW_MASK, who >> _ROW_BITS, scores)
            n = 0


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
        moving, arrived = np.empty((2, _WALKERS + len(codes) + 1), np.int64)
        _score(forest, codes, wanted, moving, arrived, scores)
    return scores


def rows_per_block(forest: Forest, n_scored: int) -> int:
    """Return how many rows to give `tree_scores` at once, for bounded memory."""
    return min(max(_BLOCK_BYTES // (n_scored * len(forest.roots) + 1), 1), MOST_ROWS)
