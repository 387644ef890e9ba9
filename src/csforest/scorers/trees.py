"""Score rows with the trees that left them out; and a plain forest, as a second opinion."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from csforest.conformal.jackknife import RealScores
from csforest.conformal.pools import Pool, pooled_classes
from csforest.conformal.split import LabelledScores, choose_in_each
from csforest.data.encoding import Encoder
from csforest.data.table import RowSource, Table
from csforest.data.training import Training
from csforest.forest.bags import Bags, RowUnits, new_seeds, out_of_bag
from csforest.forest.growing import TreeParameters, grow_forest
from csforest.forest.records import MAX_SCORE, Forest, Rules, TreeScores
from csforest.forest.traversal import rows_per_block, tree_scores
from csforest.runtime.arrays import Bytes, Floats, Indices, Keys, Mask, Matrix
from csforest.runtime.parallel import Threads, Workers, blocks, pieces_of
from csforest.runtime.parameters import n_candidates

LEAF_FLOOR = 0.005  # added to each share before its logarithm is taken
_TREES = 200
_MOST_ROWS, _FEWEST_OF_A_CLASS = 20_000, 200
_VALUES_AT_ONCE = 20_000_000


class OutOfBag(NamedTuple):
    """The units of some rows. A row is scored by the bags that left out all of its units."""

    units: RowUnits  # a column for each unit of a row
    seeds: Keys  # of the bags

    def take(self, rows: Indices) -> "OutOfBag":
        """Select rows."""
        return OutOfBag(self.units.take(rows), self.seeds)

    @property
    def chance(self) -> Floats:
        """For each row, the chance that a bag leaves it out."""
        return np.asarray(self.units.out.prod(axis=1))

    def out_of_bag(self, block: slice | Indices, n_bags: int) -> Mask:
        """Return the mask of a block of rows, of shape (n_rows, n_bags)."""
        return out_of_bag(self.units.take(block), self.seeds[:n_bags])


class Rows(NamedTuple):
    """Rows to score. Each is scored only by the bags that did not draw it."""

    codes: Bytes  # (n_rows, n_features)
    drawn: OutOfBag | None = None
    others: RealScores | None = None  # the other scorers' scores, with a first axis for the class
    subgroups: Indices | None = None  # as `Cell.served` takes them

    def out_of_bag(self, block: slice | Indices, n_trees: int) -> Mask:
        """Return the mask of some rows, of shape (n_rows, n_trees)."""
        if self.drawn is None:
            return np.ones((len(self.codes[block]), n_trees), bool)
        return self.drawn.out_of_bag(block, n_trees)

    def others_for(self, classes: slice, block: slice) -> RealScores | None:
        """Return the other scorers' scores of a block for a run of classes."""
        if self.others is None:
            return None
        scores, mask, chance = self.others
        return RealScores(np.ascontiguousarray(scores[classes, block]), mask[block], chance[block])


class Leaves(NamedTuple):
    """The scores of the leaves that some rows reach, in the trees that left them out."""

    scores: TreeScores
    mask: Mask

    def take(self, block: slice) -> "Leaves":
        """Select rows."""
        each, total = self.scores
        return Leaves(
            TreeScores(np.ascontiguousarray(each[:, block]), total[block]), self.mask[block]
        )


class Votes(NamedTuple):
    """What a forest says of a block of rows."""

    each: Bytes  # (n_scored, n_rows, n_trees)
    mask: Mask
    mean: Floats  # (n_rows, n_classes): the class's share in the row's leaves
    evidence: Floats  # the same, or its logarithm plus the other scorers' mean score


def _mean_votes(scores: Matrix, voting: Mask) -> Floats:
    """Average the other scorers' scores, into the shape (n_rows, n_classes).

    A class on which they all abstain gets the row's worst score for any other class.
    """
    abstains = np.isnan(scores)
    n_votes = (voting & ~abstains).sum(axis=2)
    means = np.where(abstains, 0, scores).sum(axis=2, dtype=np.float64) / np.maximum(n_votes, 1)
    return np.asarray(np.where(n_votes, means, means.min(axis=0)).T)


@dataclass(frozen=True, eq=False)
class ScoringForest:
    """A forest whose leaves score the classes from `classes[0]` to `classes[-1]`.

    With a `floor`, the leaves hold logarithms of shares, on the same scale from 0 to MAX_SCORE.
    Their mean tells a share that is always small from one that is now and then large, and can be
    added to the logarithms of other evidence.
    """

    forest: Forest
    classes: Indices
    floor: float = 0

    @property
    def log_range(self) -> float:
        """The difference in logarithms between a share of 0 and one of 1."""
        return float(np.log1p(1 / self.floor))

    def with_logarithms(self) -> "ScoringForest":
        """Return the forest with logarithms in its leaves."""
        logged, entries = replace(self, floor=LEAF_FLOOR), self.forest.entries
        logarithms = np.log1p(np.linspace(0, 1, MAX_SCORE + 1) / logged.floor)
        scale = np.rint(logarithms / logged.log_range * MAX_SCORE).astype(np.int32)
        entries = entries & ~MAX_SCORE | scale[entries & MAX_SCORE]
        return replace(logged, forest=self.forest._replace(entries=entries))

    @property
    def n_scored(self) -> int:
        """The number of labels that leaves may record."""
        return int(self.classes[-1] - self.classes[0]) + 1

    @property
    def span(self) -> slice:
        """Those labels."""
        return slice(int(self.classes[0]), int(self.classes[-1]) + 1)

    def blocks(self, rows: Rows) -> list[slice]:
        """Cut `rows` into blocks of bounded memory."""
        return pieces_of(len(rows.codes), rows_per_block(self.forest, self.n_scored))

    def walk(self, rows: Rows, block: slice) -> Leaves:
        """Send a block of rows down the trees that left them out."""
        mask = rows.out_of_bag(block, len(self.forest.roots))
        return Leaves(tree_scores(self.forest, self.n_scored, rows.codes[block], mask), mask)

    def read(self, rows: Rows, block: slice, reached: Leaves | None = None) -> Votes:
        """Sum up the trees and the other scorers. All rows may have `reached` their leaves."""
        scores, mask = reached.take(block) if reached else self.walk(rows, block)
        served = self.classes - self.classes[0]
        n_out = np.maximum(mask.view(np.uint8).sum(axis=1, keepdims=True, dtype=np.int32), 1)
        each, mean = scores.each, scores.total[:, served] / n_out / MAX_SCORE
        if rows.others is None:
            return Votes(each, mask, mean, mean)
        others, voting, _ = rows.others
        further = _mean_votes(others[self.classes, block], voting[block])
        logarithms = self.log_range * mean
        return Votes(each, mask, self.floor * np.expm1(logarithms), logarithms + further)

    def shares(self, rows: Rows, workers: Workers) -> Floats:
        """Return each row's mean leaf shares."""
        return np.vstack(workers.map(_shares, (self, rows), self.blocks(rows) or [slice(0, 0)]))


def _shares(shared: tuple[ScoringForest, Rows], block: slice) -> Floats:
    return shared[0].read(shared[1], block).mean


def of_each_class(labels: Indices, rng: np.random.Generator) -> Indices:
    """Return a sample of some labelled rows that has enough of every class, sorted by class."""
    quota = np.maximum(np.bincount(labels) * _MOST_ROWS // len(labels), _FEWEST_OF_A_CLASS)
    rows = np.flatnonzero(choose_in_each(labels, quota, rng))
    return rows[np.argsort(labels[rows], kind="stable")]


class SupervisedBaseline(NamedTuple):
    """The forest, and its training rows' out-of-bag scores."""

    encoder: Encoder
    trees: ScoringForest
    reference: LabelledScores
    rows: Indices  # the training rows that it was given
    threads: Threads

    @classmethod
    def fit(cls, training: Training, threads: Threads) -> "SupervisedBaseline":
        """Grow it in full on a sample of the training rows."""
        train, labels = training.table, training.labels
        rng, sizes = np.random.default_rng([training.seed, 2]), np.bincount(labels)
        rows = of_each_class(labels, rng)
        table = train.take(rows)
        encoder = Encoder.fit(table, n_classes=len(sizes))
        codes, bags = encoder.encode(table), Bags.plain(new_seeds(rng, _TREES), len(rows))
        data = encoder.binned(codes, labels[rows], rng)
        rules = Rules(n_candidates("sqrt", codes.shape[1]), 1, 0, len(sizes) - 1, -1)
        forest = grow_forest(TreeParameters(data, rules, bags, new_seeds(rng, _TREES)), threads)
        trees, units = (
            ScoringForest(forest, np.arange(len(sizes))),
            bags.units.take(np.s_[:, None]),
        )
        scores = trees.shares(Rows(codes, OutOfBag(units, bags.seeds)), threads)
        return cls(encoder, trees, LabelledScores(scores, labels[rows]), rows, threads)

    def scores(self, batch: RowSource) -> Floats:
        """Return each row's class shares."""
        parts = blocks(len(batch), _VALUES_AT_ONCE // self.encoder.starts[-1] + 1)
        tables = (batch.take(np.arange(part.start, part.stop)) for part in parts)
        return np.vstack(
            [self.trees.shares(Rows(self.encoder.encode(t)), self.threads) for t in tables]
        )

    def held_out_scores(self, table: Table, rows: Indices) -> Floats:
        """Return the class shares of some training rows, by the trees that did not draw them."""
        places = pd.Index(self.rows).get_indexer(rows)
        scores = self.reference.scores[places]
        if (places < 0).any():
            scores[places < 0] = self.scores(table.take(rows[places < 0]))
        return scores

    def flagged_share(self, batch: Table, alpha: float) -> float:
        """Return the share of rows that would get an empty set, with small classes pooled."""
        small = pooled_classes("pooled", self.reference.counts())
        pool = Pool.of(small, self.reference.labels, np.random.default_rng(0))
        p_values = self.reference.p_values(self.scores(batch), pool)
        return float((p_values.max(axis=1) < alpha).mean())
