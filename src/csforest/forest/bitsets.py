"""Send hundreds of rows down a tree at once, as a set of bits that each node splits in two."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from csforest.forest.records import (
    FEATURE,
    LEFT,
    MISSING,
    N_CODES,
    N_CUT_TESTS,
    RIGHT,
    TEST,
    Forest,
    TreeScores,
    read_leaf,
)
from csforest.forest.splitting import goes_right
from csforest.runtime.arrays import Bytes, Keys, Mask
from csforest.runtime.jit import borrowed, kernel, step

_WORDS, _BITS = 8, 64
MOST_ROWS = _WORDS * _BITS
_NONE, _ONE = np.uint64(0), np.uint64(1)


@intrinsic
def _lowest_bit(typing: Any, word: Any) -> Any:
    """Return the position of the lowest bit that is set."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(types.boolean, True))

    return types.int64(types.uint64), emit


@step
def _tabulate(codes: Bytes, above: Keys) -> None:
    """For each feature and code, find the rows whose code is higher."""
    for feature in range(codes.shape[1]):
        highest = 0
        for row in range(len(codes)):
            code = int(codes[row, feature])
            highest = max(highest, code)
            if code:
                above[feature, code - 1, row // _BITS] |= _ONE << np.uint64(row % _BITS)
        for code in range(highest - 1, 0, -1):
            for word in range(_WORDS):
                above[feature, code - 1, word] |= above[feature, code, word]


@step
def _right_by_category(forest: Forest, codes: Bytes, node: int, word: int, rows: Any) -> Any:
    right = _NONE
    while rows:
        bit = _lowest_bit(rows)
        code = codes[np.uint32(word * _BITS + bit), np.uint32(forest.nodes[node, FEATURE])]
        right |= np.uint64(goes_right(forest.tests, forest.nodes[node, TEST], code)) << np.uint64(
            bit
        )
        rows &= rows - _ONE
    return right


@step
def _split(forest: Forest, codes: Bytes, above: Keys, node: Any, sets: Keys, top: Any) -> Any:
    """Keep the rows that go right at `top`, and put the others next. Say if each side has any."""
    feature, test = np.uint32(forest.nodes[node, FEATURE]), forest.nodes[node, TEST]
    any_left = any_right = _NONE
    if test < N_CUT_TESTS:
        cut, gaps = np.uint32(test % N_CODES), _NONE - np.uint64(test >= N_CODES)
        for word in range(_WORDS):
            rows = sets[top, word]
            right = rows & (above[feature, cut, word] | gaps & ~above[feature, MISSING, word])
            sets[top, word], sets[top + 1, word] = right, rows ^ right
            any_left, any_right = any_left | (rows ^ right), any_right | right
    else:
        for word in range(_WORDS):
            rows = sets[top, word]
            right = _right_by_category(forest, codes, node, word, rows)
            sets[top, word], sets[top + 1, word] = right, rows ^ right
            any_left, any_right = any_left | (rows ^ right), any_right | right
    return any_left != 0, any_right != 0


@step
def _read_rows(forest: Forest, leaf: int, tree: int, sets: Keys, top: Any, out: TreeScores) -> None:
    filled = _NONE  # a bit for each word, which spares a guess at each
    for word in range(_WORDS):
        filled |= np.uint64(sets[top, word] != 0) << np.uint64(word)
    while filled:
        word = _lowest_bit(filled)
        rows, filled = sets[top, np.uint32(word)], filled & (filled - _ONE)
        while rows:
            read_leaf(forest, leaf, np.uint32(word * _BITS + _lowest_bit(rows)), tree, out)
            rows &= rows - _ONE


@kernel
def _score(forest: Forest, codes: Bytes, wanted: Keys, above: Keys, out: TreeScores) -> None:
    forest, codes, wanted, above, out = borrowed((forest, codes, wanted, above, out))
    _tabulate(codes, above)
    # The sets on the stack are disjoint, and none but the root's is empty.
    sets, places = np.empty((MOST_ROWS + 2, _WORDS), np.uint64), np.empty(MOST_ROWS + 2, np.int64)
    for tree in range(len(forest.roots)):
        for word in range(_WORDS):
            sets[0, word] = wanted[tree, word]
        places[0], n_pending = forest.roots[tree], 1
        while n_pending:
            top = np.uint32(n_pending - 1)
            if places[top] < 0:
                if places[top] < ~0:
                    _read_rows(forest, ~places[top], tree, sets, top, out)
                n_pending -= 1
                continue
            node = np.uint32(places[top])
            has_left, has_right = _split(forest, codes, above, node, sets, top)
            if has_right:
                places[top], places[top + 1] = forest.nodes[node, RIGHT], forest.nodes[node, LEFT]
                n_pending += has_left
            else:
                places[top] = forest.nodes[node, LEFT]
                for word in range(_WORDS):
                    sets[top, word] = sets[top + 1, word]


def score_as_sets(forest: Forest, codes: Bytes, wanted: Mask, out: TreeScores) -> None:
    """Write the scores of at most MOST_ROWS rows."""
    packed = np.zeros((len(forest.roots), MOST_ROWS // 8), np.uint8)
    packed[:, : -(-len(codes) // 8)] = np.packbits(wanted, axis=0, bitorder="little").T
    above = np.zeros((codes.shape[1], N_CODES, _WORDS), np.uint64)
    _score(forest, codes, packed.view("<u8"), above, out)
