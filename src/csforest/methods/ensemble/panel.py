"""A forest with the calibration of the classes that it serves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.conformal.jackknife import Jackknife
from csforest.forest.bags import out_of_bag
from csforest.forest.records import MAX_SCORE, Forest
from csforest.forest.traversal import rows_per_block, tree_scores
from csforest.runtime.parallel import Workers, blocks


class Rows(NamedTuple):
    """Rows to score. Each is scored only by the trees that did not draw it."""

    codes: NDArray[np.uint8]  # (n_rows, n_features)
    drawn: NDArray[np.intp]  # ascending: the rows that some tree may have drawn
    in_bag: NDArray[np.uint8]  # one row of bits for each of those

    @classmethod
    def fresh(cls, codes: NDArray[np.uint8]) -> "Rows":
        """Describe rows that no tree has drawn."""
        return cls(codes, np.zeros(0, np.intp), np.zeros((0, 0), np.uint8))

    def out_of_bag(self, block: slice, n_trees: int) -> NDArray[np.bool_]:
        """Return the mask of a block, of shape (n_rows, n_trees)."""
        mask = np.ones((block.stop - block.start, n_trees), bool)
        first, last = self.drawn.searchsorted([block.start, block.stop])
        if first < last:
            own = self.drawn[first:last] - block.start
            mask[own] = out_of_bag(self.in_bag[first:last], n_trees)
        return mask


class Scores(NamedTuple):
    """Two arrays of shape (n_rows, n_classes)."""

    p_values: NDArray[np.float64]
    mean: NDArray[np.float64]  # the class's share in the row's leaves, over its out-of-bag trees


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
    calibrations: Sequence[Jackknife]

    def score(self, rows: Rows, workers: Workers, description: str | None = None) -> Scores:
        """Score rows for this panel's classes."""
        parts = workers.map(_score_block, (self, rows), self.grove.blocks(rows), description)
        return Scores(*(np.vstack(arrays) for arrays in zip(*parts, strict=True)))


def _score_block(shared: tuple[Panel, Rows], block: slice) -> Scores:
    panel, rows = shared
    each, mask, mean = panel.grove.read(rows, block)
    p_values = [
        calibration.p_values(scores, mask)
        for calibration, scores in zip(panel.calibrations, each, strict=True)
    ]
    return Scores(np.column_stack(p_values), mean)


def _own_scores(
    shared: tuple[Grove, Rows, NDArray[np.intp]], block: slice
) -> tuple[list[NDArray[np.uint8]], NDArray[np.float64]]:
    grove, rows, labels = shared
    each, _, mean = grove.read(rows, block)
    return [own[labels[block] == k] for k, own in zip(grove.classes, each, strict=True)], mean


def calibrate(
    grove: Grove, rows: Rows, labels: NDArray[np.intp], n_trees: NDArray[np.int64], workers: Workers
) -> tuple[Panel, NDArray[np.float64]]:
    """Score the calibration rows, whose `labels` ascend; return the panel and their mean scores.

    Class k uses the first `n_trees[k]` trees.
    """
    parts = workers.map(_own_scores, (grove, rows, labels), grove.blocks(rows), "Calibrating")
    calibrations = []
    for at, k in enumerate(grove.classes):
        scores = np.vstack([own[at][:, : n_trees[k]] for own, _ in parts])
        mask = rows.out_of_bag(slice(*labels.searchsorted([k, k + 1])), n_trees[k])
        calibrations.append(Jackknife.of(scores, mask))
    return Panel(grove, calibrations), np.vstack([mean for _, mean in parts])
