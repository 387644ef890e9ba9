"""Multiply a mask by a matrix of bytes, by the method of the Four Russians.

The sums of all subsets of four matrix rows are worked out once. Each row of the mask then looks
its own subset up, which pays from a few dozen rows on.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from csforest.runtime.jit import borrowed, kernel, step
from csforest.runtime.memory import aligned_zeros
from csforest.runtime.vectors import address_of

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
            old, new = np.uint64(subset), np.uint64(subset + known)
            for j in range(width):
                table[new, j] = table[old, j] + matrix[np.uint64(row), column + np.uint64(j)]


@intrinsic
def _add_rows(typing: Any, sums: Any, row: Any, table: Any, chosen: Any) -> Any:
    """Add the `chosen` rows of `table` to a row of `sums`, without a loop's tests for overlap."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def address(kind: Any, array: Any, at: Any) -> Any:
            position = builder.mul(at, at.type(_COLUMNS))
            return address_of(context, builder, kind, array, position, _COLUMNS)

        total = builder.load(own := address(sums, *arguments[:2]), align=2)
        for at in range(len(chosen)):
            other = address(table, arguments[2], builder.extract_value(arguments[3], at))
            total = builder.add(total, builder.load(other, align=2))
        builder.store(total, own, align=2)
        return context.get_dummy_value()

    return types.none(sums, types.intp, table, types.UniTuple(types.intp, len(chosen))), emit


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
                word = bits[at, i]
                chosen = word & 15, 16 + (word >> 4 & 15), 32 + (word >> 8 & 15), 48 + (word >> 12)
                _add_rows(part, i, table, chosen)
            if (at + 1) % _PASSES_IN_16_BITS == 0 or at == len(bits) - 1:
                for i in range(len(out)):
                    for j in range(width):  # only the last block is narrow, and its rest is unused
                        out[i, np.uint64(column + j)] += part[i, j]
                        part[i, j] = 0


def masked_sums(mask: NDArray[np.bool_], matrix: NDArray[np.uint8]) -> NDArray[np.int32]:
    """Return `mask @ matrix`, exactly."""
    packed = np.zeros((len(mask), -(-len(matrix) // 16) * 2), np.uint8)
    packed[:, : -(-len(matrix) // 8)] = np.packbits(mask, axis=1, bitorder="little")
    bits = np.ascontiguousarray(packed.view("<u2").T, np.uint16)
    table, part = (aligned_zeros((n_rows, _COLUMNS), np.uint16) for n_rows in (64, len(mask)))
    out = np.zeros((len(mask), matrix.shape[1]), np.int32)
    _multiply(bits, matrix, table, part, out)
    return out
