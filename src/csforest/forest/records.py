"""The arrays that the kernels share, defined once."""

import zlib
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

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


def cut_tests() -> NDArray[np.uint8]:
    """Return the tests that every forest starts with, of shape (N_CUT_TESTS, TEST_BYTES)."""
    codes = np.arange(N_CODES)
    above = codes > codes[:, None]
    return np.packbits(np.vstack([above, above | (codes == MISSING)]), axis=1, bitorder="little")


def digest(codes: NDArray[np.uint8], is_category: object) -> int:
    """Return a key to order features by, so that one seed gives one result in any column order."""
    return zlib.crc32((np.diff(codes) != 0 if is_category else codes).tobytes())


class Binned(NamedTuple):
    """Rows to grow trees on, in both memory orders: large nodes read columns, small ones rows."""

    by_row: NDArray[np.uint8]  # (n_rows, n_features)
    by_column: NDArray[np.uint8]  # (n_features, n_rows)
    labels: NDArray[np.int32]  # (n_rows,), ascending
    n_codes: NDArray[np.int32]  # (n_features,): one more than the highest code
    is_category: NDArray[np.bool_]  # (n_features,)
    has_missing: NDArray[np.bool_]  # (n_features,)
    varying: NDArray[np.int32]  # the features that are not constant

    @classmethod
    def of(
        cls, codes: NDArray[np.uint8], labels: NDArray[np.integer], is_category: NDArray[np.bool_]
    ) -> "Binned":
        """Describe `codes`, of shape (n_rows, n_features), whose rows are sorted by label."""
        lowest, highest = codes.min(axis=0), codes.max(axis=0)
        by_column = np.ascontiguousarray(codes.T)
        # Candidates are drawn uniformly, so their order leaves the distribution of trees as it is.
        varying = sorted(
            np.flatnonzero(lowest < highest), key=lambda f: digest(by_column[f], is_category[f])
        )
        return cls(
            np.ascontiguousarray(codes),
            by_column,
            labels.astype(np.int32),
            highest.astype(np.int32) + 1,
            is_category,
            lowest == MISSING,
            np.array(varying, np.int32),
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
    tests: NDArray[np.uint8]  # (n_tests, TEST_BYTES)
    entries: NDArray[np.int32]  # (n_entries,)
