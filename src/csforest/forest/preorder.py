"""A forest without its links, which follow from the order of growth.

Trees grow depth first and to the left first. So the nodes, the leaves and the sets of categories
each stand in that order, and it is enough to know of each child which kind it is.
"""

import numpy as np
from numpy.typing import NDArray

from csforest.forest.records import FEATURE, LEFT, MORE, N_CUT_TESTS, RIGHT, TEST, Forest
from csforest.runtime.arrays import Bytes, Indices, require
from csforest.runtime.jit import kernel

_INNER, _EMPTY, _LEAF = _KINDS = range(3)
Integers = NDArray[np.int32]


def _kinds(positions: Integers) -> Integers:
    return np.clip(-positions, _INNER, _LEAF)


def outline(forest: Forest) -> tuple[Integers, Integers, Bytes]:
    """Return the kind of each root; each node's feature and test; and its children's kinds."""
    nodes = forest.nodes
    splits = np.column_stack([nodes[:, FEATURE], np.minimum(nodes[:, TEST], N_CUT_TESTS)])
    shapes = (len(_KINDS) * _kinds(nodes[:, LEFT]) + _kinds(nodes[:, RIGHT])).astype(np.uint8)
    return _kinds(forest.roots), splits, shapes


@kernel
def _link(
    kinds: Integers, shapes: Bytes, leaves: Indices, roots: Integers, nodes: Integers
) -> bool:
    """Fill in the positions, and say whether the nodes and the leaves were just enough."""
    pending = np.empty((len(nodes) + 1, 3), np.int32)  # a parent, a side and a kind
    n_nodes = n_leaves = 0
    for tree in range(len(roots)):
        pending[0, 0], pending[0, 2], top = -1, kinds[tree], 0
        while top >= 0:
            parent, side, kind = pending[top, 0], pending[top, 1], pending[top, 2]
            position, top = ~0, top - 1
            if kind == _INNER:
                if n_nodes == len(nodes):
                    return False
                position, n_nodes = n_nodes, n_nodes + 1
                for own in (RIGHT, LEFT):
                    top += 1
                    pending[top, 0], pending[top, 1] = position, own
                    pending[top, 2] = (
                        shapes[position] % 3 if own == RIGHT else shapes[position] // 3
                    )
            elif kind == _LEAF:
                if n_leaves == len(leaves):
                    return False
                position, n_leaves = ~leaves[n_leaves], n_leaves + 1
            if parent < 0:
                roots[tree] = position
            else:
                nodes[parent, side] = position
    return n_nodes == len(nodes) and n_leaves == len(leaves)


def linked(
    kinds: Integers, splits: Integers, shapes: Bytes, tests: Bytes, entries: Integers
) -> Forest:
    """Undo `outline`, or raise ValueError."""
    require(len(splits) == len(shapes), "shapes of trees")
    roots, nodes = np.empty_like(kinds), np.empty((len(shapes), 4), np.int32)
    nodes[:, FEATURE], nodes[:, TEST] = splits.T
    has_set = nodes[:, TEST] == N_CUT_TESTS
    nodes[has_set, TEST] += np.arange(has_set.sum(), dtype=np.int32)
    leaves = 1 + np.flatnonzero(entries[:-1] & MORE == 0)
    require(_link(kinds, shapes, leaves, roots, nodes), "shapes of trees")
    return Forest(roots, nodes, tests, entries)
