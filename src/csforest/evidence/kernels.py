"""Linear maps and nearest points.

BLAS would round a row differently according to the rows beside it. These kernels add in one fixed
order, so equal rows tie exactly, and a row's result does not depend on how the work was cut up.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.forest.lanes import LANES, load, spread, store, where_above
from csforest.forest.validation import has_form, require
from csforest.runtime.jit import borrowed, kernel, step

Matrix = NDArray[np.float32]
_WIDTH = 3 * LANES  # outputs that are summed in one pass over a row


class SparseRows(NamedTuple):
    """A matrix in compressed rows. `starts` may be a window on longer arrays."""

    starts: NDArray[np.int64]  # (n_rows + 1,)
    columns: NDArray[np.int32]
    values: NDArray[np.float32]


@kernel
def _multiply(rows: SparseRows, dense: int, weights: Matrix, out: Matrix) -> None:
    """Write `rows @ weights` to `out`. Both have three vectors for each row."""
    rows, weights, out = borrowed((rows, weights, out))
    for row in range(len(out) // 3):
        start = row * dense if dense else rows.starts[row]
        a = b = c = spread(0)
        for at in range(start, start + dense if dense else rows.starts[row + 1]):
            column = at - start if dense else rows.columns[np.uint64(at)]
            value = spread(rows.values[np.uint64(at)])
            a = a + value * load(weights, 3 * column)
            b = b + value * load(weights, 3 * column + 1)
            c = c + value * load(weights, 3 * column + 2)
        store(out, 3 * row, a)
        store(out, 3 * row + 1, b)
        store(out, 3 * row + 2, c)


_NO_INDEX = np.zeros(0, np.int64), np.zeros(0, np.int32)


class Affine(NamedTuple):
    """The map from x to `x @ matrix + offset`."""

    panels: Matrix  # (n_panels, 3 * n_inputs, LANES): the matrix, _WIDTH columns at a time
    offset: Matrix  # (n_outputs,)

    @classmethod
    def of(cls, matrix: NDArray[Any], offset: Any = 0) -> "Affine":
        """Lay out a matrix of shape (n_inputs, n_outputs)."""
        n_inputs, n_outputs = matrix.shape
        padded = np.zeros((n_inputs, n_outputs + -n_outputs % _WIDTH), np.float32)
        padded[:, :n_outputs] = matrix
        panels = (
            padded.reshape(n_inputs, -1, _WIDTH).swapaxes(0, 1).reshape(-1, 3 * n_inputs, LANES)
        )
        return cls(np.ascontiguousarray(panels), (np.zeros(n_outputs) + offset).astype(np.float32))

    def check(self, n_inputs: int) -> int:
        """Raise ValueError unless this can be given `n_inputs` columns; return its outputs."""
        require(has_form(self.offset, np.float32, None) and len(self.offset), "offset")
        n_panels = -(-len(self.offset) // _WIDTH)
        require(has_form(self.panels, np.float32, n_panels, 3 * n_inputs, LANES), "linear map")
        return len(self.offset)

    def __call__(self, rows: SparseRows | Matrix) -> Matrix:
        """Map each row."""
        if isinstance(rows, SparseRows):
            n_rows, dense = len(rows.starts) - 1, 0
        else:
            (n_rows, dense), rows = rows.shape, SparseRows(*_NO_INDEX, rows.ravel())
        out = np.empty((len(self.panels), 3 * n_rows, LANES), np.float32)
        for weights, own in zip(self.panels, out, strict=True):
            _multiply(rows, dense, weights, own)
        joined = (
            out.reshape(len(out), n_rows, _WIDTH).swapaxes(0, 1).reshape(n_rows, len(out) * _WIDTH)
        )
        return joined[:, : len(self.offset)] + self.offset


class Landmarks(NamedTuple):
    """Points in classes, in tiles of LANES points. A class's last tile is padded."""

    tiles: Matrix  # (n_tiles * n_dimensions, LANES)
    factors: Matrix  # (n_tiles, LANES): on a point's squared distance; NaN for padding
    ends: NDArray[np.int64]  # (n_classes + 1,): the tiles of each class

    @classmethod
    def of(
        cls, points: Matrix, labels: NDArray[np.intp], n_classes: int, factors: Any = 1
    ) -> "Landmarks":
        """Lay out points whose `labels` ascend."""
        sizes = np.bincount(labels, minlength=n_classes)
        ends = np.cumsum([0, *-(-sizes // LANES)], dtype=np.int64)
        places = np.arange(len(labels)) + (ends[:-1] * LANES - np.cumsum(sizes) + sizes)[labels]
        padded = np.zeros((ends[-1] * LANES, points.shape[1]), np.float32)
        scale = np.full(len(padded), np.nan, np.float32)
        padded[places], scale[places] = points, factors
        tiles = padded.reshape(-1, LANES, points.shape[1]).swapaxes(1, 2).reshape(-1, LANES)
        return cls(np.ascontiguousarray(tiles), scale.reshape(-1, LANES), ends)

    def check(self, n_dimensions: int) -> int:
        """Raise ValueError unless this fits points of `n_dimensions`; return its classes."""
        require(has_form(self.factors, np.float32, None, LANES), "factors")
        require(has_form(self.tiles, np.float32, len(self.factors) * n_dimensions, LANES), "points")
        require(has_form(self.ends, np.int64, None) and self.ends[0] == 0, "classes of points")
        require((np.diff(self.ends) >= 0).all() and self.ends[-1] == len(self.factors), "tiles")
        return len(self.ends) - 1

    def nearest(self, points: Matrix) -> Matrix:
        """Return the distance to each class's nearest point, or infinity if it has none."""
        squares = np.empty((len(points), len(self.ends) - 1), np.float32)
        _nearest(self, np.ascontiguousarray(points), np.empty((4, LANES), np.float32), squares)
        return np.sqrt(squares)


@step
def _add_square(total: Any, landmarks: Any, value: float) -> Any:
    gap = landmarks - spread(value)
    return total + gap * gap


@step
def _keep_least(best: Matrix, at: int, squares: Any) -> None:
    store(best, at, where_above(load(best, at), squares, squares, load(best, at)))


@kernel
def _nearest(landmarks: Landmarks, points: Matrix, best: Matrix, out: Matrix) -> None:
    """Take four rows at a time, so that each tile is read once for them all."""
    landmarks, points, best, out = borrowed((landmarks, points, best, out))
    last, n_dimensions = len(points) - 1, points.shape[1]
    for first in range(0, len(points), 4):
        h, i = np.uint64(first), np.uint64(min(first + 1, last))
        j, k = np.uint64(min(first + 2, last)), np.uint64(min(first + 3, last))
        for label in range(out.shape[1]):
            for at in range(4):
                store(best, at, spread(np.inf))
            for tile in range(landmarks.ends[label], landmarks.ends[label + 1]):
                a = b = c = d = spread(0)
                for axis in range(n_dimensions):
                    own = load(landmarks.tiles, tile * n_dimensions + axis)
                    a, b = (
                        _add_square(a, own, points[h, axis]),
                        _add_square(b, own, points[i, axis]),
                    )
                    c, d = (
                        _add_square(c, own, points[j, axis]),
                        _add_square(d, own, points[k, axis]),
                    )
                factors = load(landmarks.factors, tile)
                _keep_least(best, 0, a * factors)
                _keep_least(best, 1, b * factors)
                _keep_least(best, 2, c * factors)
                _keep_least(best, 3, d * factors)
            for at in range(min(4, len(points) - first)):
                least = best[at, 0]
                for lane in range(1, LANES):
                    least = min(least, best[at, lane])
                out[first + at, label] = least


@kernel
def _squares(rows: SparseRows, centre: Matrix, scale: Matrix, out: NDArray[np.float64]) -> None:
    for row in range(len(out)):
        total = 0.0
        for at in range(rows.starts[row], rows.starts[row + 1]):
            column, value = np.uint32(rows.columns[np.uint64(at)]), rows.values[np.uint64(at)]
            scaled = np.float64(value * scale[column])
            total += scaled * (scaled - 2 * centre[column])
        out[row] += total


def squared_lengths(rows: SparseRows, scale: Matrix, centre: Matrix) -> NDArray[np.float64]:
    """Return the squared length of each row of `rows * scale - centre`."""
    out = np.full(len(rows.starts) - 1, np.square(centre, dtype=np.float64).sum())
    _squares(rows, centre, scale, out)
    return out
