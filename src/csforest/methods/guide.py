"""A plain supervised forest, as a second opinion that has not learned from the batch."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.conformal.pools import Pool, pooled_classes
from csforest.conformal.split import LabelledScores, choose_in_each
from csforest.features.encoding import Encoder
from csforest.features.table import RowSource, Table
from csforest.forest.bags import Bags, new_seeds
from csforest.forest.growing import Order, grow_forest
from csforest.forest.records import Rules
from csforest.methods.ensemble.panel import Grove, Rows
from csforest.methods.ensemble.register import Drawn
from csforest.methods.parameters import n_candidates
from csforest.runtime.parallel import Threads, blocks

_TREES = 200
_MOST_ROWS, _FEWEST_OF_A_CLASS = 20_000, 200
_VALUES_AT_ONCE = 20_000_000


class Guide(NamedTuple):
    """The forest, and its training rows' out-of-bag scores."""

    encoder: Encoder
    grove: Grove
    reference: LabelledScores
    rows: NDArray[np.intp]  # the training rows that it was given
    threads: Threads

    @classmethod
    def fit(cls, train: Table, labels: NDArray[np.intp], seed: int, threads: Threads) -> "Guide":
        """Grow it in full on a sample of the training rows."""
        rng, sizes = np.random.default_rng([seed, 2]), np.bincount(labels)
        quota = np.maximum(sizes * _MOST_ROWS // len(labels), _FEWEST_OF_A_CLASS)
        rows = np.flatnonzero(choose_in_each(labels, quota, rng))
        rows = rows[np.argsort(labels[rows], kind="stable")]
        table = train.take(rows)
        encoder = Encoder.fit(table, n_classes=len(sizes))
        codes, bags = encoder.encode(table), Bags.plain(new_seeds(rng, _TREES), len(rows))
        data = encoder.binned(codes, labels[rows], rng)
        rules = Rules(n_candidates("sqrt", codes.shape[1]), 1, 0, len(sizes) - 1, -1)
        forest = grow_forest(Order(data, rules, bags, new_seeds(rng, _TREES)), threads)
        grove, units = (
            Grove(forest, np.arange(len(sizes))),
            bags.units.take(np.s_[:, None]),
        )
        scores = grove.shares(Rows(codes, Drawn(units, bags.seeds)), threads)
        return cls(encoder, grove, LabelledScores(scores, labels[rows]), rows, threads)

    def scores(self, batch: RowSource) -> NDArray[np.float64]:
        """Return each row's class shares."""
        parts = blocks(len(batch), _VALUES_AT_ONCE // self.encoder.starts[-1] + 1)
        tables = (batch.take(np.arange(part.start, part.stop)) for part in parts)
        return np.vstack(
            [self.grove.shares(Rows(self.encoder.encode(t)), self.threads) for t in tables]
        )

    def flagged_share(self, batch: Table, alpha: float) -> float:
        """Return the share of rows that would get an empty set, with small classes pooled."""
        small = pooled_classes("pooled", self.reference.counts())
        pool = Pool.of(small, self.reference.labels, np.random.default_rng(0))
        p_values = self.reference.p_values(self.scores(batch), pool)
        return float((p_values.max(axis=1) < alpha).mean())
