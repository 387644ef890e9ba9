"""The distance to a class's nearest row, most of all along the directions that part the classes."""

from typing import NamedTuple

import numpy as np

from csforest.evidence.kernels import Affine, Landmarks, Matrix
from csforest.evidence.member import Bag, Manner, Points
from csforest.evidence.scatter import class_means, whitening

MANNER = Manner(strength=2)
_SHRINKAGE = 0.05
_OTHER_DIRECTIONS = 0.15  # their weight: a new class may differ where the known ones do not


class Discriminant(NamedTuple):
    """A distance on ranked columns, whitened within classes and stretched between them."""

    metric: Affine
    landmarks: Landmarks

    @classmethod
    def fit(cls, bag: Bag) -> "Discriminant":
        """Find Fisher's discriminants, and keep the labelled rows."""
        means, residuals = class_means(bag.labelled.ranks, bag.labels)
        white = whitening(residuals.T @ residuals / len(residuals), _SHRINKAGE)
        apart = (means - means.mean(axis=0)) @ white
        between, axes = np.linalg.eigh(apart.T @ apart / len(apart))
        share = between.clip(0) / (1 + between.clip(0))
        metric = Affine.of(white @ axes * np.sqrt(share + _OTHER_DIRECTIONS))
        return cls(metric, Landmarks.of(metric(bag.labelled.ranks), bag.labels, bag.n_classes))

    def misfit(self, points: Points) -> Matrix:
        """Return the distances."""
        return self.landmarks.nearest(self.metric(points.ranks))

    def check(self, n_values: int, n_ranks: int) -> int:
        """Check the shapes."""
        return self.landmarks.check(self.metric.check(n_ranks))
