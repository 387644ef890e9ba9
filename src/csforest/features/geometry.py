"""Place the rows of mixed tables in a space where distance is sensible. No label is used."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.features.design import pooled_matrix
from csforest.features.table import Table

_LAYOUT_COMPONENTS = 30
_SIGNAL_COLUMNS = 50  # this many columns of like range are taken for pixels, spectra or embeddings
_LIKE_RANGE = 4
_FURTHEST = 3


def like_ranges(ranges: NDArray[np.float64]) -> bool:
    """Say whether columns with these ranges look like one signal, in one unit."""
    if len(ranges) < _SIGNAL_COLUMNS:
        return False
    low, middle, high = np.percentile(ranges, [25, 50, 100])
    return bool(middle / _LIKE_RANGE <= low and high / _LIKE_RANGE**2 <= middle)


class Points(NamedTuple):
    """Rows as points."""

    values: NDArray[np.float32]
    is_signal: bool  # many columns in one unit, such as pixels


def on_one_scale(matrix: NDArray[np.float64]) -> Points:
    """Scale a design matrix so that no column dominates by its unit or its outliers.

    Columns that share a unit keep their relative sizes; intensities are evened out by a square
    root. Otherwise each column becomes its ranks, scaled to run from 0 to 1, so a gap or a
    changed category counts as much as a column's whole range.
    """
    matrix = matrix[:, matrix.min(axis=0) < matrix.max(axis=0)] / 2  # halved: ranges stay finite
    if not matrix.shape[1]:
        return Points(np.zeros((len(matrix), 1), np.float32), False)
    if like_ranges(np.ptp(matrix, axis=0)):
        matrix = np.sqrt(matrix) if matrix.min() >= 0 else matrix
        matrix -= matrix.min(axis=0)
        return Points((matrix / matrix.max()).astype(np.float32), True)
    from scipy.stats import rankdata

    for column in matrix.T:
        ranks = rankdata(column)
        column[:] = (ranks - ranks.min()) / np.ptp(ranks)
    return Points(matrix.astype(np.float32), False)


def principal_components(points: NDArray[np.float32], most: int, seed: int) -> NDArray[np.float32]:
    """Return the points' first principal components."""
    from sklearn.decomposition import PCA

    n_components = min(most, *points.shape)
    if not np.ptp(points, axis=0).any():
        return np.zeros((len(points), 1), np.float32)
    return np.asarray(PCA(n_components, random_state=seed).fit_transform(points))


def directions(components: NDArray[np.float32]) -> NDArray[np.float32]:
    """Half whiten the components of a signal and drop their length, which is mostly brightness."""
    tiny = np.finfo(np.float32).tiny
    whitened = components / np.sqrt(components.std(axis=0) + tiny)
    return np.asarray(whitened / (np.linalg.norm(whitened, axis=1, keepdims=True) + tiny))


def _beyond(matrix: NDArray[np.float64], known: NDArray[np.float64]) -> NDArray[np.float32]:
    """Say how far outside the range of the `known` rows each value is, which ranks cannot."""
    low, high = known.min(axis=0) / 2, known.max(axis=0) / 2
    outside = matrix / 2 - (matrix / 2).clip(low, high)
    used = (low < high) & outside.any(axis=0)
    with np.errstate(over="ignore"):
        ranges = outside[:, used] / (high - low)[used]
    return np.asarray(np.arcsinh(ranges).clip(-_FURTHEST, _FURTHEST), np.float32)


def layout(tables: Sequence[Table], seed: int, against_first: bool = False) -> list[Points]:
    """Return the rows of each table as points in one space of few dimensions."""
    scaled = on_one_scale(matrix := pooled_matrix(tables))
    if against_first and not scaled.is_signal:
        scaled = Points(
            np.hstack([scaled.values, _beyond(matrix, matrix[: len(tables[0])])]), False
        )
    points = principal_components(scaled.values, _LAYOUT_COMPONENTS, seed % 2**32)
    ends = np.cumsum([len(table) for table in tables])
    parts = np.split(directions(points) if scaled.is_signal else points, ends[:-1])
    return [Points(part, scaled.is_signal) for part in parts]
