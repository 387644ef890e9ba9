"""How closely batch rows lie about a row. With a distance to a class, it makes a density ratio."""

from typing import NamedTuple

import numpy as np

from csforest.evidence.kernels import Landmarks, Matrix
from csforest.evidence.member import Bag, Manner, Points
from csforest.forest.validation import has_form, require

MANNER = Manner(strength=4.5, is_distance=False)
_PARTS = 3  # a distance is a mean over this many parts of the batch, which steadies it
_FEWEST_ROWS = 30


def _directions(points: Matrix) -> Matrix:
    lengths = np.sqrt(np.square(points).sum(axis=1, keepdims=True))
    return np.asarray(points / (lengths + np.float32(1e-6)))


class Crowding(NamedTuple):
    """One over the distance to the batch, on ranked columns: both by place and by direction."""

    scale: Matrix  # half whitens the components, and drops the length of what they leave out
    places: Landmarks
    directions: Landmarks
    floors: Matrix  # half of a labelled row's two distances

    @classmethod
    def fit(cls, bag: Bag) -> "Crowding | None":
        """Keep the batch rows."""
        if len(bag.batch.ranks) < _FEWEST_ROWS:
            return None
        known = bag.labelled.ranks
        scale = 1 / np.sqrt(known.std(axis=0) + np.float32(known.std() / 10 + 1e-3))
        scale[-1] = 0
        points, parts = bag.batch.ranks * scale, np.arange(len(bag.batch.ranks)) % _PARTS
        order = np.argsort(parts, kind="stable")
        landmarks = (
            Landmarks.of(p[order], parts[order], _PARTS) for p in (points, _directions(points))
        )
        member = cls(scale, next(landmarks), next(landmarks), np.zeros(2, np.float32))
        member.floors[:] = member._distances(known[::4]).mean(axis=1) / 2 + 1e-3
        return member

    def _distances(self, ranks: Matrix) -> Matrix:
        points = ranks * self.scale
        both = self.places.nearest(points), self.directions.nearest(_directions(points))
        return np.add.reduce(both, axis=2) / np.float32(_PARTS)  # type: ignore[no-any-return]

    def misfit(self, points: Points) -> Matrix:
        """Return one number for all classes."""
        by_place, by_direction = self._distances(points.ranks) + self.floors[:, None]
        return np.asarray(1 / np.sqrt(by_place * by_direction)[:, None])

    def check(self, n_values: int, n_ranks: int) -> int:
        """Check the shapes."""
        require(self.places.check(n_ranks) == self.directions.check(n_ranks) == _PARTS, "batch")
        require(has_form(self.scale, np.float32, n_ranks), "scale")
        require(has_form(self.floors, np.float32, 2), "floors")
        return 1
