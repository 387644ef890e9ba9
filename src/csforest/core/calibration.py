"""Score the calibration rows with a forest, and rank other rows among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from csforest.conformal.cells import Calibration, Cell, HeldOutRanks, OutOfBagRanks, Scores
from csforest.conformal.jackknife import Jackknife
from csforest.conformal.pools import group_weights
from csforest.conformal.record import CalibrationRecord
from csforest.core.bags import BootstrapPlan
from csforest.forest.records import MAX_SCORE
from csforest.runtime.arrays import Floats, Indices
from csforest.runtime.parallel import Workers, blocks, threads_of
from csforest.scorers.trees import Leaves, Rows, ScoringForest, Votes

WORTH_A_THREAD = 8  # rows


class LabelledRows(NamedTuple):
    """The calibration rows, sorted by class; and then any that are scored only for the checks."""

    rows: Rows
    labels: Indices
    record: CalibrationRecord  # without its scores


@dataclass(frozen=True, eq=False)
class CalibratedForest:
    """Gives p-values for the classes of one forest."""

    trees: ScoringForest
    cells: Sequence[tuple[Cell, Calibration]]

    def score(self, rows: Rows, workers: Workers, reached: Leaves | None = None) -> Floats:
        """Return the rows' p-values, mean scores and evidence, stacked.

        Rows that have `reached` their leaves are few, but their ranking can still be shared out.
        """
        pieces = self.trees.blocks(rows)
        if reached:
            n_rows = len(rows.codes)
            pieces = blocks(n_rows, max(-(-n_rows // threads_of(workers)), WORTH_A_THREAD))
        parts = workers.map(_score_block, (self, rows, reached), pieces, "Scoring")
        return np.concatenate(parts, axis=1)


def _score_block(shared: tuple[CalibratedForest, Rows, Leaves | None], block: slice) -> Floats:
    forest, rows, reached = shared
    classes = forest.trees.classes
    votes = forest.trees.read(rows, block, reached)
    reals = rows.others_for(forest.trees.span, block)
    p_values = np.zeros_like(votes.mean)
    subgroups = None if rows.subgroups is None else rows.subgroups[block]
    for cell, calibration in forest.cells:
        columns = classes.searchsorted(cell.classes)
        layers = cell.classes - classes[0]
        scores = Scores(votes.evidence[:, columns], layers, votes.each, votes.mask, reals)
        at = cell.places(subgroups, columns)
        found = calibration.p_values(scores.take(cell.served(subgroups)))
        p_values[at] = np.maximum(p_values[at], found)
    return np.array([p_values, votes.mean, votes.evidence])


def _own_scores(shared: tuple[ScoringForest, Rows, Indices], block: slice) -> Votes:
    """Keep each row's tree scores for its own class; any will do if the forest lacks that."""
    trees, rows, labels = shared
    each, mask, mean, evidence = trees.read(rows, block)
    layers = (labels[block] - trees.classes[0]).clip(0, len(each) - 1)
    return Votes(each[layers, np.arange(len(layers))], mask[:0], mean, evidence)


def calibrate(
    trees: ScoringForest,
    labelled: LabelledRows,
    plan: BootstrapPlan,
    exact: bool,
    workers: Workers,
) -> tuple[CalibratedForest, Floats]:
    """Score the labelled rows; also return their mean scores and their evidence, stacked."""
    rows, labels, record = labelled
    pieces = trees.blocks(rows) or [slice(0, 0)]
    parts = workers.map(_own_scores, (trees, rows, labels), pieces, "Calibrating")
    each, _, mean, evidence = (np.vstack(arrays) for arrays in zip(*parts, strict=True))

    def out_of_bag(cell: Cell, weights: Floats | None) -> Calibration:
        at = cell.rows
        k = cell.classes[0]  # the classes of a cell share their trees
        n_trees = plan.n_trees[k]
        ranked = Jackknife.of(each[at, :n_trees], rows.out_of_bag(at, n_trees), weights)
        if rows.others is not None:
            scores, mask, _ = rows.others
            worth = trees.log_range / MAX_SCORE / plan.n_voting[k]
            ranked = ranked.joined(scores[labels[at], at], mask[at], worth)
        return OutOfBagRanks(ranked)

    def calibration(cell: Cell) -> Calibration:
        groups = record.reference_groups
        weights = None if groups is None else group_weights(groups[cell.rows])
        if exact:
            own_class = trees.classes.searchsorted(labels[cell.rows])
            return HeldOutRanks.of(evidence[cell.rows, own_class], weights)
        return out_of_bag(cell, weights)

    cells = record._cells(trees.classes)
    forest = CalibratedForest(trees, [(cell, calibration(cell)) for cell in cells])
    return forest, np.array([mean, evidence])
