"""What each tree and each other scorer is fitted on, and how many of them there are."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.core.index import Bootstraps
from csforest.core.reduction import Reduction
from csforest.core.sampling import CalibrationSplit, Codes, Sample
from csforest.core.settings import Settings
from csforest.data.training import Training
from csforest.forest.bags import Bags, RowUnits, new_seeds, out_of_bag
from csforest.forest.growing import TreeParameters, grow_forest
from csforest.forest.records import Binned, Rules
from csforest.runtime.arrays import Floats, Indices, Mask, Matrix
from csforest.runtime.parallel import Threads, choose_workers
from csforest.runtime.parameters import n_candidates
from csforest.runtime.progress import stage
from csforest.scorers.coordinates import Placed
from csforest.scorers.ensemble import BagSplit, Ensemble
from csforest.scorers.screening import BagRows, ScreenedForest
from csforest.scorers.space import Space
from csforest.scorers.trees import ScoringForest

_BAGS = 12, 24  # the mean number, from few trees to many
_TREES_PER_BAG = 100
# A unit is out of about this many bags, so that nearly every pair has one in common.
_TIMES_OUT, _MOST_OUT = 7, 0.5
_WITH_AN_ESTIMATOR = 36, 0.14  # bags, and the chance of being out: it gains from every row
_VALIDATING = 0.2  # of the labelled units in a bag; the others are fitted on
_FEWEST_GROUPS = 10  # among those validation rows
_MOST_OF_THE_BATCH = 0.3
_FIT_ROWS, _FIT_ROWS_OF_A_CLASS = 3_000, (50, 200)  # in one bag: shared out, within these
_SPARE = 4  # times as many rows as a bag takes are set aside to draw from


def draw_tree_counts(n_estimators: int, out: Floats, rng: np.random.Generator) -> NDArray[np.int64]:
    """Draw each class's B ~ Binomial(B~, out), whose mean is `n_estimators`.

    `out` is the chance that a tree leaves out one of the class's calibration units. So B is the
    number of bootstraps, out of B~ from the class *and* a batch unit, that miss the batch unit.
    It makes that unit exchangeable with the class's own, as the theorem requires.
    """
    return rng.binomial(np.rint(n_estimators / out).astype(np.int64), out)


@dataclass(frozen=True)
class BootstrapPlan:
    """The bootstraps of Algorithm 1. Strata are runs of training rows, then the batch."""

    sizes: Indices  # (n_strata,): rows in each stratum
    rates: Floats  # (n_strata,): a row's mean draws in a full bootstrap
    labels: Indices  # (n_strata - 1,): the class of each training stratum
    other_draws: float  # ceil(w * n_te)
    together: Mask  # (n_classes,): their scores are compared, so they need one forest
    n_trees: NDArray[np.int64]  # (n_classes,)
    n_voting: Floats  # (n_classes,): trees expected to leave out a calibration row
    units: RowUnits  # of each row
    bootstraps: Bootstraps  # tree b of every forest leaves out the same units

    @property
    def _share_of_others(self) -> Floats:
        """For each class, how much of a full bootstrap of the other classes its trees draw."""
        own = np.bincount(self.labels, np.rint(self.sizes * self.rates)[:-1])
        others = own.sum() - own
        in_full = self.together | (self.other_draws >= others)
        return np.where(in_full, 1, self.other_draws / np.maximum(others, 1))

    def forests(self) -> Iterator[Indices]:
        """Yield the classes that each forest serves.

        Classes whose trees draw a full bootstrap of all other classes would get forests with one
        distribution, so they share one. Each other class has its own.
        """
        shared = self._share_of_others == 1
        if shared.any():
            yield np.flatnonzero(shared)
        yield from np.flatnonzero(~shared)[:, None]

    def bags(self, classes: Indices) -> Bags:
        """Return the bootstraps of the forest for `classes`."""
        rates = self.rates.copy()
        rates[:-1][self.labels != classes[0]] *= self._share_of_others[classes[0]]
        seeds = self.bootstraps.seeds[: self.n_trees[classes].max()]
        return Bags.of(seeds, self.units, self.sizes, rates)


def plan_trees(
    sample: Sample,
    split: CalibrationSplit,
    unlabelled: Indices,
    settings: Settings,
    rng: np.random.Generator,
) -> BootstrapPlan:
    """Fix the rates of drawing, which depend on counts alone, and the numbers of trees.

    All units of a calibration set have one chance of being out of a bag, and the number of trees
    is drawn with it. A group may hold any classes, so with groups all classes have that chance.
    """
    n_classes, n_batch = len(split.sizes), round(len(unlabelled) / sample.chance)
    draws, most = settings.draws(split.sizes, n_batch)
    sizes = np.append(split.sizes, len(unlabelled))
    rates = np.append(draws, min(len(unlabelled), most)) / np.maximum(sizes, 1)
    chances, units = np.exp(-rates), sample.units
    of_marked_rows, together = chances[:-1:2], np.zeros(n_classes, bool)
    if split.pool:
        together = split.pool.involved(sample.training.labels[split.calibrating])
        of_marked_rows[together] = of_marked_rows[together].min()
    if sample.expects_groups:
        chances[:-1] = chances[:-1].min()
    unit, out = units.unit[np.append(split.fitting, unlabelled)], np.ones(units.unit.max() + 1)
    np.minimum.at(out, unit, np.repeat(chances, sizes))

    n_trees = np.full(n_classes, settings.n_estimators)
    if not settings.exact:
        n_trees = draw_tree_counts(settings.n_estimators, of_marked_rows, rng)
        n_trees[together] = n_trees[together.argmax()]
    labels, others = np.arange(len(sizes) - 1) // 2, settings.other_draws(n_batch, n_classes)
    n_voting, of_rows = (
        settings.n_estimators * of_marked_rows,
        RowUnits(unit.astype(np.uint64), out[unit]),
    )
    bootstraps = Bootstraps(out, new_seeds(rng, int(n_trees.max())))
    return BootstrapPlan(
        sizes, rates, labels, others, together, n_trees, n_voting, of_rows, bootstraps
    )


def grow_forests(
    data: Binned, n_features: int, plan: BootstrapPlan, settings: Settings, rng: np.random.Generator
) -> Iterator[ScoringForest]:
    """Grow the forests one at a time, so that each can be dropped before the next."""
    forests, workers = list(plan.forests()), choose_workers(settings.n_jobs)
    how = n_candidates(settings.max_features, n_features), int(settings.min_node_size)
    for at, classes in enumerate(forests, start=1):
        bags = plan.bags(classes)
        rules = Rules(*how, int(classes[0]), int(classes[-1]), batch_label=len(plan.n_trees))
        parameters = TreeParameters(data, rules, bags, new_seeds(rng, len(bags.seeds)))
        trees = grow_forest(parameters, workers, f"Growing forest {at} of {len(forests)}")
        forest = ScoringForest(trees, classes)
        yield forest.with_logarithms() if settings.has_ensemble else forest


class ScorerBags(NamedTuple):
    """The bags of the other scorers. They are few, as each costs far more than a tree."""

    rows: Indices  # all that a bag may hold: labelled ones by class, then the rest
    n_labelled: int
    splits: list[BagSplit]  # as positions in `rows`
    bootstraps: Bootstraps

    def each(self, training: Training) -> list[BagRows]:
        """Return the rows of each bag. Those that lost their labels are of the batch."""
        labels = np.full(len(self.rows), len(training.classes))
        labels[: self.n_labelled] = training.labels[self.rows[: self.n_labelled]]
        places = (np.sort(np.r_[own.validation, own.fit_rows, own.batch]) for own in self.splits)
        return [BagRows(self.rows[own], labels[own]) for own in places]


def _thinned(rows: Indices, chance: Floats | float, rng: np.random.Generator) -> Indices:
    return rows[rng.random(len(rows)) < chance]


def draw_scorer_bags(
    split: CalibrationSplit,
    unlabelled: Indices,
    unit: Indices,
    n_estimators: int,
    rng: np.random.Generator,
    has_estimator: bool = False,
) -> ScorerBags:
    """Draw bags from the rows that are fitted on with their labels, and the `unlabelled` ones.

    Every choice is a coin for a unit or a row, with a chance that depends on counts alone. The
    number of bags is binomial for the same reason as the number of trees.
    """
    fitting, sizes = split.fitting, split.sizes
    mean = int(np.clip(n_estimators // _TREES_PER_BAG, *_BAGS))
    n_wanted = np.clip(_FIT_ROWS // len(sizes), *_FIT_ROWS_OF_A_CLASS)  # of each stratum
    if sizes[sizes > 0].min() * (1 - _MOST_OUT) * (1 - _VALIDATING) >= n_wanted:
        mean = _BAGS[0]  # more bags serve only to leave out fewer rows, and these have enough
    out_chance = min(_TIMES_OUT / mean, _MOST_OUT)
    if has_estimator:
        mean, out_chance = _WITH_AN_ESTIMATOR
    fit_share = (1 - out_chance) * (1 - _VALIDATING)
    places = n_wanted / fit_share
    stratum_size = np.repeat(sizes.ravel(), sizes.ravel())
    chosen = _thinned(np.arange(len(fitting)), _SPARE * places / stratum_size, rng)
    chance = places / np.minimum(stratum_size[chosen], _SPARE * places)
    n_fit_rows = fit_share * np.minimum(sizes, places).sum()
    sampled = _thinned(unlabelled, _SPARE * n_fit_rows / max(len(unlabelled), 1), rng)
    sampled = np.sort(sampled)
    in_chance = min(max(n_fit_rows / max(len(unlabelled), 1), 1 / _SPARE), _MOST_OF_THE_BATCH)

    out = np.ones(unit.max() + 1)
    out[unit[sampled]] = 1 - in_chance
    out[unit[fitting]] = out_chance
    seeds = new_seeds(rng, int(draw_tree_counts(mean, np.array([out_chance]), rng)[0]))

    rows = np.append(fitting[chosen], sampled)
    numbers, is_labelled = unit[rows].astype(np.uint64), np.arange(len(rows)) < len(chosen)
    in_bag = ~out_of_bag(RowUnits(numbers, out[unit[rows]]), seeds)
    validating = out_of_bag(RowUnits(numbers, np.full(len(rows), 1 - fit_share)), seeds)
    splits = []
    for present, validation in zip(in_bag.T, validating.T, strict=True):
        own = np.flatnonzero(present & is_labelled)
        own = _thinned(own, chance[own], rng)
        validates = validation[own]
        if validates.all() or not validates.any():  # with very few groups, rows must do
            validates = rng.random(len(own)) < _VALIDATING
        batch = np.flatnonzero(present & ~is_labelled)
        # Beside a few groups, any new one looks far out.
        varied = len(np.unique(numbers[own[validates]])) >= min(_FEWEST_GROUPS, validates.sum())
        seed = int(rng.integers(2**63))
        splits.append(BagSplit(own[validates], own[~validates], batch, seed, varied))
    return ScorerBags(rows, len(chosen), splits, Bootstraps(out, seeds))


def _offsets(training: Training) -> Matrix | None:
    """Make up for the few rows of a learned class, which say nothing of how common it is.

    Scores are like the logarithms of probabilities, so this gives it the prior of a usual class.
    """
    if training.learned is None:
        return None
    sizes = np.bincount(training.labels)
    ratios = np.maximum(np.median(sizes[~training.learned]) / sizes, 1)
    return np.asarray(np.log(ratios) * training.learned, np.float32)


def _grow_screened(
    shared: tuple[Codes, int], piece: tuple[BagRows, Indices, BagSplit]
) -> ScreenedForest | None:
    (codes, n_classes), (bag, features, split) = shared, piece
    if not len(features):
        return None
    return ScreenedForest.fit(codes.at(bag.rows), bag.labels, features, n_classes, split.seed)


@stage("Fitting the scorers")
def fit_ensemble(
    sample: Sample,
    codes: Codes,
    binned: Indices,
    bags: ScorerBags,
    pooled: Mask,
    reduction: Reduction | None,
    threads: Threads,
) -> Ensemble:
    """Fit the scorers. Whatever uses a label, or knows a row's file, comes from one bag alone."""
    space = Space.fit(
        sample.tables(binned), codes.encoder, reduction.n_components if reduction else 0
    )
    in_batch = bags.rows >= len(sample.training.labels)
    tables = zip(sample.tables(bags.rows), (~in_batch, in_batch), strict=True)
    rows = Placed.stacked([space.place(t, codes.at(bags.rows[own])) for t, own in tables])
    labels = sample.training.labels[bags.rows[: bags.n_labelled]]
    ensemble = Ensemble.fit(space, rows, labels, bags.splits, pooled, threads)
    if reduction:
        features = reduction.features(codes.encoder)
        pieces = list(zip(bags.each(sample.training), features, bags.splits, strict=True))
        forests = threads.map(_grow_screened, (codes, len(pooled)), pieces, "Growing small forests")
        ensemble = replace(ensemble, screened=forests)
    return replace(ensemble, offsets=_offsets(sample.training))
