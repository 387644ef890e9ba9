"""Rows as the scorers take them: sparse coordinates, and the direction of any embedding."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.data.geometry import embedding_columns
from csforest.data.table import Table
from csforest.data.vectors import matrix_of
from csforest.runtime.arrays import (
    Indices,
    Matrix,
    unit_length,
)
from csforest.runtime.jit import kernel
from csforest.scorers.kernels import SparseRows


class Entries(NamedTuple):
    """At most one entry for each row. An array of one number holds it for all of them."""

    rows: NDArray[np.integer]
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

    def take(self, rows: Indices) -> "Coordinates":
        """Select rows by position."""
        taken = self._blank(np.diff(self.starts)[rows])
        _copy_rows(self, rows, taken)
        return taken


@kernel
def _copy_rows(source: Coordinates, rows: Indices, target: Coordinates) -> None:
    for at, row in enumerate(rows):
        old, new = np.uint64(source.starts[row]), np.uint64(target.starts[at])
        for i in range(np.uint64(target.starts[at + 1]) - new):
            target.columns[new + i] = source.columns[old + i]
            target.values[new + i] = source.values[old + i]
            target.ranks[new + i] = source.ranks[old + i]


@kernel
def _append(
    rows: NDArray[np.integer],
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


class Placed(NamedTuple):
    """Some rows as the scorers take them."""

    coordinates: Coordinates
    vectors: Matrix  # without columns, if the table has no embedding

    @classmethod
    def stacked(cls, parts: Sequence["Placed"]) -> "Placed":
        """Join them, one below another."""
        coordinates, vectors = zip(*parts, strict=True)
        return cls(Coordinates.stacked(coordinates), np.vstack(vectors))

    def window(self, block: slice) -> "Placed":
        """Return a block of rows, without copying."""
        return Placed(self.coordinates.window(block), self.vectors[block])

    def take(self, rows: Indices) -> "Placed":
        """Select rows by position."""
        return Placed(self.coordinates.take(rows), self.vectors[rows])


class Embedding(NamedTuple):
    """The columns of a table that together are one vector for each row."""

    columns: range
    centre: Matrix
    step: float = 2**-11  # sums of products of such multiples are exact in float32, in any order

    @classmethod
    def fit(cls, tables: Sequence[Table], n_components: int = 0) -> "Embedding | None":
        """Find the columns, and the mean direction of the rows of `tables`, pooled."""
        if not (columns := range(n_components) or embedding_columns(tables)):
            return None
        # Whole numbers add up to the same total in any order.
        total = sum(
            np.rint(unit_length(matrix_of(t, columns)) * 2.0**20).sum(0, "f8") for t in tables
        )
        return cls(columns, np.asarray(total / 2**20 / sum(map(len, tables)), np.float32))

    def directions(self, table: Table) -> Matrix:
        """Return the vectors, centred and of unit length."""
        centred = unit_length(unit_length(matrix_of(table, self.columns)) - self.centre)
        return np.asarray(np.rint(centred / np.float32(self.step)) * np.float32(self.step))
