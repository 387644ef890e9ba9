"""The bags of the committees: which units each leaves out, and what the others do in it.

These bags are independent of the trees'. They are few, since each costs far more than a tree.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.evidence.committee import Seating
from csforest.forest.bags import Units, new_seeds, out_of_bag
from csforest.methods.ensemble.plan import draw_tree_counts

_COMMITTEES = 12, 24  # the mean number, from few trees to many
_TREES_PER_COMMITTEE = 100
# A unit is out of about this many committees, so that nearly every pair has one in common.
_TIMES_OUT, _MOST_OUT = 7, 0.5
_JUDGING = 0.2  # of the labelled units in a bag; the others teach
_FEWEST_GROUPS = 10  # among those judges
_MOST_OF_THE_BATCH = 0.3
_TEACHERS, _TEACHERS_OF_A_CLASS = 3_000, (50, 200)  # in one bag: shared out, within these
_POOL_PER_SEAT = 4


class Seats(NamedTuple):
    """The bags of all committees."""

    rows: NDArray[np.intp]  # all that a bag may hold: labelled ones by class, then the rest
    n_labelled: int
    seatings: list[Seating]  # as positions in `rows`
    out: NDArray[np.float64]  # for each unit
    seeds: NDArray[np.uint64]


def _thinned(
    rows: NDArray[np.intp], chance: NDArray[np.float64] | float, rng: np.random.Generator
) -> NDArray[np.intp]:
    return rows[rng.random(len(rows)) < chance]


def draw_seats(
    fitting: NDArray[np.intp],
    sizes: NDArray[np.intp],
    unlabelled: NDArray[np.intp],
    unit: NDArray[np.intp],
    n_estimators: int,
    rng: np.random.Generator,
) -> Seats:
    """Seat the rows `fitting`, whose strata have `sizes`, and the rows `unlabelled`.

    Every choice is a coin for a unit or a row, with a chance that depends on counts alone. The
    number of committees is binomial for the same reason as the number of trees.
    """
    mean = int(np.clip(n_estimators // _TREES_PER_COMMITTEE, *_COMMITTEES))
    out_chance = min(_TIMES_OUT / mean, _MOST_OUT)
    teaching = (1 - out_chance) * (1 - _JUDGING)
    seats = np.clip(_TEACHERS // len(sizes), *_TEACHERS_OF_A_CLASS) / teaching  # for each stratum
    stratum_size = np.repeat(sizes.ravel(), sizes.ravel())
    chosen = _thinned(np.arange(len(fitting)), _POOL_PER_SEAT * seats / stratum_size, rng)
    chance = seats / np.minimum(stratum_size[chosen], _POOL_PER_SEAT * seats)
    n_teachers = teaching * np.minimum(sizes, seats).sum()
    pool = _thinned(unlabelled, _POOL_PER_SEAT * n_teachers / max(len(unlabelled), 1), rng)
    pool = np.sort(pool)
    in_chance = min(
        max(n_teachers / max(len(unlabelled), 1), 1 / _POOL_PER_SEAT), _MOST_OF_THE_BATCH
    )

    out = np.ones(unit.max() + 1)
    out[unit[pool]] = 1 - in_chance
    out[unit[fitting]] = out_chance
    seeds = new_seeds(rng, int(draw_tree_counts(mean, np.array([out_chance]), rng)[0]))

    rows = np.append(fitting[chosen], pool)
    numbers, is_labelled = unit[rows].astype(np.uint64), np.arange(len(rows)) < len(chosen)
    in_bag = ~out_of_bag(Units(numbers, out[unit[rows]]), seeds)
    judging = out_of_bag(Units(numbers, np.full(len(rows), 1 - teaching)), seeds)
    seatings = []
    for present, judges in zip(in_bag.T, judging.T, strict=True):
        own = np.flatnonzero(present & is_labelled)
        own = _thinned(own, chance[own], rng)
        is_judge = judges[own]
        if is_judge.all() or not is_judge.any():  # with very few groups, rows must do
            is_judge = rng.random(len(own)) < _JUDGING
        batch = np.flatnonzero(present & ~is_labelled)
        # Beside a few groups, any new one looks far out.
        varied = len(np.unique(numbers[own[is_judge]])) >= min(_FEWEST_GROUPS, is_judge.sum())
        seed = int(rng.integers(2**63))
        seatings.append(Seating(own[is_judge], own[~is_judge], batch, seed, varied))
    return Seats(rows, len(chosen), seatings, out, seeds)
