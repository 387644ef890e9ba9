"""Grow and calibrate the forests against one batch.

The conditions of the proof are met here, one in each step of `Adaptation`. They serve one aim:
whatever a tree knows when it compares a batch row with a calibration row, it would know just the
same had the two changed places.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.conformal.split import LabelledScores
from csforest.evidence.blend import Blend
from csforest.evidence.coordinates import Coordinates
from csforest.evidence.space import Space
from csforest.features.encoding import Encoder
from csforest.features.joining import unrounded
from csforest.features.table import RowSource, Table
from csforest.forest.bags import Units, new_seeds
from csforest.forest.growing import Order, grow_forest
from csforest.forest.records import Binned, Rules, varying_in
from csforest.forest.shares import with_logarithms
from csforest.methods.ensemble.census import NO_GROUP, Census, Training, has_siblings
from csforest.methods.ensemble.panel import CalibrationRows, Grove, Panel, calibrate
from csforest.methods.ensemble.plan import Plan, draw_tree_counts
from csforest.methods.ensemble.register import Drawn, Family, Register
from csforest.methods.ensemble.roles import Roles, assign_roles
from csforest.methods.ensemble.scorer import ready
from csforest.methods.ensemble.seating import Seats, draw_seats
from csforest.methods.ensemble.settings import Settings
from csforest.methods.parameters import n_candidates
from csforest.runtime.parallel import Threads, Workers
from csforest.runtime.rows import sample_rows

_MANY_GROUPS = 20  # enough for a promise about new groups, at alpha = 0.05
_BY_CHANCE = 0.01


class _Sample(NamedTuple):
    """The batch rows that were read, and what each is for."""

    table: Table
    in_pool: NDArray[np.bool_]  # trees draw from these
    in_bins: NDArray[np.bool_]


def _sampled_sites(training: Training, batch: Table) -> tuple[str, ...]:
    """Return the batch's groups, if they are few and the recent rows come from just those.

    The recent rows are then a sample of the batch's own rows, and exchangeable with them one by
    one. The promise is for those rows, and says nothing of a further group.
    """
    if training.marked.all() or training.table.groups is None or batch.groups is None:
        return ()
    recent = training.table.groups.take(np.flatnonzero(training.marked)).counts()
    sizes, n_recent = batch.groups.counts(), int(training.marked.sum())
    # A small group may be missing from a random sample by chance.
    covered = sum(size for name, size in sizes.items() if name in recent) / len(batch)
    is_sample = recent.keys() <= sizes.keys() and covered**n_recent > _BY_CHANCE
    return tuple(sorted(sizes)) if is_sample and len(sizes) < min(_MANY_GROUPS, n_recent) else ()


class Adaptation:
    """Everything that is fixed before a tree is grown: codes, bootstraps and numbers of trees.

    Of a batch larger than the pool, only a random sample is read here. Rows are numbered as in
    the census: the training rows, and then that sample.

    Attributes
    ----------
    sample : Table
        The batch rows that were read.
    sites : tuple of str
        The groups whose rows the promise is for, if it is not for new groups.
    census : Census
    encoder : Encoder
    register : Register
        Tells which members drew a row.
    blend : Blend or None
        The committees.
    reference : LabelledScores
        The calibration rows' mean scores, filled in as `panels` are grown.
    reference_evidence : ndarray
        Likewise.
    reference_groups : int ndarray, or None
    pool : Pool or None
        The classes that share some of those rows.
    """

    def __init__(
        self,
        training: Training,
        batch: RowSource,
        settings: Settings,
        seed: int,
        threads: Threads,
        mix: bool = True,
    ) -> None:
        """With `mix`, the exact mode's held-out rows join the batch, unlabelled."""
        self._training, self._settings = training, settings
        self._rng, self._n_classes = np.random.default_rng(seed), int(training.labels.max()) + 1
        self._caps = settings.caps(self._n_classes)
        self._chance = min(self._caps.pool / len(batch), 1)

        sample = self._read_sample(batch)
        self.sites = _sampled_sites(training, sample.table)
        if self.sites:
            self._training = training._replace(table=replace(training.table, groups=None))
            sample = sample._replace(table=replace(sample.table, groups=None))
        self._expects_groups = has_siblings(self._training.table)
        self._training = training = self._recognised(sample.table)
        self.sample, self.census = sample.table, Census.of(training, sample.table)
        self._pooled = self._pooled_rows(sample)
        pooled = self._tables(self._pooled)
        self.encoder = Encoder.fit(*pooled, n_classes=self._n_classes)
        self._roles = roles = self._assign_roles()
        unlabelled = self._unlabelled_rows(sample, roles.held if mix else roles.held[:0])
        self._drawn = np.append(roles.fitting, unlabelled)
        self._codes, self._places = self._encoded()
        self._plan, trees = self._make_plan(roles, unlabelled, self._rates(roles, unlabelled))
        self._families, self.blend = [trees], None
        if settings.blended:
            unit, n_estimators = self.census.unit, settings.n_estimators
            seats = draw_seats(
                roles.fitting, roles.sizes, unlabelled, unit, n_estimators, self._rng
            )
            self._families.append(Family(seats.out, seats.seeds))
            self.blend = self._fit_committees(pooled, seats, threads)
        self.register = Register.of(self.census, self._families, unlabelled, self._expects_groups)
        self.register = replace(self.register, sites=self.sites)
        if not mix:  # a frozen model may be sent its reference rows again, with fewer digits
            drawn = self._tables(np.sort(unlabelled))[1]
            self.register = self.register.with_rounding(self.encoder, drawn)

        blank, groups = np.zeros((len(roles.calibrating), self._n_classes)), training.table.groups
        self.reference = LabelledScores(blank, training.labels[roles.calibrating])
        self.reference_evidence = blank.copy()
        self.reference_groups = None if groups is None else groups.codes[roles.calibrating]
        self.pool = roles.pool

    def _tables(self, rows: NDArray[np.intp]) -> list[Table]:
        """Return the training rows among `rows`, and the batch rows."""
        n_train = self.census.n_train
        own, new = rows[rows < n_train], rows[rows >= n_train] - n_train
        return [self._training.table.take(own), self.sample.take(new)]

    def _by_chance(self, n_rows: int) -> NDArray[np.bool_]:
        """Mark rows, each with the one chance that serves for rows of either file."""
        if self._chance == 1:
            return np.ones(n_rows, bool)
        marked = np.zeros(n_rows, bool)
        marked[sample_rows(n_rows, self._rng.binomial(n_rows, self._chance), self._rng)] = True
        return marked

    def _read_sample(self, batch: RowSource) -> _Sample:
        """Read the batch once, so that nothing depends on its giving the same order twice.

        The two samples are independent: a row's being in the pool says nothing of the bins.
        """
        in_pool, in_bins = self._by_chance(len(batch)), self._by_chance(len(batch))
        wanted = np.flatnonzero(in_pool | in_bins)
        return _Sample(batch.take(wanted), in_pool[wanted], in_bins[wanted])

    def _recognised(self, batch: Table) -> Training:
        """Let a recent row be one unit with its twin in the batch, even if it was rounded."""
        table, _, marked = training = self._training
        if marked.all():
            return training
        return training._replace(table=unrounded(table, np.flatnonzero(marked), batch))

    def _pooled_rows(self, sample: _Sample) -> NDArray[np.intp]:
        """Return the rows that bins, ranks and medians come from, without their labels.

        No row counts for more by its file or by its copies.
        """
        own, new = self.census.originals()
        new = self.census.n_train + new[sample.in_bins[new]]
        return np.append(own[self._by_chance(len(own))], new)

    def _assign_roles(self) -> Roles:
        """Choose calibration rows at random. A copy would be a second vote, so it gets no role."""
        census, (_, labels, marked) = self.census, self._training
        rows = census.originals()[0]
        groups = np.where(census.groups[rows] == NO_GROUP, ~rows, census.unit[rows])
        how = self._settings.exact, self._settings.coverage, self._caps.calibration_rows
        fitting, sizes, held, calibrating, pool = assign_roles(
            labels[rows], marked[rows], groups, *how, self._rng
        )
        return Roles(rows[fitting], sizes, rows[held], rows[calibrating], pool)

    def _unlabelled_rows(self, sample: _Sample, held: NDArray[np.intp]) -> NDArray[np.intp]:
        """Return the rows that trees draw as "the batch".

        Held-out rows join it on the same terms, in a random order, so that the forest cannot tell
        them from batch rows. Nothing is drawn from a batch that is one unit, or may be one: the
        trees that drew it could score none of its rows.
        """
        new = self.census.originals()[1]
        pool = self.census.n_train + new[sample.in_pool[new]]
        rows = np.append(pool, held[self._by_chance(len(held))])
        groups_unknown = self._expects_groups and sample.table.groups is None
        if groups_unknown or len(np.unique(self.census.unit[rows])) < 2:
            return rows[:0]
        return self._rng.permutation(rows) if len(held) else rows

    def _encoded(self) -> tuple[NDArray[np.uint8], NDArray[np.intp]]:
        """Return all rows' codes, and each row's place. They stand in the order that trees need."""
        n_rows = len(self.census.unit)
        places = np.argsort(np.append(self._drawn, np.setdiff1d(np.arange(n_rows), self._drawn)))
        codes = np.empty((n_rows, self.encoder.starts[-1]), np.uint8)
        tables = self._training.table, self.sample
        for table, own in zip(tables, np.split(places, [self.census.n_train]), strict=True):
            self.encoder.encode_into(codes, own, table)
        return codes, places

    def _codes_at(self, rows: NDArray[np.intp]) -> NDArray[np.uint8]:
        """Return the codes of some rows; without a copy if they stand together."""
        places = self._places[rows]
        if len(places) and (np.diff(places) == 1).all():
            return self._codes[places[0] : places[-1] + 1]
        return self._codes[places]

    def _trees_rows(self) -> Binned:
        """Give the fitting rows their labels, and all the others one label more."""
        labels = np.full(len(self._drawn), self._n_classes)
        labels[: len(self._roles.fitting)] = self._training.labels[self._roles.fitting]
        varies = varying_in(self._codes, self._places[self._pooled])
        return self.encoder.binned(self._codes_at(self._drawn), labels, self._rng, varies)

    def _rates(self, roles: Roles, unlabelled: NDArray[np.intp]) -> NDArray[np.float64]:
        """Return a row's mean draws in each stratum. They depend on counts alone, not values."""
        n_batch = round(len(unlabelled) / self._chance)
        draws, most = self._settings.draws(roles.sizes, n_batch)
        sizes = np.append(roles.sizes, len(unlabelled))
        return np.asarray(np.append(draws, min(len(unlabelled), most)) / np.maximum(sizes, 1))

    def _make_plan(
        self, roles: Roles, unlabelled: NDArray[np.intp], rates: NDArray[np.float64]
    ) -> tuple[Plan, Family]:
        """Return the bootstraps, and each unit's chance of being left out of one.

        All units of a calibration set have one chance, and the number of trees is drawn with it.
        A group may hold any classes, so with groups that chance is the same for all classes.
        """
        sizes, chances = np.append(roles.sizes, len(unlabelled)), np.exp(-rates)
        of_marked_rows, together = chances[:-1:2], np.zeros(self._n_classes, bool)
        if roles.pool:
            together = roles.pool.involved(self._training.labels[roles.calibrating])
            of_marked_rows[together] = of_marked_rows[together].min()
        if self._expects_groups:
            chances[:-1] = chances[:-1].min()
        unit = self.census.unit[np.append(roles.fitting, unlabelled)]
        out = np.ones(self.census.unit.max() + 1)
        np.minimum.at(out, unit, np.repeat(chances, sizes))

        n_trees = np.full(self._n_classes, self._settings.n_estimators)
        if not self._settings.exact:
            n_trees = draw_tree_counts(self._settings.n_estimators, of_marked_rows, self._rng)
            n_trees[together] = n_trees[together.argmax()]
        n_batch = round(len(unlabelled) / self._chance)
        others = self._settings.other_draws(n_batch, self._n_classes)
        labels, seeds = np.arange(len(sizes) - 1) // 2, new_seeds(self._rng, int(n_trees.max()))
        units = Units(unit.astype(np.uint64), out[unit])
        n_voting = self._settings.n_estimators * of_marked_rows
        plan = Plan(sizes, rates, labels, others, together, n_trees, n_voting, units, seeds)
        return plan, Family(out, seeds)

    def _fit_committees(self, pooled: list[Table], seats: Seats, threads: Threads) -> Blend:
        """Only the space is pooled. Whatever uses a label or a file comes from one seating."""
        space = Space.fit(pooled, self.encoder)
        in_batch = seats.rows >= self.census.n_train
        tables = zip(self._tables(seats.rows), (~in_batch, in_batch), strict=True)
        rows = Coordinates.stacked(
            [space.place(t, self._codes_at(seats.rows[own])) for t, own in tables]
        )
        labels = self._training.labels[seats.rows[: seats.n_labelled]]
        return Blend.fit(space, rows, labels, seats.seatings, self._plan.together, threads)

    def _calibration_rows(self, workers: Workers) -> CalibrationRows:
        """Score each by the members that left out its unit; a held-out row, as a batch row."""
        rows = self._roles.calibrating
        table, unit = self._training.table.take(rows), self.census.unit[rows, None]
        drawn = [
            Drawn(Units(unit.astype(np.uint64), out[unit]), seeds) for out, seeds in self._families
        ]
        if self._settings.exact:
            drawn = self.register.find(table).drawn
        scored = ready(table, self._codes_at(rows), drawn, self.blend, workers)
        return CalibrationRows(scored, self.reference.labels, self.reference_groups, self.pool)

    def codes_of(self, batch: Table) -> NDArray[np.uint8]:
        """Return the codes of the batch that this was made for."""
        if batch is self.sample:
            return self._codes_at(self.census.n_train + np.arange(len(batch)))
        return self.encoder.encode(batch)

    def panels(self, workers: Workers) -> Iterator[Panel]:
        """Grow and calibrate one forest at a time."""
        forests, rows = list(self._plan.forests()), self._calibration_rows(workers)
        data = self._trees_rows()
        for at, classes in enumerate(forests, start=1):
            bags = self._plan.bags(classes)
            rules = Rules(
                n_candidates(self._settings.max_features, self._codes.shape[1]),
                int(self._settings.min_node_size),
                int(classes[0]),
                int(classes[-1]),
                batch_label=self._n_classes,
            )
            order = Order(data, rules, bags, new_seeds(self._rng, len(bags.seeds)))
            forest = grow_forest(order, workers, f"Growing forest {at} of {len(forests)}")
            grove = Grove(with_logarithms(forest) if self.blend else forest, classes)
            n_trees = None if self._settings.exact else self._plan.n_trees
            panel, means, evidence = calibrate(grove, rows, n_trees, self._plan.n_voting, workers)
            self.reference.scores[:, classes], self.reference_evidence[:, classes] = means, evidence
            yield panel
