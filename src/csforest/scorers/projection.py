"""Turn coordinates into a bag's components. Scales and axes come from that bag's rows alone."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from csforest.runtime.arrays import (
    Floats,
    Indices,
    Mask,
    Matrix,
    has_form,
    require,
)
from csforest.runtime.components import principal_axes
from csforest.runtime.jit import kernel
from csforest.scorers.kernels import Affine, SparseRows, write_remainders

_DIMENSIONS, _MOST_DIMENSIONS = 47, 143  # the second with very many classes; one more is added
_LEAST_SPREAD = 0.1  # of a column's range: a rare value must not outweigh all other columns
_DENSE_FROM = 0.15  # share of entries filled
_COUNT, _SUM, _SQUARES, _LOW, _HIGH = range(5)  # of a column's entries


@kernel
def _tally(columns: NDArray[np.int32], values: Matrix, tally: Floats) -> None:
    for at in range(len(values)):
        column, value = np.uint32(columns[at]), np.float64(values[at])
        tally[column, _COUNT] += 1
        tally[column, _SUM] += value
        tally[column, _SQUARES] += value * value
        tally[column, _LOW] = min(tally[column, _LOW], value)
        tally[column, _HIGH] = max(tally[column, _HIGH], value)


@kernel
def _fill(rows: SparseRows, places: Indices, scale: Matrix, out: Matrix) -> None:
    for row in range(len(out)):
        for at in range(np.uint64(rows.starts[row]), np.uint64(rows.starts[row + 1])):
            column = np.uint32(rows.columns[at])
            out[row, np.uint64(places[column])] = rows.values[at] * scale[column]


def _scales(tally: Floats, n: int, is_measured: Mask) -> Matrix:
    """Return one over each column's standard deviation, or 1 for a column that keeps its scale."""
    variance = np.maximum(tally[:, _SQUARES] / n - (tally[:, _SUM] / n) ** 2, 0)
    extent = (tally[:, _HIGH] - tally[:, _LOW]).astype(np.float32)
    spread = np.maximum(np.sqrt(variance), _LEAST_SPREAD * extent)
    return np.where(is_measured, 1 / np.where(spread > 1e-12, spread, 0.5), 1).astype(np.float32)


def _scaled(rows: SparseRows, is_used: Mask, scale: Matrix) -> Any:
    """Return the columns that have entries; as an array, if they have many."""
    shape, places = (len(rows.starts) - 1, int(is_used.sum())), np.cumsum(is_used) - 1
    if len(rows.values) > _DENSE_FROM * shape[0] * shape[1]:
        _fill(rows, places, scale, matrix := np.zeros(shape, np.float32))
        return matrix
    values, columns = rows.values * scale[rows.columns], places.astype(np.int32)[rows.columns]
    return sparse.csr_array((values, columns, rows.starts), shape)


class Projection(NamedTuple):
    """The leading components of a row, and then the length of all that they leave out."""

    components: Affine
    scale: Matrix
    centre: Matrix  # after scaling

    @classmethod
    def fit(
        cls, rows: SparseRows, is_measured: Mask, n_classes: int, rng: np.random.Generator
    ) -> tuple["Projection", bool]:
        """Also say whether there were too many columns to keep them all as they are."""
        shape = len(rows.starts) - 1, len(is_measured)
        _tally(rows.columns, rows.values, tally := np.zeros((shape[1], 5)))
        scale = _scales(tally, shape[0], is_measured)
        centre = (tally[:, _SUM] * scale / shape[0]).astype(np.float32)
        used = np.flatnonzero(is_used := tally[:, _COUNT] > 0)
        most = min(max(_DIMENSIONS, n_classes), _MOST_DIMENSIONS)
        if is_wide := len(used) > most:
            found = principal_axes(_scaled(rows, is_used, scale), centre[used], most, rng)
        else:
            found = np.eye(len(used), dtype=np.float32)
        axes = np.zeros((shape[1], found.shape[1] + 1), np.float32)
        axes[used, :-1] = found
        return cls(Affine.of(axes * scale[:, None], -centre @ axes), scale, centre), is_wide

    def check(self, width: int) -> int:
        """Raise ValueError unless this fits coordinates of `width`; return its dimensions."""
        require(all(has_form(a, np.float32, width) for a in (self.scale, self.centre)), "scales")
        return self.components.check(width)

    def __call__(self, rows: SparseRows) -> Matrix:
        """Return the rows as points."""
        points = self.components(rows)
        write_remainders(*rows, *np.atleast_2d(self.scale, self.centre), points)
        return points
