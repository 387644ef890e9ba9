"""Choose the rows that a person should look at: to meet what is new, and to name it.

The order starts with a typical row of each group that is likely new, and goes on by novelty. Each
row that is shown lowers the priority of the rows that lie nearer to it than to any training row.
"""

from typing import NamedTuple

import numpy as np

from csforest.discovery.groups import NovelGroups
from csforest.discovery.maps import Files, Map
from csforest.prediction import Prediction
from csforest.runtime.arrays import Indices
from csforest.runtime.neighbours import nearest_rows
from csforest.runtime.progress import stage

_CANDIDATES, _PER_LOOK = 200, 20  # the most novel rows, beside all flagged ones
_MOST_CANDIDATES = 10_000
_EXAMPLES, _ALL_EXAMPLES, _N_SINGLE, _N_RANDOM = 50, 4_000, 20, 150


@stage("Choosing rows to review")
def order_of_review(files: Files, result: Prediction, groups: NovelGroups, n: int) -> Indices:
    """Return `n` positions: a typical row of each group that is likely new, then unlike rows."""
    order = np.argsort(result.novelty_rank)
    n_wanted = min(
        max(int(result.is_unmatched.sum()), _CANDIDATES, _PER_LOOK * n), _MOST_CANDIDATES
    )
    first = np.array([group.typical[0] for group in groups.groups if group.likely_new], np.intp)[:n]
    place = Map.of(files, result, np.append(first, order[:n_wanted]))
    own = np.flatnonzero(np.isin(place.rows, np.append(first, order[:n_wanted])))
    chosen = unlike_rows(place, result, own, first, n)
    return np.append(chosen, order[~np.isin(order, chosen)][: n - len(chosen)])


def unlike_rows(place: Map, result: Prediction, own: Indices, first: Indices, n: int) -> Indices:
    """Choose up to `n` of the rows that are at `own` on the map, starting with the rows `first`.

    After each look, rows that lie nearer to that row than to any training row lose priority.
    """
    rows, points = place.rows[own], place.points[own]
    to_known = nearest_rows(place.known, 1, points)[0][:, 0] + 1e-6
    ranks, unlike, chosen = result.novelty_rank[rows], np.ones(len(rows)), list[int]()
    for look in range(min(n, len(rows))):
        priority = unlike**4 / ranks
        priority[chosen] = -1
        chosen.append(
            int(rows.searchsorted(first[look]) if look < len(first) else priority.argmax())
        )
        unlike *= np.minimum(np.linalg.norm(points - points[chosen[-1]], axis=1) / to_known, 1)
    return rows[chosen]


class Review(NamedTuple):
    """The rows of a sheet, as positions in the batch."""

    groups: NovelGroups
    examples: list[Indices]  # of each group, its typical rows first
    single: Indices  # outside the groups
    random: Indices

    @classmethod
    def of(cls, files: Files, result: Prediction, groups: NovelGroups) -> "Review":
        """Choose them. The random rows are drawn from the whole batch, whatever else is listed."""
        rng, examples = np.random.default_rng([files.training.seed, 4]), []
        random = rng.permutation(len(result))[:_N_RANDOM]
        for group in groups.groups:
            members = rng.permutation(np.flatnonzero(groups.labels == group.number))
            rows = np.append(group.typical, members[~np.isin(members, group.typical)])
            examples.append(
                rows[: max(min(_EXAMPLES, _ALL_EXAMPLES // len(groups)), 10)].astype(np.intp)
            )
        looks = order_of_review(files, result, groups, len(groups) + 2 * _N_SINGLE)
        listed = np.concatenate([np.zeros(0, np.intp), *examples])
        single = looks[result.is_unmatched[looks] & ~np.isin(looks, listed)]
        return cls(groups, examples, single[:_N_SINGLE], random)

    @property
    def rows(self) -> Indices:
        """All of them, in the sheet's order. A row may occur twice."""
        return np.concatenate([*self.examples, self.single, self.random])
