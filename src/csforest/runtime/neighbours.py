"""Find the nearest points, by whichever search suits their number."""

from typing import Any

import numpy as np
from threadpoolctl import threadpool_info

from csforest.runtime.arrays import Indices, Matrix
from csforest.runtime.blas import blas_threads

_LITTLE_WORK = 5_000_000  # differences; these take less time than importing scikit-learn
_ALL_PAIRS_UP_TO = 30_000  # points; past this, a tree pays where there are few dimensions
_EXACT_UP_TO = 150_000


def _by_sorting(points: Matrix, n: int, asked: Matrix | None) -> tuple[Matrix, Indices]:
    distances = np.linalg.norm((points if asked is None else asked)[:, None] - points, axis=2)
    if asked is None:
        np.fill_diagonal(distances, np.inf)
    order = np.argsort(distances, axis=1, kind="stable")[:, :n]
    return np.take_along_axis(distances, order, axis=1), order


def _approximately(points: Matrix, n: int, asked: Matrix) -> tuple[Matrix, Indices]:
    """Search a graph. Where it finds too few, the nearest one fills their places."""
    from usearch.index import Index

    index = Index(ndim=points.shape[1], metric="l2sq", dtype="f32", expansion_add=48)
    index.add(np.arange(len(points)), points, threads=1)  # with more, the index depends on timing
    allowed = min((pool["num_threads"] for pool in threadpool_info()), default=0)
    found: Any = index.search(asked, n, threads=allowed)
    places = np.arange(n) * (np.arange(n) < found.counts[:, None])
    squares = np.take_along_axis(found.distances, places, axis=1)
    return np.sqrt(squares), np.take_along_axis(found.keys, places, axis=1).astype(np.intp)


@blas_threads()
def nearest_rows(points: Matrix, n: int, asked: Matrix | None = None) -> tuple[Matrix, Indices]:
    """Return the distances to the `n` nearest of `points`, and their positions, the nearest first.

    They are those of the points `asked`, or else of `points` themselves, each without itself.
    """
    n = min(n, len(points) - (asked is None))
    if points.size * len(points if asked is None else asked) <= _LITTLE_WORK:
        return _by_sorting(points, n, asked)
    if len(points) > _EXACT_UP_TO and asked is not None:
        return _approximately(points, n, asked)
    from sklearn.neighbors import NearestNeighbors

    algorithm = "brute" if len(points) <= _ALL_PAIRS_UP_TO else "auto"
    search = NearestNeighbors(n_neighbors=n, algorithm=algorithm).fit(points)
    return search.kneighbors(asked)  # type: ignore[no-any-return]
