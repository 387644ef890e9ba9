"""Score the calibration rows with a forest, and rank other rows among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csforest.conformal.cells import (
    POOL,
    Calibration,
    Cell,
    HeldOutRanks,
    OutOfBagRanks,
    Scores,
    cells_of,
)
from csforest.conformal.jackknife import Jackknife
from csforest.conformal.pools import DEFAULT_ALPHA, Pool, group_weights, rows_needed
from csforest.core.bags import BootstrapPlan
from csforest.core.sampling import CalibrationSplit, Codes, Sample
from csforest.forest.records import MAX_SCORE
from csforest.runtime.arrays import Floats, Indices, sample_rows
from csforest.runtime.parallel import Workers
from csforest.scorers.trees import Rows, ScoringForest, Votes

_ENOUGH_ALONE = rows_needed(DEFAULT_ALPHA)
_SURGE = 2  # times a class's share of the calibration rows
_ROWS_FOR_SHARES = 2_000


class CalibrationRows(NamedTuple):
    """The labelled rows that batch rows are compared with."""

    rows: Rows
    labels: Indices  # ascending
    groups: Indices | None
    pool: Pool | None
    also_alone: list[int]  # the pooled classes that have a cell of their own too


@dataclass(frozen=True, eq=False)
class CalibratedForest:
    """Gives p-values for the classes of one forest."""

    trees: ScoringForest
    cells: Sequence[tuple[Cell, Calibration]]

    @property
    def alone(self) -> list[int]:
        """The classes that have a cell of their own."""
        return [int(cell.classes[0]) for cell, _ in self.cells if cell.name != POOL]

    def score(self, rows: Rows, workers: Workers) -> Floats:
        """Return the rows' p-values, mean scores and evidence, stacked."""
        parts = workers.map(_score_block, (self, rows), self.trees.blocks(rows), "Scoring")
        return np.concatenate(parts, axis=1)


def _score_block(shared: tuple[CalibratedForest, Rows], block: slice) -> Floats:
    forest, rows = shared
    classes = forest.trees.classes
    votes = forest.trees.read(rows, block)
    reals = rows.others_for(forest.trees.span, block)
    p_values = np.zeros_like(votes.mean)
    for cell, calibration in forest.cells:
        at = classes.searchsorted(cell.classes)
        layers = cell.classes - classes[0]
        scores = Scores(votes.evidence[:, at], layers, votes.each, votes.mask, reals)
        p_values[:, at] = np.maximum(p_values[:, at], calibration.p_values(scores))
    return np.array([p_values, votes.mean, votes.evidence])


def _own_scores(shared: tuple[ScoringForest, Rows, Indices], block: slice) -> Votes:
    """Keep each row's tree scores for its own class; any will do if the forest lacks that."""
    trees, rows, labels = shared
    each, mask, mean, evidence = trees.read(rows, block)
    layers = (labels[block] - trees.classes[0]).clip(0, len(each) - 1)
    return Votes(each[layers, np.arange(len(layers))], mask[:0], mean, evidence)


def calibrate(
    trees: ScoringForest,
    calibration_rows: CalibrationRows,
    plan: BootstrapPlan,
    exact: bool,
    workers: Workers,
) -> tuple[CalibratedForest, Floats]:
    """Score the calibration rows; also return their mean scores and their evidence, stacked."""
    rows, labels, groups, pool, also_alone = calibration_rows
    pieces = trees.blocks(rows) or [slice(0, 0)]
    parts = workers.map(_own_scores, (trees, rows, labels), pieces, "Calibrating")
    each, _, mean, evidence = (np.vstack(arrays) for arrays in zip(*parts, strict=True))

    def held_out(cell: Cell, weights: Floats | None) -> Calibration:
        own_class = trees.classes.searchsorted(labels[cell.rows])
        return HeldOutRanks.of(evidence[cell.rows, own_class], weights)

    def out_of_bag(cell: Cell, weights: Floats | None) -> Calibration:
        at = cell.rows
        k = cell.classes[0]  # the classes of a cell share their trees
        n_trees = plan.n_trees[k]
        own = Jackknife.of(each[at, :n_trees], rows.out_of_bag(at, n_trees), weights)
        if rows.others is not None:
            scores, mask, _ = rows.others
            worth = trees.log_range / MAX_SCORE / plan.n_voting[k]
            own = own.joined(scores[labels[at], at], mask[at], worth)
        return OutOfBagRanks(own)

    ranks = held_out if exact else out_of_bag
    cells = [
        (cell, ranks(cell, None if groups is None else group_weights(groups[cell.rows])))
        for cell in cells_of(trees.classes, labels, pool, also_alone)
    ]
    return CalibratedForest(trees, cells), np.array([mean, evidence])


def grown_classes(
    sample: Sample,
    split: CalibrationSplit,
    codes: Codes,
    plain: ScoringForest,
    workers: Workers,
) -> list[int]:
    """Return the learned classes that have surged, and have the rows for a threshold of their own.

    The batch's rows outvote such a class's few rows in the trees, so its scores are low, and a
    shared threshold alone would miss it. A second threshold only adds to sets, and is safe.
    """
    training = sample.training
    if training.learned is None or not split.pool:
        return []
    sizes = np.bincount(training.labels[split.calibrating], minlength=len(training.classes))
    has_enough = training.learned & (sizes >= _ENOUGH_ALONE)
    if not has_enough.any():
        return []
    rows = sample.units.n_train + sample_rows(
        len(sample.batch), _ROWS_FOR_SHARES, np.random.default_rng(0)
    )
    guesses = plain.shares(Rows(codes.at(rows)), workers).argmax(axis=1)
    shares = np.bincount(guesses, minlength=len(sizes))[: len(sizes)] / len(rows)
    has_surged = shares > _SURGE * sizes / sizes.sum()
    return np.flatnonzero(has_enough & has_surged).tolist()
