"""Linear maps and nearest points.

BLAS would round a row differently according to the rows beside it. These kernels add in one fixed
order, so equal rows tie exactly, and a row's result does not depend on how the work was cut up.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.forest.lanes import LANES, add_product, load, spread, store, where_above
from csforest.runtime.arrays import Array, Indices, Matrix, require
from csforest.runtime.jit import aligned_zeros, borrowed, kernel, step

_STEP_BITS = 13
_WIDTH = 3 * LANES  # outputs that are summed in one pass over a row


class SparseRows(NamedTuple):
    """A matrix in compressed rows. `starts` may be a window on longer arrays."""

    starts: NDArray[np.int64]  # (n_rows + 1,)
    columns: NDArray[np.int32]
    values: Matrix


@kernel
def _multiply(
    starts: NDArray[np.int64],
    columns: NDArray[np.int32],
    values: Matrix,
    dense: int,
    panels: Matrix,
    n_panels: int,
    out: Matrix,
) -> None:
    """Write `rows @ weights` to `out`, three vectors for each row and panel.

    There are `n_panels` for all rows, or so many for each row. Here and below, plain arrays are
    passed faster than records, which tells for a single row.
    """
    starts, columns, values, panels, out = borrowed((starts, columns, values, panels, out))
    stride = n_panels * (len(panels) > n_panels)
    for panel in range(n_panels):
        for row in range(len(out) // (3 * n_panels)):
            weights = panels[row * stride + panel]
            start = row * dense if dense else starts[row]
            a = b = c = spread(0)
            for at in range(start, start + dense if dense else starts[row + 1]):
                column = at - start if dense else columns[np.uint64(at)]
                value = spread(values[np.uint64(at)])
                a = add_product(a, value, load(weights, 3 * column))
                b = add_product(b, value, load(weights, 3 * column + 1))
                c = add_product(c, value, load(weights, 3 * column + 2))
            first = 3 * (row * n_panels + panel)
            store(out, first, a)
            store(out, first + 1, b)
            store(out, first + 2, c)


def aligned(table: Array) -> Array:
    """Return a copy that starts on a cache line."""
    copy = aligned_zeros(table.shape, table.dtype)
    copy[:] = table
    return copy


_NO_INDEX = np.zeros(0, np.int64), np.zeros(0, np.int32)


class Affine(NamedTuple):
    """The map from x to `x @ matrix + offset`."""

    panels: Matrix  # (n_panels, 3 * n_inputs, LANES): the matrix, _WIDTH columns at a time
    offset: Matrix  # (n_outputs,)

    @classmethod
    def of(cls, matrix: Array, offset: Any = 0) -> "Affine":
        """Lay out a matrix of shape (n_inputs, n_outputs)."""
        n_inputs, n_outputs = matrix.shape
        padded = np.zeros((n_inputs, n_outputs + -n_outputs % _WIDTH), np.float32)
        padded[:, :n_outputs] = matrix
        panels = (
            padded.reshape(n_inputs, -1, _WIDTH).swapaxes(0, 1).reshape(-1, 3 * n_inputs, LANES)
        )
        return cls(aligned(panels), (np.zeros(n_outputs) + offset).astype(np.float32))

    @classmethod
    def stacked(cls, parts: Sequence["Affine"]) -> "Affine":
        """Return the map that sends each of as many rows through its own part."""
        panels, offsets = zip(*parts, strict=True)
        return cls(aligned(np.concatenate(panels)), np.array(offsets))

    def plain(self) -> tuple[Matrix, Matrix]:
        """Return the matrix and the offset, as `of` takes them."""
        n_panels, n_vectors, lanes = self.panels.shape
        rows = self.panels.reshape(n_panels, -1, 3 * lanes).swapaxes(0, 1)
        return rows.reshape(n_vectors // 3, -1)[:, : len(self.offset)].copy(), self.offset

    def check(self, n_inputs: int) -> int:
        """Raise ValueError unless this can be given `n_inputs` columns; return its outputs."""
        require(self.panels.shape[1] == 3 * n_inputs, "linear map")
        return len(self.offset)

    def __call__(self, rows: SparseRows | Matrix) -> Matrix:
        """Map each row."""
        if isinstance(rows, SparseRows):
            n_rows, dense = len(rows.starts) - 1, 0
        else:
            (n_rows, dense), rows = rows.shape, SparseRows(*_NO_INDEX, rows.ravel())
        n_outputs = self.offset.shape[-1]
        n_panels = -(-n_outputs // _WIDTH)
        out = np.empty((3 * n_panels * n_rows, LANES), np.float32)
        _multiply(*rows, dense, self.panels, n_panels, out)
        return out.reshape(n_rows, n_panels * _WIDTH)[:, :n_outputs] + self.offset


def _step_of(points: Matrix) -> Matrix:
    """Return the power of two of which the largest coordinate is a few thousand times."""
    exponent = np.frexp(np.abs(points).max(initial=1))[1] - _STEP_BITS
    return np.ldexp(np.ones(1, np.float32), exponent)


def as_steps(points: Matrix) -> tuple[NDArray[np.int16], Matrix] | None:
    """Return rounded points as whole numbers, and their step; or None if that would change any."""
    size = _step_of(points)
    if (points % size).any():  # rounding may have carried the largest up to a power of two
        size = size / np.float32(2)
    return None if (points % size).any() else ((points / size).astype(np.int16), size)


class Landmarks(NamedTuple):
    """Points in classes, in tiles of LANES points. A class's last tile is padded."""

    tiles: Matrix  # (n_tiles * n_dimensions, LANES)
    factors: Matrix  # (n_tiles, LANES): on a point's squared distance; NaN for padding
    ends: NDArray[np.int64]  # (n_classes + 1,): the tiles of each class

    @classmethod
    def of(cls, points: Matrix, labels: Indices, n_classes: int, factors: Any = 1) -> "Landmarks":
        """Keep points whose `labels` ascend, rounded so that they take less than half the room."""
        size = _step_of(points)
        return cls.laid_out(np.rint(points / size) * size, labels, n_classes, factors)

    @classmethod
    def laid_out(cls, points: Matrix, labels: Indices, n_classes: int, factors: Any) -> "Landmarks":
        """Keep them as they are."""
        sizes = np.bincount(labels, minlength=n_classes)
        ends = np.cumsum([0, *-(-sizes // LANES)], dtype=np.int64)
        places = np.arange(len(labels)) + (ends[:-1] * LANES - np.cumsum(sizes) + sizes)[labels]
        padded = np.zeros((ends[-1] * LANES, points.shape[1]), np.float32)
        scale = np.full(len(padded), np.nan, np.float32)
        padded[places], scale[places] = points, factors
        tiles = padded.reshape(-1, LANES, points.shape[1]).swapaxes(1, 2).reshape(-1, LANES)
        return cls(aligned(tiles), scale.reshape(-1, LANES), ends)

    def plain(self) -> tuple[Matrix, NDArray[np.int64], Matrix]:
        """Return the points, the number of them in each class, and their factors."""
        (n_tiles, lanes), is_point = self.factors.shape, ~np.isnan(self.factors.ravel())
        points = self.tiles.reshape(n_tiles, -1, lanes).swapaxes(1, 2).reshape(len(is_point), -1)
        sizes = np.diff(np.cumsum([0, *is_point], dtype=np.int64)[self.ends * lanes])
        return points[is_point], sizes, self.factors.ravel()[is_point]

    def check(self, n_dimensions: int) -> int:
        """Raise ValueError unless this fits points of `n_dimensions`; return its classes."""
        require(len(self.tiles) == len(self.factors) * n_dimensions, "points")
        return len(self.ends) - 1

    def nearest(self, points: Matrix) -> Matrix:
        """Return the distance to each class's nearest point, or infinity if it has none."""
        distances = np.empty((len(points), len(self.ends) - 1), np.float32)
        _nearest(*self, np.ascontiguousarray(points), distances)
        return distances


@step
def add_square(total: Any, landmarks: Any, value: float) -> Any:
    """Add the squared gaps along one axis."""
    gap = landmarks - spread(value)
    return add_product(total, gap, gap)


@step
def keep_least(best: Matrix, at: int, squares: Any) -> None:
    """Keep the lesser in each lane of a row."""
    store(best, at, where_above(load(best, at), squares, squares, load(best, at)))


@step
def least_of(best: Matrix, at: int) -> Any:
    """Return the least lane of a row."""
    least = best[at, 0]
    for lane in range(1, LANES):
        least = min(least, best[at, lane])
    return least


@kernel
def _nearest(
    tiles: Matrix, scales: Matrix, ends: NDArray[np.int64], points: Matrix, out: Matrix
) -> None:
    """Take four rows at a time, so that each tile is read once for them all."""
    tiles, scales, ends, points, out = borrowed((tiles, scales, ends, points, out))
    best = np.empty((4, LANES), np.float32)
    last, n_dimensions = len(points) - 1, points.shape[1]
    for first in range(0, len(points), 4):
        h, i = np.uint64(first), np.uint64(min(first + 1, last))
        j, k = np.uint64(min(first + 2, last)), np.uint64(min(first + 3, last))
        for label in range(out.shape[1]):
            for at in range(4):
                store(best, at, spread(np.inf))
            for tile in range(ends[label], ends[label + 1]):
                a = b = c = d = spread(0)
                for axis in range(n_dimensions):
                    own = load(tiles, tile * n_dimensions + axis)
                    a, b = (
                        add_square(a, own, points[h, axis]),
                        add_square(b, own, points[i, axis]),
                    )
                    c, d = (
                        add_square(c, own, points[j, axis]),
                        add_square(d, own, points[k, axis]),
                    )
                factors = load(scales, tile)
                keep_least(best, 0, a * factors)
                keep_least(best, 1, b * factors)
                keep_least(best, 2, c * factors)
                keep_least(best, 3, d * factors)
            for at in range(min(4, len(points) - first)):
                out[first + at, label] = np.sqrt(least_of(best, at))


@kernel
def write_remainders(
    starts: NDArray[np.int64],
    columns: NDArray[np.int32],
    values: Matrix,
    scales: Matrix,
    centres: Matrix,
    points: Matrix,
) -> None:
    """Put in the last column of `points` the length of `rows * scale - centre` that they lack.

    `scales` and `centres` have one row, or one for each row.
    """
    scale, centre, of_centre = scales[0], centres[0], 0.0
    for row in range(len(points)):
        if row < len(centres):
            scale, centre, of_centre = scales[row], centres[row], 0.0
            for value in centre:
                of_centre += np.float64(value) ** 2
        whole, kept = of_centre, 0.0
        for at in range(starts[row], starts[row + 1]):
            column = np.uint32(columns[np.uint64(at)])
            scaled = np.float64(values[np.uint64(at)] * scale[column])
            whole += scaled * (scaled - 2 * centre[column])
        for value in points[row]:
            kept += np.float64(value) ** 2
        points[row, -1] = np.sqrt(max(whole * (1 - 1e-5) - kept - 1e-9, 0))  # less rounding
