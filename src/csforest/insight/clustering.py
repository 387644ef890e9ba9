"""Gather flagged points into clusters, and join those that are parts of one thing."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

STRAY = -1
Points = NDArray[np.float32]

_SMALLEST_SHARE, SMALLEST_CLUSTER = 0.012, 5
_NEIGHBOUR = 4
_NO_GAP = 1.5  # times the spacing within the two clusters
_AMONG_KNOWN = 0.2  # a member this much nearer to known rows than its fellows is a false alarm
_STRAYING = 0.8  # a stray joins a cluster that is this much nearer than any known row


def nearest_among(points: Points, others: Points) -> tuple[NDArray[np.intp], NDArray[np.float32]]:
    """Return the nearest of `others` to each point, and its distance."""
    from sklearn.metrics import pairwise_distances_argmin_min

    return pairwise_distances_argmin_min(points, others)  # type: ignore[no-any-return]


def search_among(points: Points, n_neighbours: int) -> Any:
    """Return an object whose `kneighbors` finds that many of `points`, or all."""
    from sklearn.neighbors import NearestNeighbors

    return NearestNeighbors(n_neighbors=min(n_neighbours, len(points))).fit(points)


def spacing(points: Points, neighbour: int) -> NDArray[np.float32]:
    """Return each point's distance to its n-th neighbour, leaving aside equal points."""
    distinct, position = np.unique(points, axis=0, return_inverse=True)
    if len(distinct) < 2:
        return np.zeros(len(points), np.float32)
    search = search_among(distinct, min(neighbour, len(distinct) - 1))
    return np.asarray(search.kneighbors()[0][position, -1])


def dense_parts(points: Points) -> NDArray[np.intp]:
    """Return each point's cluster, from 0, or STRAY."""
    from sklearn.cluster import HDBSCAN

    smallest = max(SMALLEST_CLUSTER, round(_SMALLEST_SHARE * len(points)))
    options = {"min_cluster_size": smallest, "min_samples": min(smallest, 5), "copy": True}
    found = HDBSCAN(**options).fit_predict(points)
    if found.max() < 0:  # no division at all: the rows may be of one kind
        found = HDBSCAN(**options, allow_single_cluster=True).fit_predict(points)
    return np.asarray(np.maximum(found, STRAY), np.intp)


def far_apart(
    found: NDArray[np.intp], known: NDArray[np.float64], values: NDArray[np.float64]
) -> NDArray[np.bool_]:
    """Mark the pairs of clusters that one column's `values` put far apart. Ranks would hide that.

    The gap must be wider than either cluster, and than half of the range of the `known` rows.
    """
    ends = [
        np.quantile(values[found == at] / 2, [0.05, 0.95], axis=0) for at in range(found.max() + 1)
    ]
    if not ends:
        return np.zeros((0, 0), bool)
    (low, high), wide = np.swapaxes(ends, 0, 1), np.ptp(known / 4, axis=0)
    is_flag = np.array([len(np.unique(column)) == 2 for column in known.T])
    least = np.where(is_flag, np.inf, np.maximum(high - low, wide))
    above = np.array(
        [(low[at] - high > np.maximum(least[at], least)).any(axis=1) for at in range(len(ends))]
    )
    return np.asarray(above | above.T)


def joined(
    found: NDArray[np.intp], points: Points, to_known: NDArray[np.float32], apart: NDArray[np.bool_]
) -> NDArray[np.intp]:
    """Merge clusters with no real gap between them, and take in the strays at their edges.

    A gap is real if it is wide for the spacing of the points, and wider than their distance
    `to_known` rows; or if the pair is marked as `apart`.
    """
    from scipy.sparse.csgraph import connected_components

    if not (n_parts := int(found.max()) + 1):
        return found
    among_flagged = spacing(points, 1) < to_known
    members = [found == at for at in range(n_parts)]
    to_part = np.column_stack([nearest_among(points, points[own])[1] for own in members])
    gaps = np.array([to_part[own].min(axis=0) for own in members])
    spaces = np.array([np.median(spacing(points[own], _NEIGHBOUR)) for own in members])
    away = np.array([np.median(to_known[own]) for own in members])
    close = np.maximum(_NO_GAP * np.minimum.outer(spaces, spaces), np.minimum.outer(away, away))
    whole = connected_components((gaps <= close) & ~apart, directed=False)[1]
    nearest, gap = to_part.argmin(axis=1), to_part.min(axis=1)
    at_edge = (gap <= _STRAYING * to_known) | ((gap <= _NO_GAP * spaces[nearest]) & among_flagged)
    is_member = (found != STRAY) & (to_known >= _AMONG_KNOWN * away[found])
    return np.where(
        is_member, whole[found], np.where(at_edge & (found == STRAY), whole[nearest], STRAY)
    )
