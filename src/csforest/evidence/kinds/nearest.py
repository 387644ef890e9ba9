"""The distance to a class's nearest row, allowing for how thinly rows lie there."""

from typing import NamedTuple

import numpy as np

from csforest.evidence.kernels import Landmarks, Matrix
from csforest.evidence.member import Bag, Manner, Points

MANNER = Manner(strength=2.5, reach=6)
_NEIGHBOURS = 3


def _spacing(points: Matrix) -> Matrix:
    """Return each point's mean distance to its nearest few, or NaN for a point that is alone."""
    if len(points) == 1:
        return np.full(1, np.nan, np.float32)
    squares = np.square(points).sum(axis=1)
    between = np.sort(squares[:, None] + squares - 2 * points @ points.T, axis=1)
    spacing = np.sqrt(between[:, 1 : _NEIGHBOURS + 1].clip(0)).mean(axis=1)
    return np.asarray(spacing + 0.3 * spacing.mean() + 1e-2)  # drawn towards its mean


class Nearest(NamedTuple):
    """A distance on standardised columns, over the root of the spacing at the nearest row."""

    landmarks: Landmarks

    @classmethod
    def fit(cls, bag: Bag) -> "Nearest":
        """Keep the labelled rows."""
        points = bag.labelled.values
        classes = np.split(points, np.flatnonzero(np.diff(bag.labels)) + 1)
        spacing = np.concatenate([_spacing(own - own[0]) for own in classes])
        # A class's only row says nothing of spacing, so it takes that of the other classes.
        is_alone = np.isnan(spacing)
        spacing[is_alone] = 1 if is_alone.all() else np.median(spacing[~is_alone])
        return cls(Landmarks.of(points, bag.labels, bag.n_classes, 1 / spacing))

    def misfit(self, points: Points) -> Matrix:
        """Return the distances."""
        return self.landmarks.nearest(points.values)

    def check(self, n_values: int, n_ranks: int) -> int:
        """Check the shapes."""
        return self.landmarks.check(n_values)
