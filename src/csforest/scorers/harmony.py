"""Move the rows of two files onto each other, cluster by cluster.

This is Harmony (Korsunsky and others, 2019) for two sources, with the constants of that paper. Rows
are put into soft clusters that favour an even mix of the sources. In each cluster, both sources are
then moved to their common centre, and that is repeated. A cluster that only one source has stays.
Where the paper shrinks a poorly measured move towards zero, we shrink it towards the mean move.

Each step is kept, so that the correction is a function that any further row can be given.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from csforest.runtime.arrays import Floats, Indices, Matrix, unit_length

_SOFTNESS, _DIVERSITY, _RIDGE = 0.1, 2, 1  # the paper's sigma, theta and lambda
_ROWS_PER_CLUSTER, _MOST_CLUSTERS = 30, 100
_STEPS, _ROUNDS = 10, 10  # corrections; and rounds of clustering before each


class Step(NamedTuple):
    """One clustering, and the move that it calls for."""

    centres: Matrix  # (n_clusters, n_dimensions), of unit length
    bias: Floats  # (2, n_clusters): draws each source to the clusters that are short of it
    moves: Floats  # (2, n_clusters, n_dimensions)

    def memberships(self, points: Floats, source: Indices | int) -> Floats:
        """Return each point's share in each cluster."""
        closeness = unit_length(points) @ self.centres.T
        return np.asarray(softmax(2 * closeness / _SOFTNESS + self.bias[source], axis=1))


def _first_centres(points: Matrix, rng: np.random.Generator) -> Matrix:
    """Cluster the points by k-means, from a start that spreads over them."""
    from sklearn.cluster import kmeans_plusplus

    n_clusters = int(np.clip(len(points) // _ROWS_PER_CLUSTER, 1, _MOST_CLUSTERS))
    centres = kmeans_plusplus(points, n_clusters, random_state=int(rng.integers(2**31)))[0]
    for _ in range(_ROUNDS):
        nearest = (points @ centres.T).argmax(axis=1)
        centres = unit_length(np.eye(n_clusters)[nearest].T @ points)
    return np.asarray(centres)


def _clustered(step: Step, points: Floats, source: Indices) -> tuple[Step, Floats]:
    """Update the centres and the bias in turn. Also return the memberships."""
    in_source = np.eye(2)[source]
    for _ in range(_ROUNDS):
        shares = step.memberships(points, source)
        observed = in_source.T @ shares
        expected = np.outer(in_source.mean(axis=0), observed.sum(axis=0))
        wanted = _DIVERSITY * np.log((expected + 1) / (observed + 1))
        bias = step.bias + (wanted - step.bias) / (1 + _DIVERSITY)  # a full step would overshoot
        step = step._replace(centres=unit_length(shares.T @ unit_length(points)), bias=bias)
    return step, step.memberships(points, source)


def _moves(points: Floats, source: Indices, shares: Floats) -> Floats:
    """Return what brings the sources together in each cluster. The larger one moves less."""
    sizes = np.eye(2)[source].T @ shares + 1e-9
    first, second = (shares[source == at].T @ points[source == at] for at in range(2))
    gaps = second / sizes[1, :, None] - first / sizes[0, :, None]
    support = 1 / (1 / sizes).sum(axis=0)
    usual = np.average(gaps, axis=0, weights=support)
    gaps = usual + (gaps - usual) * (support / (support + _RIDGE))[:, None]
    parts = sizes / sizes.sum(axis=0)
    return np.array([gaps * parts[1, :, None], -gaps * parts[0, :, None]])


def harmonise(points: Matrix, source: Indices, rng: np.random.Generator) -> list[Step]:
    """Return the steps that align `points`, which have unit length and a `source` of 0 or 1."""
    given = points.astype(np.float64)
    # The first step has one cluster. Files that lie far apart would share no cluster without it.
    moves = _moves(given, source, np.ones((len(given), 1)))
    steps = [Step(np.zeros((1, given.shape[1]), np.float32), np.zeros((2, 1)), moves)]
    moved = given + moves[source, 0]
    centres = _first_centres(unit_length(moved), rng)
    step = Step(centres, np.zeros((2, len(centres))), moves)
    for _ in range(_STEPS):
        step, shares = _clustered(step, moved, source)
        step = step._replace(moves=_moves(given, source, shares))
        steps.append(step)
        for at in range(2):
            moved[source == at] = given[source == at] + shares[source == at] @ step.moves[at]
    return steps


def corrected(points: Matrix, source: int, steps: list[Step]) -> Matrix:
    """Take points of one source through the steps, and give them unit length again."""
    moved = points.astype(np.float64)
    for step in steps:
        moved = points + step.memberships(moved, source) @ step.moves[source]
    return unit_length(moved)
