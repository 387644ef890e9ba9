"""Find the nearest points, by whichever search suits their number."""

import math

import numpy as np

from csforest.runtime.arrays import Indices, Matrix
from csforest.runtime.blas import blas_threads

_LITTLE_WORK = 5_000_000  # differences; these take less time than importing scikit-learn
_ALL_PAIRS_UP_TO = 30_000  # points; past this, a tree pays where there are few dimensions
_EXACT_UP_TO = 150_000
_CELLS_SEARCHED = 24


def _by_sorting(points: Matrix, n: int, asked: Matrix | None) -> tuple[Matrix, Indices]:
    distances = np.linalg.norm((points if asked is None else asked)[:, None] - points, axis=2)
    if asked is None:
        np.fill_diagonal(distances, np.inf)
    order = np.argsort(distances, axis=1, kind="stable")[:, :n]
    return np.take_along_axis(distances, order, axis=1), order


def _exactly(points: Matrix, n: int, asked: Matrix | None) -> tuple[Matrix, Indices]:
    if points.size * len(points if asked is None else asked) <= _LITTLE_WORK:
        return _by_sorting(points, n, asked)
    from sklearn.neighbors import NearestNeighbors

    algorithm = "brute" if len(points) <= _ALL_PAIRS_UP_TO else "auto"
    search = NearestNeighbors(n_neighbors=n, algorithm=algorithm).fit(points)
    return search.kneighbors(asked)  # type: ignore[no-any-return]


def _members(cells: Indices, n_cells: int) -> list[Indices]:
    """Return the positions in `cells` of each cell's entries."""
    ends = np.cumsum(np.bincount(cells, minlength=n_cells))
    return np.split(np.argsort(cells, kind="stable"), ends[:-1])


def _approximately(points: Matrix, n: int, asked: Matrix) -> tuple[Matrix, Indices]:
    """Search an inverted file: only the cells of the few centres that are nearest to each point.

    Where those hold too few points, the nearest one fills their places.
    """
    centres = np.unique(points[:: math.isqrt(len(points))], axis=0)
    n_searched = min(_CELLS_SEARCHED, len(centres))
    held = _members(_exactly(centres, 1, points)[1][:, 0], len(centres))
    visits = _members(_exactly(centres, n_searched, asked)[1].ravel(), len(centres))
    distances = np.full((len(asked), n), np.inf)
    nearest = np.zeros((len(asked), n), np.intp)
    for members, visitors in zip(held, visits, strict=True):
        rows = visitors // n_searched
        if not (len(members) and len(rows)):
            continue
        apart, places = _exactly(points[members], min(n, len(members)), asked[rows])
        apart = np.hstack([distances[rows], apart])
        places = np.hstack([nearest[rows], members[places]])
        order = np.argsort(apart, axis=1, kind="stable")[:, :n]
        distances[rows] = np.take_along_axis(apart, order, axis=1)
        nearest[rows] = np.take_along_axis(places, order, axis=1)
    order = np.arange(n) * np.isfinite(distances)
    return np.take_along_axis(distances, order, axis=1), np.take_along_axis(nearest, order, axis=1)


@blas_threads()
def nearest_rows(points: Matrix, n: int, asked: Matrix | None = None) -> tuple[Matrix, Indices]:
    """Return the distances to the `n` nearest of `points`, and their positions, the nearest first.

    They are those of the points `asked`, or else of `points` themselves, each without itself.
    """
    n = min(n, len(points) - (asked is None))
    if asked is not None and min(len(points), len(asked)) > _EXACT_UP_TO:
        return _approximately(points, n, asked)
    return _exactly(points, n, asked)
