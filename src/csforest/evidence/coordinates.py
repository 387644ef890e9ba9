"""Rows as two sparse matrices, by value and by rank."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.evidence.kernels import Matrix, SparseRows
from csforest.runtime.jit import kernel


class Entries(NamedTuple):
    """At most one entry for each row. An array of one number holds it for all of them."""

    rows: NDArray[np.int32]
    columns: NDArray[np.int32]
    values: Matrix
    ranks: Matrix


class Coordinates(NamedTuple):
    """Two sparse matrices with the same entries filled."""

    starts: NDArray[np.int64]
    columns: NDArray[np.int32]
    values: Matrix
    ranks: Matrix

    @classmethod
    def _blank(cls, sizes: NDArray[np.int64]) -> "Coordinates":
        starts = np.append(0, np.cumsum(sizes))
        return cls(starts, np.empty(starts[-1], np.int32), *np.empty((2, starts[-1]), np.float32))

    @classmethod
    def of(cls, parts: Sequence[Entries], n_rows: int) -> "Coordinates":
        """Gather entries into rows."""
        sizes = np.zeros(n_rows, np.int64)
        for part in parts:
            sizes[part.rows] += 1
        whole = cls._blank(sizes)
        ends = whole.starts[:-1].copy()
        for part in parts:
            _append(*part, ends, *whole[1:])
        return whole

    @classmethod
    def stacked(cls, parts: Sequence["Coordinates"]) -> "Coordinates":
        """Join whole matrices, one below another."""
        starts, *entries = zip(*parts, strict=True)
        sizes = np.concatenate([[0], *map(np.diff, starts)])
        return cls(np.cumsum(sizes), *map(np.concatenate, entries))

    def view(self, ranked: bool) -> SparseRows:
        """Return one of the matrices."""
        return SparseRows(self.starts, self.columns, self.ranks if ranked else self.values)

    def window(self, block: slice) -> "Coordinates":
        """Return a block of rows, without copying."""
        return self._replace(starts=self.starts[block.start : block.stop + 1])

    def take(self, rows: NDArray[np.intp]) -> "Coordinates":
        """Select rows by position."""
        taken = self._blank(np.diff(self.starts)[rows])
        _copy_rows(self, rows, taken)
        return taken


@kernel
def _copy_rows(source: Coordinates, rows: NDArray[np.intp], target: Coordinates) -> None:
    for at, row in enumerate(rows):
        old, new = np.uint64(source.starts[row]), np.uint64(target.starts[at])
        for i in range(np.uint64(target.starts[at + 1]) - new):
            target.columns[new + i] = source.columns[old + i]
            target.values[new + i] = source.values[old + i]
            target.ranks[new + i] = source.ranks[old + i]


@kernel
def _append(
    rows: NDArray[np.int32],
    columns: NDArray[np.int32],
    values: Matrix,
    ranks: Matrix,
    ends: NDArray[np.int64],
    all_columns: NDArray[np.int32],
    all_values: Matrix,
    all_ranks: Matrix,
) -> None:
    """Take plain arrays, which are passed faster than records: this runs once for each column."""
    for at, row in enumerate(rows):
        all_columns[ends[row]] = columns[min(at, len(columns) - 1)]
        all_values[ends[row]] = values[min(at, len(values) - 1)]
        all_ranks[ends[row]] = ranks[min(at, len(ranks) - 1)]
        ends[row] += 1
