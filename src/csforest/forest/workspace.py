"""Scratch memory for growing trees, allocated once and reused from tree to tree."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.forest.lanes import LANES
from csforest.forest.records import N_CODES, TEST_BYTES, Binned
from csforest.runtime.arrays import Bytes, Keys, Mask, Matrix
from csforest.runtime.jit import aligned_zeros

# What is summed over the classes for each possible cut, as rows of `CutSpace.sums`.
LEFT_DRAWS, LEFT_SQUARES, RIGHT_SQUARES = range(3)
N_SUMS = 3


class Node(NamedTuple):
    """The node that is being split. Its rows are sorted by label, so each class is one run."""

    rows: NDArray[np.uint32]  # the tree's in-bag rows; a node owns a range of them
    weight: NDArray[np.int32]  # (n_rows,): how often each row was drawn
    run_start: NDArray[np.int64]  # where each class present starts in `rows`, then the end
    run_label: NDArray[np.int32]
    run_draws: Matrix
    # For each feature, the end of the last node in which it was found constant. Nodes are nested
    # and taken from the left, so it is constant in any later one that ends there or before.
    constant_until: NDArray[np.int64]


class CutSpace(NamedTuple):
    """For the search over numeric features. Tables have LANES columns."""

    features: NDArray[np.int32]  # (LANES,)
    counts: NDArray[np.int32]  # a row for each cut; all zero between uses
    cells: NDArray[np.int32]  # the same memory, flat
    codes: Bytes  # the cuts that are tried, unless they are all the codes
    sums: Matrix  # N_SUMS rows for each cut
    best: Matrix  # each lane's best purity, and its cut


class CategorySpace(NamedTuple):
    """For the search over one categorical feature."""

    table: NDArray[np.int32]  # (N_CODES, n_labels): draws; all zero between uses
    draws: Matrix  # (N_CODES,); all zero between uses
    is_present: Mask  # (N_CODES,); likewise
    present: Bytes  # (N_CODES,): the codes in the node
    left: Matrix  # (n_labels,)
    test: Bytes  # (TEST_BYTES,): the best set of categories so far


class Workspace(NamedTuple):
    """Everything that one thread writes to while it grows a tree."""

    node: Node
    cuts: CutSpace
    categories: CategorySpace
    spare: NDArray[np.uint32]  # for partitioning rows
    codes: Bytes  # likewise: the rows' codes for the chosen feature
    features: NDArray[np.int32]  # or bands; shuffled as candidates are drawn
    picks: NDArray[np.uint32]  # the swaps of that shuffle
    pending: NDArray[np.int64]  # (n, 4): start, stop, parent and side of nodes yet to grow
    state: Keys  # (1,): the random generator


def new_workspace(data: Binned) -> Workspace:
    """Allocate for trees on the rows of `data`."""
    n_rows, n_labels = len(data.labels), int(data.labels[-1]) + 1
    counts = aligned_zeros((N_CODES, LANES), np.int32)
    return Workspace(
        Node(
            np.zeros(n_rows + 1, np.uint32),
            np.zeros(n_rows, np.int32),
            np.zeros(n_labels + 1, np.int64),
            np.zeros(n_labels, np.int32),
            np.zeros(n_labels, np.float32),
            np.zeros(len(data.columns), np.int64),
        ),
        CutSpace(
            np.zeros(LANES, np.int32),
            counts,
            counts.reshape(-1),
            aligned_zeros((N_CODES, LANES), np.uint8),
            aligned_zeros((2 * N_CODES * N_SUMS, LANES), np.float32),
            aligned_zeros((2, LANES), np.float32),
        ),
        CategorySpace(
            np.zeros((N_CODES, n_labels), np.int32),
            np.zeros(N_CODES, np.float32),
            np.zeros(N_CODES, np.bool_),
            np.zeros(N_CODES, np.uint8),
            np.zeros(n_labels, np.float32),
            np.zeros(TEST_BYTES, np.uint8),
        ),
        np.zeros(n_rows + 1, np.uint32),
        np.zeros(n_rows + 1, np.uint8),
        np.zeros(data.n_features, np.int32),
        np.zeros(data.n_features, np.uint32),
        np.empty((n_rows + 2, 4), np.int64),
        np.zeros(1, np.uint64),
    )
