"""The members that were fitted on one bag, and the weights that the same bag gives them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.evidence.coordinates import Coordinates
from csforest.evidence.kernels import Matrix
from csforest.evidence.kinds import KINDS
from csforest.evidence.member import Bag, Member, Points
from csforest.evidence.projection import Projection
from csforest.evidence.scatter import softmax
from csforest.evidence.voice import Voice
from csforest.forest.validation import require

_CONTRAST, _SHARPNESS, _LEAST_SHARE = map(np.float32, (0.25, 20, 0.05))


def _contrast(distances: list[Matrix]) -> Matrix:
    """Count against a class that another is nearer. A distance alone looks at one class."""
    nearness = softmax(-_SHARPNESS / len(distances) * np.sum(distances, axis=0))
    return np.asarray(_CONTRAST * np.log(nearness + _LEAST_SHARE), np.float32)


class Seating(NamedTuple):
    """The rows of one bag, as positions. The first two are sorted by label."""

    judges: NDArray[np.intp]  # labelled rows that give the members their weights
    teachers: NDArray[np.intp]  # labelled rows that the members are fitted on
    batch: NDArray[np.intp]
    seed: int


class Committee(NamedTuple):
    """One member of the jackknife: all that was learned from one bag."""

    by_value: Projection
    by_rank: Projection
    members: dict[str, tuple[Member, Voice]]

    @classmethod
    def fit(
        cls,
        rows: Coordinates,
        labels: NDArray[np.intp],
        seating: Seating,
        is_measured: NDArray[np.bool_],
        n_classes: int,
    ) -> "Committee | None":
        """Fit on the rows of `seating`, and read no others. None if they are too few."""
        judges, teachers, batch, seed = seating
        if len(teachers) < 2:
            return None
        rng, own = np.random.default_rng(seed), rows.take(np.append(teachers, batch))
        by_value, is_wide = Projection.fit(own.view(False), is_measured, n_classes, rng)
        by_rank, _ = Projection.fit(own.view(True), np.zeros_like(is_measured), n_classes, rng)
        committee = cls(by_value, by_rank, {})
        points, judged = committee.points(own), committee.points(rows.take(judges))
        taught, unlabelled = slice(len(teachers)), slice(len(teachers), None)
        bag = Bag(
            points.take(taught), labels[teachers], n_classes, points.take(unlabelled), is_wide
        )
        for name, (kind, manner) in KINDS.items():
            member = kind.fit(bag)
            if member and (voice := Voice.fit(member.misfit(judged), labels[judges], manner)):
                committee.members[name] = member, voice
        return committee

    def points(self, rows: Coordinates) -> Points:
        """Project rows."""
        return Points(self.by_value(rows.view(False)), self.by_rank(rows.view(True)))

    def scores(self, rows: Coordinates, n_classes: int) -> Matrix:
        """Return each row's score for each class, higher for a better fit."""
        points = self.points(rows)
        total = np.zeros((len(points.values), n_classes), np.float32)
        distances = []
        for name, (member, voice) in self.members.items():
            logarithms = voice.logarithms(member.misfit(points))
            total -= voice.penalty(logarithms)
            distances += [logarithms] * KINDS[name][1].is_distance
        # On wide data the linear member sets the classes against one another, and does it better.
        return total + _contrast(distances) if distances and "linear" not in self.members else total

    def check(self, width: int, n_classes: int) -> None:
        """Raise ValueError unless this can score coordinates of `width` for `n_classes`."""
        dimensions = self.by_value.check(width), self.by_rank.check(width)
        for name, (member, voice) in self.members.items():
            require(member.check(*dimensions) == voice.check() in (1, n_classes), name)
