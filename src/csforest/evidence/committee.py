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
# A distance is relative to its own class, so it says less where classes share one threshold.
_IN_A_POOL = 0.25
_KEPT_ROWS, _KEPT_OF_A_CLASS = 3_000, 20  # shared out among very many classes, and at least


def _contrast(distances: list[Matrix]) -> Matrix:
    """Count against a class that another is nearer. A distance alone looks at one class."""
    nearness = softmax(-_SHARPNESS / len(distances) * np.add.reduce(distances))
    return np.asarray(_CONTRAST * np.log(nearness + _LEAST_SHARE), np.float32)


def _lighter(bag: Bag, rng: np.random.Generator) -> Bag:
    """Thin the labelled rows, if they are too many to measure distances to."""
    if len(bag.labels) <= 1.2 * _KEPT_ROWS:
        return bag
    each = max(_KEPT_ROWS / bag.n_classes, _KEPT_OF_A_CLASS)
    kept = rng.random(len(bag.labels)) * np.bincount(bag.labels)[bag.labels] < each
    return bag._replace(labelled=bag.labelled.take(kept), labels=bag.labels[kept])


class Seating(NamedTuple):
    """The rows of one bag, as positions. The first two are sorted by label."""

    judges: NDArray[np.intp]  # labelled rows that give the members their weights
    teachers: NDArray[np.intp]  # labelled rows that the members are fitted on
    batch: NDArray[np.intp]
    seed: int
    has_variety: bool = True  # the judges are from enough groups to show what is far out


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
        judges, teachers, batch, seed, has_variety = seating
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
        lighter = _lighter(bag, rng)
        for name, (kind, usual) in KINDS.items():
            manner = usual if has_variety else usual._replace(reach=0)
            member = kind.fit(bag if manner.is_classifier else lighter)
            if member and (voice := Voice.fit(member.misfit(judged), labels[judges], manner)):
                committee.members[name] = member, voice
        return committee

    def points(self, rows: Coordinates) -> Points:
        """Project rows."""
        return Points(self.by_value(rows.view(False)), self.by_rank(rows.view(True)))

    def scores(self, rows: Coordinates, pooled: NDArray[np.bool_], abstains: bool = True) -> Matrix:
        """Return each row's score for each class, higher for a better fit.

        If it `abstains`, the score is NaN for a pooled class that the bag lacks. Such a class pays
        no penalty for distance, and would beat the classes that it is compared with.
        """
        points = self.points(rows)
        volume = np.where(pooled, _IN_A_POOL, 1).astype(np.float32) if pooled.any() else 1.0
        total = np.zeros((len(points.values), len(pooled)), np.float32)
        distances, is_absent = [], np.zeros(total.shape, bool)
        for name, (member, voice) in self.members.items():
            misfit, manner = member.misfit(points), KINDS[name][1]
            logarithms = voice.logarithms(misfit)
            is_absent |= ~np.isfinite(misfit)
            total -= voice.penalty(logarithms, 1 if manner.is_classifier else volume)
            distances += [logarithms] * manner.is_distance
        # On wide data the linear member sets the classes against one another, and does it better.
        if distances and "linear" not in self.members:
            total += volume * _contrast(distances)
        if abstains:
            total[is_absent & pooled] = np.nan
        return total

    def check(self, width: int, n_classes: int) -> None:
        """Raise ValueError unless this can score coordinates of `width` for `n_classes`."""
        dimensions = self.by_value.check(width), self.by_rank.check(width)
        for name, (member, voice) in self.members.items():
            require(member.check(*dimensions) == voice.check() in (1, n_classes), name)
