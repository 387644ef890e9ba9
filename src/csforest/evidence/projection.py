"""Bring one bag's coordinates to one scale and to few dimensions, from that bag's rows alone."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from csforest.evidence.kernels import Affine, Matrix, SparseRows, write_remainders
from csforest.forest.validation import has_form, require

_DIMENSIONS, _MOST_DIMENSIONS = 47, 143  # the second with very many classes; one more is added
_LEAST_SPREAD = 0.1  # of a column's range: a rare value must not outweigh all other columns
_DENSE_FROM = 0.15  # share of entries filled
_POWER_STEPS = 2


def _scales(matrix: sparse.csr_array, is_measured: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Return one over each column's standard deviation, or 1 for a column that keeps its scale."""
    if not is_measured.any():
        return np.ones(matrix.shape[1])
    n, values = matrix.shape[0], matrix.data.astype(np.float64)
    mean, square = (
        np.bincount(matrix.indices, v, len(is_measured)) / n for v in (values, values**2)
    )
    low, high = np.zeros((2, len(is_measured)), np.float32)
    np.minimum.at(low, matrix.indices, matrix.data)
    np.maximum.at(high, matrix.indices, matrix.data)
    spread = np.maximum(np.sqrt(np.maximum(square - mean**2, 0)), _LEAST_SPREAD * (high - low))
    return np.where(is_measured, 1 / np.where(spread > 1e-12, spread, 0.5), 1)


def _orthonormal(vectors: NDArray[Any]) -> Matrix:
    """Return a basis of the span of some columns, the longest directions first."""
    squares, turn = np.linalg.eigh(vectors.T.astype(np.float64) @ vectors)
    kept = np.flatnonzero(squares > 1e-10 * squares[-1])[::-1]
    return np.asarray(vectors @ (turn[:, kept] / np.sqrt(squares[kept])), np.float32)


def _principal_axes(matrix: Any, centre: Matrix, most: int, rng: np.random.Generator) -> Matrix:
    """Find the leading axes by subspace iteration, without centring a sparse matrix."""
    scores = rng.standard_normal((matrix.shape[0], most + 8), np.float32)
    axes = _orthonormal(matrix.T @ scores - np.outer(centre, scores.sum(axis=0)))
    for _ in range(_POWER_STEPS if axes.size else 0):
        scores = matrix @ axes - centre @ axes
        axes = _orthonormal(matrix.T @ scores - np.outer(centre, scores.sum(axis=0)))
    return axes[:, :most]


class Projection(NamedTuple):
    """The leading components of a row, and then the length of all that they leave out."""

    components: Affine
    scale: Matrix
    centre: Matrix  # after scaling

    @classmethod
    def fit(
        cls,
        rows: SparseRows,
        is_measured: NDArray[np.bool_],
        n_classes: int,
        rng: np.random.Generator,
    ) -> tuple["Projection", bool]:
        """Also say whether there were too many columns to keep them all as they are."""
        shape = len(rows.starts) - 1, len(is_measured)
        matrix = sparse.csr_array((rows.values, rows.columns, rows.starts), shape)
        scale = _scales(matrix, is_measured).astype(np.float32)
        centre = (np.bincount(rows.columns, rows.values, shape[1]) * scale / shape[0]).astype(
            np.float32
        )
        used = np.flatnonzero(np.bincount(rows.columns, minlength=1))
        most = min(max(_DIMENSIONS, n_classes), _MOST_DIMENSIONS)
        if is_wide := len(used) > most:
            own = matrix[:, used]
            own.data *= scale[used][own.indices]
            own = own.toarray() if own.nnz > _DENSE_FROM * shape[0] * len(used) else own
            found = _principal_axes(own, centre[used], most, rng)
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
        write_remainders(*rows, self.scale, self.centre, points)
        return points
