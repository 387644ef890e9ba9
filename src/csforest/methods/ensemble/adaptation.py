"""Grow and calibrate the forests against one batch."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from csforest.features.encoding import Encoder
from csforest.features.table import Table
from csforest.forest.bags import Bags, in_bag_bits, new_seeds
from csforest.forest.growing import Order, grow_forest
from csforest.forest.records import Binned, Rules
from csforest.methods.ensemble.panel import Grove, Panel, Rows, calibrate
from csforest.methods.ensemble.plan import Plan, draw_tree_counts
from csforest.methods.ensemble.settings import Settings
from csforest.methods.parameters import n_candidates
from csforest.runtime.parallel import Workers


class Adaptation:
    """Everything that is fixed before a tree is grown: codes, bootstraps and numbers of trees."""

    def __init__(
        self, train: Table, labels: NDArray[np.intp], batch: Table, settings: Settings, seed: int
    ) -> None:
        self._rng = rng = np.random.default_rng(seed)
        self._settings = settings
        self.n_calibration = sizes = np.bincount(labels)
        self.encoder = Encoder.fit(train, batch)
        order = np.argsort(labels, kind="stable")
        self._labels = labels[order]
        codes = np.vstack([self.encoder.encode(train)[order], self.encoder.encode(batch)])
        tree_labels = np.concatenate([self._labels, np.full(len(batch), len(sizes))])
        self._data = Binned.of(codes, tree_labels, self.encoder.is_category)

        n_trees = draw_tree_counts(settings.n_estimators, sizes, sizes, rng)
        most = int(n_trees.max())
        draws = len(batch) if len(batch) > 1 else 0  # a lone row would be in every bag
        bags = Bags(np.array([0, len(batch)]), np.full((most, 1), draws), new_seeds(rng, most, 1))
        others = settings.other_draws(len(batch))
        self._plan = Plan(sizes, sizes, np.arange(len(sizes)), others, n_trees, bags)
        drawn = np.arange(len(batch))
        self.batch_rows = Rows(codes[len(train) :], drawn, in_bag_bits(bags, drawn))

    def panels(self, workers: Workers) -> Iterator[tuple[Panel, NDArray[np.float64]]]:
        """Grow one forest at a time; yield its panel and the calibration rows' mean scores."""
        forests = list(self._plan.forests())
        for at, classes in enumerate(forests, start=1):
            bags = self._plan.bags(classes, self._rng)
            rules = Rules(
                n_candidates(self._settings.max_features, len(self._data.by_column)),
                int(self._settings.min_node_size),
                int(classes[0]),
                int(classes[-1]),
                batch_label=len(self.n_calibration),
            )
            order = Order(self._data, rules, bags, new_seeds(self._rng, len(bags.seeds)))
            forest = grow_forest(order, workers, f"Growing forest {at} of {len(forests)}")
            own = np.arange(len(self._labels))
            rows = Rows(self._data.by_row[own], own, in_bag_bits(bags, own))
            grove = Grove(forest, classes)
            yield calibrate(grove, rows, self._labels, self._plan.n_trees, workers)
