"""Cut points into communities of their shared-neighbour graph, by the Leiden algorithm."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from csforest.diagnostics.count import FEWEST_IN_A_GROUP
from csforest.runtime.arrays import Indices, Matrix
from csforest.runtime.neighbours import nearest_rows

_NEIGHBOURS = 12, 20
_RESOLUTION = 4  # too fine on purpose: parts of one class are then joined again
_APART = 3  # times the sum of two deviations; the halves of one class give under 2
_JOINED_FROM = 0.05  # the share of a community's links that lead to one other


def _links(targets: Indices, n_columns: int) -> sparse.csr_array:
    starts = np.arange(len(targets) + 1) * targets.shape[1]
    return sparse.csr_array(
        (np.ones(targets.size), targets.ravel(), starts), (len(targets), n_columns)
    )


def n_neighbours(n_points: int, n_classes: int) -> int:
    """Return the root of the number of points, within limits; but at most a quarter of them.

    A neighbourhood must be smaller than a class, and as many may be new as are known.
    """
    wanted = min(n_points**0.5, n_points / n_classes / 3)
    return max(min(int(np.clip(wanted, *_NEIGHBOURS)), n_points // 4), 2)


def shared_neighbours(points: Matrix, k: int, is_signal: bool) -> sparse.csr_array:
    """Link each point to its `k` neighbours, by the Jaccard index of their neighbourhoods."""
    own = np.arange(len(points))[:, None]
    near = _links(np.hstack([own, nearest_rows(points, k)[1]]), len(points))
    # In many dimensions, clusters have no edges until their points are drawn together.
    if is_signal:
        near = _links(np.hstack([own, nearest_rows(near @ points, k)[1]]), len(points))
    graph = sparse.csr_array((near @ near.T).multiply(near + near.T > 0))
    graph.data /= 2 * near.indptr[1] - graph.data
    graph.setdiag(0)
    graph.eliminate_zeros()
    return graph


def _are_apart(first: Matrix, second: Matrix) -> bool:
    """Say whether two sets of points have a wide gap, along the line between their centres."""
    if min(len(first), len(second)) < FEWEST_IN_A_GROUP:
        return False  # so few show no spread
    line = first.mean(axis=0) - second.mean(axis=0)
    return bool(line @ line > _APART * ((first @ line).std() + (second @ line).std()))


def joined(graph: sparse.csr_array, labels: Indices, points: Matrix | None) -> Indices:
    """Join communities while a fair share of one's links lead to another; the closest first.

    A community of a few rows has to have such links, so its `points` must not lie apart either.
    """
    members = _links(labels[:, None], labels.max() + 1)
    between, labels = (members.T @ graph @ members).toarray(), labels.copy()
    totals = between.sum(axis=1) + 1e-9
    np.fill_diagonal(between, 0)
    while (shares := between / np.minimum.outer(totals, totals)).max() >= _JOINED_FROM:
        first, second = divmod(int(shares.argmax()), len(shares))
        if points is not None and _are_apart(points[labels == first], points[labels == second]):
            between[first, second] = between[second, first] = 0
            continue
        labels[labels == second] = first
        totals[first] += totals[second]
        between[first] += between[second]
        between[:, first] = between[first]
        between[second] = between[:, second] = between[first, first] = 0
    return np.asarray(pd.factorize(labels)[0])


def communities(points: Matrix, is_signal: bool, n_classes: int, seed: int) -> Indices:
    """Return each point's community, from 0. `n_classes` counts the known ones."""
    from graspologic_native import leiden_csr

    if len(points) < 3:
        return np.zeros(len(points), np.intp)
    graph = shared_neighbours(points, n_neighbours(len(points), n_classes), is_signal)
    arrays: Any = graph.indptr.astype(np.int64), graph.indices.astype(np.int32), graph.data
    found = leiden_csr(
        *arrays, len(points), resolution=_RESOLUTION, iterations=2, seed=seed % 2**32
    )[1]
    # In many dimensions, any few points seem to lie apart along some line.
    return joined(
        graph, np.array([found[at] for at in range(len(points))]), None if is_signal else points
    )
