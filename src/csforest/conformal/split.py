"""Split conformal p-values: a score's rank among those of held-out rows."""

from typing import NamedTuple

import numpy as np

from csforest.conformal.pools import Pool
from csforest.runtime.arrays import Array, Floats, Indices, Mask


class LabelledScores(NamedTuple):
    """The scores of labelled rows, from models that were not fitted on them."""

    scores: Floats  # (n_rows, n_classes), higher for a better fit
    labels: Indices  # (n_rows,): positions among the classes

    def counts(self) -> Indices:
        """Return the number of rows of each class."""
        return np.bincount(self.labels, minlength=self.scores.shape[1])

    def own(self, k: int) -> Floats:
        """Return class k's scores for its own rows, in ascending order."""
        return np.sort(self.scores[self.labels == k, k])

    def of_own_class(self) -> Floats:
        """Return each row's score for its own class."""
        return self.scores[np.arange(len(self.labels)), self.labels]

    def missed(self, pool: Pool | None, alpha: float) -> Array:
        """Count each class's rows that the threshold of the pool, or of all rows, would miss."""
        own = self.of_own_class()
        is_missed = rank_among(np.sort(own[pool.rows] if pool else own), own) < alpha
        return np.bincount(self.labels, is_missed, self.scores.shape[1])

    def p_values(self, scores: Floats, pool: Pool | None = None) -> Floats:
        """Rank each column of `scores` among the rows of its class, or of the pool."""
        p_values = np.column_stack([rank_among(self.own(k), s) for k, s in enumerate(scores.T)])
        if pool:
            shared = np.sort(self.of_own_class()[pool.rows])
            p_values[:, pool.classes] = rank_among(shared, scores[:, pool.classes])
        return p_values


def rank_among(ascending: Floats, scores: Floats) -> Floats:
    """Return (1 + the number of calibration scores at or below) / (1 + n). Ties include."""
    return (1 + ascending.searchsorted(scores, side="right")) / (1 + len(ascending))


def choose_in_each(labels: Indices, counts: Array, rng: np.random.Generator) -> Mask:
    """Mark `counts[k]` random rows of each class k."""
    order = np.lexsort([rng.random(len(labels)), labels])
    sizes = np.bincount(labels)
    place = np.empty(len(labels), np.intp)
    place[order] = np.arange(len(labels)) - (np.cumsum(sizes) - sizes)[labels[order]]
    return np.asarray(place < counts[labels])


def hold_out(labels: Indices, share: float, rng: np.random.Generator) -> Mask:
    """Mark a random `share` of each class, rounded down, but one row at least of two or more."""
    sizes = np.bincount(labels)
    return choose_in_each(labels, np.maximum(np.floor(sizes * share), sizes > 1), rng)
