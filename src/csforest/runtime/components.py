"""Principal components, of arrays, sparse matrices and linear operators alike."""

from typing import Any

import numpy as np

from csforest.runtime.arrays import Array, Matrix

SPARE_AXES = 8
_ROUGH_STEPS, _FINE_STEPS = 2, 7


def _orthonormal(vectors: Array) -> Matrix:
    """Return a basis of the span of some columns, the longest directions first."""
    squares, turn = np.linalg.eigh(vectors.T.astype(np.float64) @ vectors)
    kept = np.flatnonzero(squares > 1e-10 * squares[-1])[::-1]
    return np.asarray(vectors @ (turn[:, kept] / np.sqrt(squares[kept])), np.float32)


def principal_axes(
    matrix: Any, centre: Matrix, most: int, rng: np.random.Generator, n_steps: int = _ROUGH_STEPS
) -> Matrix:
    """Find the leading axes by subspace iteration, without centring a sparse matrix."""
    scores = rng.standard_normal((matrix.shape[0], most + SPARE_AXES), np.float32)
    axes = _orthonormal(matrix.T @ scores - np.outer(centre, scores.sum(axis=0)))
    for _ in range(n_steps if axes.size else 0):
        scores = matrix @ axes - centre @ axes
        axes = _orthonormal(matrix.T @ scores - np.outer(centre, scores.sum(axis=0)))
    return axes[:, :most]


def principal_components(points: Matrix, most: int, seed: int) -> Matrix:
    """Return the points' first principal components; one column of zeros if they are all equal."""
    if not np.ptp(points, axis=0).any():
        return np.zeros((len(points), 1), np.float32)
    centred = points - points.mean(axis=0)
    origin = np.zeros(points.shape[1], np.float32)
    axes = principal_axes(centred, origin, most, np.random.default_rng(seed), _FINE_STEPS)
    return np.asarray(centred @ axes)
