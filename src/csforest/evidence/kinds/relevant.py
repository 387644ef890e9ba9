"""The distance to a class's nearest row, in the columns that each say much about the class."""

from typing import NamedTuple

import numpy as np

from csforest.evidence.kernels import Landmarks, Matrix
from csforest.evidence.member import Bag, Manner, Points
from csforest.forest.validation import has_form, require

MANNER = Manner(strength=1.5)
_BANDS = 8


def _relevance(points: Matrix, bag: Bag) -> Matrix:
    """Return each column's gain in Gini purity when it is cut into bands, beyond chance."""
    n_rows, n_columns = points.shape
    span = np.ptp(points, axis=0) * 1.001 + 1e-6
    bands = ((points - points.min(axis=0)) / span * _BANDS).astype(np.intp)
    cells = (np.arange(n_columns) * _BANDS + bands) * bag.n_classes + bag.labels[:, None]
    counts = np.bincount(cells.ravel(), minlength=n_columns * _BANDS * bag.n_classes)
    counts = counts.reshape(n_columns, _BANDS, -1)
    sizes = counts.sum(axis=2)
    agree = ((counts * (counts - 1)).sum(axis=2) / np.maximum(sizes - 1, 1)).sum(axis=1) / n_rows
    by_chance = np.square(np.bincount(bag.labels) / n_rows).sum()
    return np.asarray((agree - by_chance).clip(0), np.float32)


class Relevant(NamedTuple):
    """A distance on ranked columns, each weighted by its relevance."""

    weights: Matrix
    landmarks: Landmarks

    @classmethod
    def fit(cls, bag: Bag) -> "Relevant | None":
        """Weigh the columns, and keep the labelled rows."""
        relevance = _relevance(bag.labelled.ranks, bag)
        if not relevance.any() or bag.is_wide:
            return None
        weights = (relevance / relevance.max()) ** np.float32(1.5) + np.float32(0.01)
        return cls(weights, Landmarks.of(bag.labelled.ranks * weights, bag.labels, bag.n_classes))

    def misfit(self, points: Points) -> Matrix:
        """Return the distances."""
        return self.landmarks.nearest(points.ranks * self.weights)

    def check(self, n_values: int, n_ranks: int) -> int:
        """Check the shapes."""
        require(has_form(self.weights, np.float32, n_ranks), "weights of columns")
        return self.landmarks.check(n_ranks)
