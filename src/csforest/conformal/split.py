"""Split conformal p-values: a score's rank among those of held-out rows."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.conformal.pools import Pool


class LabelledScores(NamedTuple):
    """The scores of labelled rows, from models that were not fitted on them."""

    scores: NDArray[np.float64]  # (n_rows, n_classes), higher for a better fit
    labels: NDArray[np.intp]  # (n_rows,): positions among the classes

    def counts(self) -> NDArray[np.intp]:
        """Return the number of rows of each class."""
        return np.bincount(self.labels, minlength=self.scores.shape[1])

    def own(self, k: int) -> NDArray[np.float64]:
        """Return class k's scores for its own rows, in ascending order."""
        return np.sort(self.scores[self.labels == k, k])

    def of_own_class(self) -> NDArray[np.float64]:
        """Return each row's score for its own class."""
        return self.scores[np.arange(len(self.labels)), self.labels]

    def missed(self, pool: Pool | None, alpha: float) -> NDArray[Any]:
        """Count each class's rows that the threshold of the pool, or of all rows, would miss."""
        own = self.of_own_class()
        is_missed = rank_among(np.sort(own[pool.rows] if pool else own), own) < alpha
        return np.bincount(self.labels, is_missed, self.scores.shape[1])

    def p_values(
        self, scores: NDArray[np.float64], pool: Pool | None = None
    ) -> NDArray[np.float64]:
        """Rank each column of `scores` among the rows of its class, or of the pool."""
        p_values = np.column_stack([rank_among(self.own(k), s) for k, s in enumerate(scores.T)])
        if pool:
            shared = np.sort(self.of_own_class()[pool.rows])
            p_values[:, pool.classes] = rank_among(shared, scores[:, pool.classes])
        return p_values


def rank_among(ascending: NDArray[np.float64], scores: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return (1 + the number of calibration scores at or below) / (1 + n). Ties include."""
    return (1 + ascending.searchsorted(scores, side="right")) / (1 + len(ascending))


def choose_in_each(
    labels: NDArray[np.intp], counts: NDArray[Any], rng: np.random.Generator
) -> NDArray[np.bool_]:
    """Mark `counts[k]` random rows of each class k."""
    order = np.lexsort([rng.random(len(labels)), labels])
    sizes = np.bincount(labels)
    place = np.empty(len(labels), np.intp)
    place[order] = np.arange(len(labels)) - (np.cumsum(sizes) - sizes)[labels[order]]
    return np.asarray(place < counts[labels])


def hold_out(labels: NDArray[np.intp], share: float, rng: np.random.Generator) -> NDArray[np.bool_]:
    """Mark a random `share` of each class, rounded down, but one row at least of two or more."""
    sizes = np.bincount(labels)
    return choose_in_each(labels, np.maximum(np.floor(sizes * share), sizes > 1), rng)
