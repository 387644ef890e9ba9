"""Multiply a mask by a matrix of bytes, by the method of the Four Russians.

The sums of all subsets of four matrix rows are worked out once. Each row of the mask then looks
its own subset up, which pays from a few dozen rows on.
"""

import numpy as np
from numpy.typing import NDArray

from csforest.runtime.jit import borrowed, kernel, step

WORTH_ROWS = 48
_COLUMNS = 128  # at a time, so that the tables and the sums stay in the cache
_PASSES_IN_16_BITS = 16  # a pass adds up to 16 bytes


@step
def _tabulate(
    matrix: NDArray[np.uint8], first: int, column: np.uint64, width: int, table: NDArray[np.uint16]
) -> None:
    """Fill four tables of 16 rows, for the 16 rows of `matrix` from `first` on."""
    for row in range(first, min(first + 16, len(matrix))):
        start, known = (row - first) // 4 * 16, 1 << (row & 3)
        for subset in range(start, start + known):
            old, new = table[subset], table[subset + known]
            for j in range(width):
                new[j] = old[j] + matrix[row, column + np.uint64(j)]


@kernel
def _multiply(
    bits: NDArray[np.uint16],
    matrix: NDArray[np.uint8],
    table: NDArray[np.uint16],
    part: NDArray[np.uint16],
    out: NDArray[np.int32],
) -> None:
    bits, matrix, table, part, out = borrowed((bits, matrix, table, part, out))
    for column in range(0, out.shape[1], _COLUMNS):
        width = min(_COLUMNS, out.shape[1] - column)
        for at in range(len(bits)):
            _tabulate(matrix, 16 * at, np.uint64(column), width, table)
            for i in range(len(out)):
                word, own = bits[at, i], part[i]
                a, b = table[word & 15], table[16 + (word >> 4 & 15)]
                c, d = table[32 + (word >> 8 & 15)], table[48 + (word >> 12)]
                for j in range(_COLUMNS):  # a fixed length makes the tightest loop
                    own[j] += a[j] + b[j] + c[j] + d[j]
                if (at + 1) % _PASSES_IN_16_BITS == 0 or at == len(bits) - 1:
                    for j in range(width):  # only the last block is narrow, and its rest is unused
                        out[i, np.uint64(column + j)] += own[j]
                        own[j] = 0


def masked_sums(mask: NDArray[np.bool_], matrix: NDArray[np.uint8]) -> NDArray[np.int32]:
    """Return `mask @ matrix`, exactly."""
    packed = np.zeros((len(mask), -(-len(matrix) // 16) * 2), np.uint8)
    packed[:, : -(-len(matrix) // 8)] = np.packbits(mask, axis=1, bitorder="little")
    bits = np.ascontiguousarray(packed.view("<u2").T, np.uint16)
    table, part = (np.zeros((n_rows, _COLUMNS), np.uint16) for n_rows in (64, len(mask)))
    out = np.zeros((len(mask), matrix.shape[1]), np.int32)
    _multiply(bits, matrix, table, part, out)
    return out
