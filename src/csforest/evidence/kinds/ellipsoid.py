"""The Mahalanobis distance to a class's mean."""

from typing import NamedTuple

import numpy as np

from csforest.evidence.kernels import Affine, Matrix
from csforest.evidence.member import Bag, Manner, Points
from csforest.evidence.scatter import class_means, whitening
from csforest.forest.validation import require

MANNER = Manner(strength=0.5)
_SHRINKAGE = 0.005
_MOST_OUTPUTS = 1_500  # classes times dimensions; the cost of a row grows with it


class Ellipsoid(NamedTuple):
    """Each class has its own covariance, shrunk towards the common one the fewer its rows."""

    whiten: Affine  # for one class after another

    @classmethod
    def fit(cls, bag: Bag) -> "Ellipsoid | None":
        """Estimate the covariances."""
        n_dimensions = bag.labelled.values.shape[1]
        if bag.n_classes * n_dimensions > _MOST_OUTPUTS:
            return None
        means, residuals = class_means(bag.labelled.values, bag.labels)
        common = residuals.T @ residuals / len(residuals)
        matrix = np.zeros((n_dimensions, bag.n_classes, n_dimensions))
        offset = np.full((bag.n_classes, n_dimensions), np.inf)
        for k, mean in zip(np.unique(bag.labels), means, strict=True):
            own = residuals[bag.labels == k]
            borrowed = n_dimensions / (n_dimensions + len(own)) / 4
            covariance = (1 - borrowed) * own.T @ own / len(own) + borrowed * common
            matrix[:, k] = whitening(covariance, _SHRINKAGE)
            offset[k] = -mean @ matrix[:, k]
        return cls(Affine.of(matrix.reshape(n_dimensions, -1), offset.ravel()))

    def misfit(self, points: Points) -> Matrix:
        """Return the distances."""
        n_rows, n_dimensions = points.values.shape
        white = self.whiten(points.values).reshape(
            n_rows, len(self.whiten.offset) // n_dimensions, n_dimensions
        )
        return np.asarray(np.sqrt(np.square(white).sum(axis=2)))

    def check(self, n_values: int, n_ranks: int) -> int:
        """Check the shapes."""
        n_classes, rest = divmod(self.whiten.check(n_values), n_values)
        require(not rest, "covariances")
        return n_classes
