"""A forest with the calibration of the classes that it serves."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.conformal.hierarchy import WeightedRanks, group_weights
from csforest.conformal.jackknife import Jackknife
from csforest.conformal.split import rank_among
from csforest.forest.records import MAX_SCORE, Forest
from csforest.forest.traversal import rows_per_block, tree_scores
from csforest.methods.ensemble.register import Drawn
from csforest.runtime.parallel import Workers, blocks

Calibration = Jackknife | WeightedRanks | NDArray[np.float64]  # the last: ascending mean scores


class Rows(NamedTuple):
    """Rows to score. Each is scored only by the trees that did not draw it."""

    codes: NDArray[np.uint8]  # (n_rows, n_features)
    drawn: Drawn | None = None

    def out_of_bag(self, block: slice, n_trees: int) -> NDArray[np.bool_]:
        """Return the mask of a block, of shape (n_rows, n_trees)."""
        if self.drawn is None:
            return np.ones((block.stop - block.start, n_trees), bool)
        return self.drawn.out_of_bag(block, n_trees)


class CalibrationRows(NamedTuple):
    """The labelled rows that batch rows are compared with."""

    rows: Rows
    labels: NDArray[np.intp]  # ascending
    groups: NDArray[np.intp] | None


class Scores(NamedTuple):
    """Two arrays of shape (n_rows, n_classes)."""

    p_values: NDArray[np.float64]
    mean: NDArray[np.float64]  # the class's share in the row's leaves, over its out-of-bag trees

    @classmethod
    def stacked(cls, parts: Sequence["Scores"]) -> "Scores":
        """Join the scores of consecutive blocks of rows."""
        return cls(*(np.vstack(arrays) for arrays in zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Grove:
    """A forest whose leaves score the classes from `classes[0]` to `classes[-1]`."""

    forest: Forest
    classes: NDArray[np.intp]

    @property
    def n_scored(self) -> int:
        """The number of labels that leaves may record."""
        return int(self.classes[-1] - self.classes[0]) + 1

    def blocks(self, rows: Rows) -> list[slice]:
        """Cut `rows` into blocks of bounded memory."""
        return blocks(len(rows.codes), rows_per_block(self.forest, self.n_scored))

    def read(
        self, rows: Rows, block: slice
    ) -> tuple[list[NDArray[np.uint8]], NDArray[np.bool_], NDArray[np.float64]]:
        """Return each class's tree scores, the out-of-bag mask, and the mean scores."""
        mask = rows.out_of_bag(block, len(self.forest.roots))
        scores = tree_scores(self.forest, self.n_scored, rows.codes[block], mask)
        served = self.classes - self.classes[0]
        n_out = np.maximum(mask.view(np.uint8).sum(axis=1, keepdims=True, dtype=np.int32), 1)
        return [scores.each[k] for k in served], mask, scores.total[:, served] / n_out / MAX_SCORE


@dataclass(frozen=True, eq=False)
class Panel:
    """Gives p-values for the classes of one grove."""

    grove: Grove
    calibrations: Sequence[Calibration]


def ranks_of(means: NDArray[np.float64], weights: NDArray[np.float64] | None) -> Calibration:
    """Return the exact mode's calibration of one class."""
    return np.sort(means) if weights is None else WeightedRanks.of(means, weights)


def _p_values(
    calibration: Calibration,
    scores: NDArray[np.uint8],
    mask: NDArray[np.bool_],
    means: NDArray[np.float64],
) -> NDArray[np.float64]:
    if isinstance(calibration, Jackknife):
        return calibration.p_values(scores, mask)
    if isinstance(calibration, WeightedRanks):
        return calibration.p_values(means)
    return rank_among(calibration, means)


def _score_block(shared: tuple[Panel, Rows], block: slice) -> Scores:
    panel, rows = shared
    each, mask, mean = panel.grove.read(rows, block)
    p_values = [
        _p_values(own, scores, mask, means)
        for own, scores, means in zip(panel.calibrations, each, mean.T, strict=True)
    ]
    return Scores(np.column_stack(p_values), mean)


def score_rows(panels: Iterable[Panel], n_classes: int, rows: Rows, workers: Workers) -> Scores:
    """Score rows for all classes. `panels` may be made one at a time, to hold memory down."""
    scores = Scores(*np.empty((2, len(rows.codes), n_classes)))
    for panel in panels:
        pieces, own = panel.grove.blocks(rows), panel.grove.classes
        parts = workers.map(_score_block, (panel, rows), pieces, "Scoring")
        scores.p_values[:, own], scores.mean[:, own] = Scores.stacked(parts)
    return scores


def _own_scores(
    shared: tuple[Grove, Rows, NDArray[np.intp]], block: slice
) -> tuple[list[NDArray[np.uint8]], NDArray[np.float64]]:
    grove, rows, labels = shared
    each, _, mean = grove.read(rows, block)
    return [own[labels[block] == k] for k, own in zip(grove.classes, each, strict=True)], mean


def calibrate(
    grove: Grove,
    calibration_rows: CalibrationRows,
    n_trees: NDArray[np.int64] | None,
    workers: Workers,
) -> tuple[Panel, NDArray[np.float64]]:
    """Score the calibration rows; return the panel and their mean scores.

    The jackknife for class k uses the first `n_trees[k]` trees. None is the exact mode.
    """
    rows, labels, groups = calibration_rows
    pieces = grove.blocks(rows) or [slice(0, 0)]
    parts = workers.map(_own_scores, (grove, rows, labels), pieces, "Calibrating")
    means = np.vstack([mean for _, mean in parts])
    calibrations: list[Calibration] = []
    for at, k in enumerate(grove.classes):
        block = slice(*labels.searchsorted([k, k + 1]))
        weights = None if groups is None else group_weights(groups[block])
        if n_trees is None:
            calibrations.append(ranks_of(means[block, at], weights))
            continue
        scores = np.vstack([own[at][:, : n_trees[k]] for own, _ in parts])
        calibrations.append(Jackknife.of(scores, rows.out_of_bag(block, n_trees[k]), weights))
    return Panel(grove, calibrations), means
