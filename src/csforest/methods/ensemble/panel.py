"""A forest with the calibration of the classes that it serves."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.conformal.jackknife import Jackknife
from csforest.conformal.split import rank_among
from csforest.forest.bags import out_of_bag
from csforest.forest.records import MAX_SCORE, Forest
from csforest.forest.traversal import rows_per_block, tree_scores
from csforest.runtime.parallel import Workers, blocks


class Drawn(NamedTuple):
    """The rows that some tree may have drawn. All others are out of every bag."""

    positions: NDArray[np.intp] = np.zeros(0, np.intp)  # ascending
    in_bag: NDArray[np.uint8] = np.zeros((0, 0), np.uint8)  # one row of bits for each

    def within(self, block: slice) -> "Drawn":
        """Keep the rows of a block, numbered from its start."""
        own = slice(*self.positions.searchsorted([block.start, block.stop]))
        return Drawn(self.positions[own] - block.start, self.in_bag[own])

    def out_of_bag(self, block: slice, n_trees: int) -> NDArray[np.bool_]:
        """Return the mask of a block, of shape (n_rows, n_trees)."""
        mask = np.ones((block.stop - block.start, n_trees), bool)
        if len(self.positions):
            positions, in_bag = self.within(block)
            mask[positions] = out_of_bag(in_bag, n_trees)
        return mask


class Rows(NamedTuple):
    """Rows to score. Each is scored only by the trees that did not draw it."""

    codes: NDArray[np.uint8]  # (n_rows, n_features)
    drawn: Drawn = Drawn()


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
        mask = rows.drawn.out_of_bag(block, len(self.forest.roots))
        scores = tree_scores(self.forest, self.n_scored, rows.codes[block], mask)
        served = self.classes - self.classes[0]
        n_out = np.maximum(mask.view(np.uint8).sum(axis=1, keepdims=True, dtype=np.int32), 1)
        return [scores.each[k] for k in served], mask, scores.total[:, served] / n_out / MAX_SCORE


@dataclass(frozen=True, eq=False)
class Panel:
    """Gives p-values for the classes of one grove."""

    grove: Grove
    calibrations: Sequence[Jackknife | NDArray[np.float64]]  # in exact mode, sorted mean scores


def _score_block(shared: tuple[Panel, Rows], block: slice) -> Scores:
    panel, rows = shared
    each, mask, mean = panel.grove.read(rows, block)
    p_values = [
        own.p_values(scores, mask) if isinstance(own, Jackknife) else rank_among(own, means)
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
    rows: Rows,
    labels: NDArray[np.intp],
    n_trees: NDArray[np.int64] | None,
    workers: Workers,
) -> tuple[Panel, NDArray[np.float64]]:
    """Score the calibration rows, whose `labels` ascend; return the panel and their mean scores.

    The jackknife for class k uses the first `n_trees[k]` trees. None is the exact mode.
    """
    pieces = grove.blocks(rows) or [slice(0, 0)]
    parts = workers.map(_own_scores, (grove, rows, labels), pieces, "Calibrating")
    means = np.vstack([mean for _, mean in parts])
    calibrations: list[Jackknife | NDArray[np.float64]] = []
    for at, k in enumerate(grove.classes):
        if n_trees is None:
            calibrations.append(np.sort(means[labels == k, at]))
            continue
        scores = np.vstack([own[at][:, : n_trees[k]] for own, _ in parts])
        mask = rows.drawn.out_of_bag(slice(*labels.searchsorted([k, k + 1])), n_trees[k])
        calibrations.append(Jackknife.of(scores, mask))
    return Panel(grove, calibrations), means
