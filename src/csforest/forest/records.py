"""The arrays that the kernels share, defined once; and the bins that turn numbers into codes."""

import zlib
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.forest.lanes import LANES
from csforest.runtime.arrays import Array, Bytes, Indices, Mask
from csforest.runtime.jit import step
from csforest.runtime.parallel import blocks

# A feature's value is a one-byte code.
N_CODES = 256
MISSING = 0
OTHER = 255  # the code of every category that has none of its own
MAX_SCORE = 255  # a leaf's class shares are fixed-point numbers, so ties are exact
MAX_CLASSES = 10_000
MAX_TREES = 1 << 20  # a walker has 20 bits for its tree
# Columns of `Forest.nodes`.
FEATURE, TEST, LEFT, RIGHT = range(4)
# A leaf is a run of entries, each `label << LABEL_SHIFT | MORE | score`. MORE is clear in the
# last one. Entry 0 has score 0 and serves every leaf that holds no scored class.
MORE = 1 << 8
LABEL_SHIFT = 9
# A test is a set of codes, 256 bits in 32 bytes, that go right. Test `cut` is "code > cut"; test
# `N_CODES + cut` also sends missing values right. Sets of categories follow these.
TEST_BYTES = N_CODES // 8
N_CUT_TESTS = 2 * N_CODES
# Rows are in bands if they have more features than this, and this many for each categorical one.
_BANDS_FROM, _PER_CATEGORY = 256, 8
_ROWS_AT_ONCE = 512
# With many features no single one needs fine bins, and with many classes each bin is costly.
_MANY_FEATURES, _MANY_CLASSES = 200, 20
COARSE_BINS = 48


def cut_tests() -> Bytes:
    """Return the tests that every forest starts with, of shape (N_CUT_TESTS, TEST_BYTES)."""
    codes = np.arange(N_CODES)
    above = codes > codes[:, None]
    return np.packbits(np.vstack([above, above | (codes == MISSING)]), axis=1, bitorder="little")


def digest(codes: Bytes, is_category: object) -> int:
    """Return a key to order features by, so that one seed gives one result in any column order."""
    return zlib.crc32((np.diff(codes) != 0 if is_category else codes).tobytes())


def varying_in(codes: Bytes, rows: Indices | None = None) -> Mask:
    """Say which columns have more than one code, in all rows or in some."""
    rows = np.arange(len(codes)) if rows is None else rows
    varies = np.zeros(codes.shape[1], bool)
    for block in blocks(len(rows), _ROWS_AT_ONCE):
        varies |= (codes[rows[block]] != codes[rows[0]]).any(axis=0)
    return varies


class Binned(NamedTuple):
    """Rows to grow trees on. Their *features* are the columns that vary, in an order of ours.

    Wide rows are *in bands*: the features stand in a random order, round a circle, and a node tries
    a few bands of neighbours. These are a uniform draw like any other, but cost few cache lines.
    """

    by_row: Bytes  # (n_rows, n_features); in bands, the first LANES follow again
    by_column: Bytes  # (n_features, n_rows); empty in bands
    labels: NDArray[np.int32]  # (n_rows,), ascending
    highest: Bytes  # the highest possible code in each column of `by_row`
    is_category: Mask  # likewise
    has_missing: Mask
    columns: NDArray[np.int32]  # where each was among the columns given
    n_features: int
    in_bands: bool

    @classmethod
    def of(
        cls,
        codes: Bytes,
        labels: NDArray[np.integer],
        is_category: Mask,
        highest: Bytes,
        varies: Mask,
        rng: np.random.Generator,
    ) -> "Binned":
        """Arrange `codes`, of shape (n_rows, n_columns), whose rows are sorted by label.

        Each column's `highest` code, and whether it `varies`, shape the trees. So they are given:
        a row that is here but out of the bag must have no more say than one that is not here.
        """
        lowest, varying = codes.min(axis=0), np.flatnonzero(varies)
        keys = [digest(codes[:, column], is_category[column]) for column in varying]
        columns = placed = varying[np.argsort(keys, kind="stable")].astype(np.int32)
        n_categories = int(is_category[columns].sum())
        if in_bands := len(columns) > max(_BANDS_FROM, _PER_CATEGORY * n_categories):
            # The order now matters, and the keys depend on where a row stands: none may be left.
            columns = rng.permutation(columns)
            placed = np.append(columns, columns[:LANES])
        by_row = codes.take(placed, axis=1)
        return cls(
            by_row,
            np.ascontiguousarray(by_row.T[: 0 if in_bands else None]),
            labels.astype(np.int32),
            highest[placed],
            is_category[placed],
            lowest[placed] == MISSING,
            placed,
            len(columns),
            in_bands,
        )


class Rules(NamedTuple):
    """How a tree grows."""

    n_candidates: int  # features tried at a node
    min_node_size: int  # a node with this many draws or fewer is not split
    first_scored: int  # leaves record the shares of these labels, numbered from 0 ...
    last_scored: int  # ... and a node that holds none of them is not split
    batch_label: int  # the label of unlabelled rows, or -1


class Forest(NamedTuple):
    """Grown trees. A root or child is a node's position, or `~position` of a leaf's entries."""

    roots: NDArray[np.int32]  # (n_trees,)
    nodes: NDArray[np.int32]  # (n_nodes, 4); a child always comes after its parent
    tests: Bytes  # (n_tests, TEST_BYTES)
    entries: NDArray[np.int32]  # (n_entries,)


class TreeScores(NamedTuple):
    """Class shares in the leaves, from 0 to MAX_SCORE."""

    each: Bytes  # (n_scored, n_rows, n_trees)
    total: NDArray[np.int32]  # (n_rows, n_scored): summed over the trees


@step
def read_leaf(forest: Forest, at: int, row: Any, tree: int, scores: TreeScores) -> None:
    """Give a row the scores of the leaf whose entries start `at`."""
    entry = MORE
    while entry & MORE:
        entry = forest.entries[np.uint32(at)]
        label = np.uint32(entry >> LABEL_SHIFT)
        scores.each[label, row, np.uint32(tree)] = entry & MAX_SCORE
        scores.total[row, label] += entry & MAX_SCORE
        at += 1


def bin_budget(n_features: int, n_classes: int) -> int:
    """Return the most bins that a feature gets. Code 0 is kept for missing values."""
    return COARSE_BINS if n_features > _MANY_FEATURES or n_classes > _MANY_CLASSES else N_CODES - 1


def _tally(values: Array) -> tuple[Array, Indices]:
    if values.dtype != np.uint8:
        return np.unique(values, return_counts=True)
    counts = np.bincount(values)  # pixels: counting beats sorting
    return np.flatnonzero(counts).astype(np.uint8), counts[counts > 0]


def find_edges(values: Array, max_bins: int) -> Array:
    """Return the highest value of each bin but the last, in the dtype of `values`.

    Each distinct value gets a bin while they last. Otherwise the bins narrow towards both
    ends of the range, where a small new class would show first.
    """
    distinct, counts = _tally(values)
    if len(distinct) <= max_bins:
        return distinct[:-1]
    # A very common value needs one bin however common it is, so its weight is capped.
    weights = counts.astype(np.float64)
    for _ in range(4):
        weights = np.minimum(weights, weights.sum() / max_bins)
    centres = (np.cumsum(weights) - weights / 2) / weights.sum()
    bins = np.floor(np.arccos(1 - 2 * centres) / np.pi * max_bins)
    edges: Array = distinct[np.flatnonzero(np.diff(bins))]
    return edges


def apply_edges(values: Array, edges: Array) -> Bytes:
    """Return each value's code, from 1 up."""
    if values.dtype == np.uint8 and len(values) > N_CODES:  # pixels: a look-up beats a search
        return apply_edges(np.arange(N_CODES, dtype=np.uint8), edges)[values]
    return (edges.searchsorted(values) + 1).astype(np.uint8)
