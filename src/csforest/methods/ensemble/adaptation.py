"""Grow and calibrate the forests against one batch."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.conformal.split import LabelledScores
from csforest.features.encoding import Encoder
from csforest.features.table import RowSource, Table
from csforest.forest.bags import Bags, in_bag_bits, new_seeds
from csforest.forest.growing import Order, grow_forest
from csforest.forest.records import Binned, Rules
from csforest.methods.ensemble.panel import Drawn, Grove, Panel, Rows, calibrate
from csforest.methods.ensemble.plan import Plan, draw_tree_counts
from csforest.methods.ensemble.roles import assign_roles
from csforest.methods.ensemble.settings import Settings
from csforest.methods.parameters import n_candidates
from csforest.runtime.parallel import Workers
from csforest.runtime.rows import sample_rows


class Training(NamedTuple):
    """The labelled rows."""

    table: Table
    labels: NDArray[np.intp]
    marked: NDArray[np.bool_]  # the rows that may calibrate


def _binning_rows(n_rows: int, chance: float, rng: np.random.Generator) -> NDArray[np.intp]:
    """Choose each row with the same chance, so that training and batch rows are treated alike."""
    return sample_rows(n_rows, rng.binomial(n_rows, min(chance, 1)), rng)


class Adaptation:
    """Everything that is fixed before a tree is grown: codes, bootstraps and numbers of trees.

    Of a batch larger than the pool, only random samples are read here. They are chosen by
    position, so the result is the same however the batch is partitioned.

    Attributes
    ----------
    encoder : Encoder
    sample : Table
        The batch rows that the bins were made from.
    drawn : Drawn
        Which trees drew which batch rows.
    reference : LabelledScores
        The calibration rows' mean scores, filled in as `panels` are grown.
    """

    def __init__(
        self, training: Training, batch: RowSource, settings: Settings, seed: int, mix: bool = True
    ) -> None:
        """With `mix`, the exact mode's held-out rows join the batch, unlabelled."""
        table, labels, marked = training
        self._rng = rng = np.random.default_rng(seed)
        self._settings, self._n_classes = settings, int(labels.max()) + 1
        caps = settings.caps(self._n_classes)
        roles = assign_roles(labels, marked, settings.exact, caps.calibration_rows, rng)
        blank = np.zeros((len(roles.calibrating), self._n_classes))
        self.reference = LabelledScores(blank, labels[roles.calibrating])

        held = roles.calibrating if settings.exact and mix else roles.calibrating[:0]
        n_unlabelled = len(batch) + len(held)
        pool = sample_rows(n_unlabelled, caps.pool, rng)
        pool, held = pool[pool < len(batch)], held[pool[pool >= len(batch)] - len(batch)]
        pool_codes = self._fit_encoder(table, batch, pool, caps.pool / len(batch))
        self._whole_batch = pool_codes if len(pool) == len(batch) else None

        known = self.encoder.encode(table)
        codes = np.vstack([known[roles.fitting], pool_codes, known[held]])
        tree_labels = np.full(len(codes), self._n_classes)
        tree_labels[: len(roles.fitting)] = labels[roles.fitting]
        self._data = Binned.of(codes, tree_labels, self.encoder.is_category)
        place = np.full(len(table), -1)  # of each labelled row in `codes`
        place[roles.fitting] = np.arange(len(roles.fitting))
        place[held] = np.arange(len(codes) - len(held), len(codes))
        self._calibration = known[roles.calibrating], place[roles.calibrating]

        draws = np.minimum(roles.sizes, caps.class_draws)
        n_trees = np.full(self._n_classes, settings.n_estimators)
        if not settings.exact:
            n_trees = draw_tree_counts(settings.n_estimators, roles.sizes[:, 0], draws[:, 0], rng)
        n_drawn, cap = len(pool) + len(held), caps.batch_draws
        if settings.exact and settings.max_samples == "auto":
            # Held-out rows tip the balance towards the batch; drawing less of it restores power.
            cap = min(cap, max(n_unlabelled // 2, int(draws.sum())))
        bags = self._batch_bags(n_drawn, cap, int(n_trees.max()))
        used, others = roles.sizes > 0, settings.other_draws(n_unlabelled, self._n_classes)
        self._plan = Plan(roles.sizes[used], draws[used], used.nonzero()[0], others, n_trees, bags)
        self.drawn = Drawn(pool, in_bag_bits(bags, np.arange(len(pool))))

    def _fit_encoder(
        self, table: Table, batch: RowSource, pool: NDArray[np.intp], chance: float
    ) -> NDArray[np.uint8]:
        """Make the bins, and return the codes of the batch rows `pool`. The batch is read once."""
        own, new = (_binning_rows(len(rows), chance, self._rng) for rows in (table, batch))
        wanted = np.union1d(pool, new)
        fetched = batch.take(wanted)
        self.sample = fetched.take(wanted.searchsorted(new))
        self.encoder = Encoder.fit(table.take(own), self.sample, n_classes=self._n_classes)
        return self.encoder.encode(fetched.take(wanted.searchsorted(pool)))

    def _batch_bags(self, n_rows: int, cap: int, n_trees: int) -> Bags:
        draws = min(n_rows, cap) if n_rows > 1 else 0  # a lone row would be in every bag
        seeds = new_seeds(self._rng, n_trees, 1)
        return Bags(np.array([0, n_rows]), np.full((n_trees, 1), draws), seeds)

    def rows_of(self, batch: Table) -> Rows:
        """Return the batch that this was made for, ready to score."""
        codes = self.encoder.encode(batch) if self._whole_batch is None else self._whole_batch
        return Rows(codes, self.drawn)

    def panels(self, workers: Workers) -> Iterator[Panel]:
        """Grow and calibrate one forest at a time."""
        forests = list(self._plan.forests())
        for at, classes in enumerate(forests, start=1):
            bags = self._plan.bags(classes, self._rng)
            rules = Rules(
                n_candidates(self._settings.max_features, len(self._data.by_column)),
                int(self._settings.min_node_size),
                int(classes[0]),
                int(classes[-1]),
                batch_label=self._n_classes,
            )
            order = Order(self._data, rules, bags, new_seeds(self._rng, len(bags.seeds)))
            forest = grow_forest(order, workers, f"Growing forest {at} of {len(forests)}")
            codes, place = self._calibration
            drawn = np.flatnonzero(place >= 0)
            rows = Rows(codes, Drawn(drawn, in_bag_bits(bags, place[drawn])))
            grove = Grove(forest, classes)
            n_trees = None if self._settings.exact else self._plan.n_trees
            panel, means = calibrate(grove, rows, self.reference.labels, n_trees, workers)
            self.reference.scores[:, classes] = means
            yield panel
