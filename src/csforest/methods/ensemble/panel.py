"""A forest with the calibration of the classes that it serves."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.conformal.hierarchy import WeightedRanks, group_weights
from csforest.conformal.jackknife import Jackknife, RealScores
from csforest.conformal.pools import Pool
from csforest.conformal.split import rank_among
from csforest.forest.records import MAX_SCORE, Forest
from csforest.forest.shares import LOG_RANGE, shares_from
from csforest.forest.traversal import rows_per_block, tree_scores
from csforest.methods.ensemble.register import Drawn
from csforest.runtime.parallel import Workers, pieces_of

Calibration = Jackknife | WeightedRanks | NDArray[np.float64]  # the last: ascending evidence


class Rows(NamedTuple):
    """Rows to score. Each is scored only by the members that did not draw it."""

    codes: NDArray[np.uint8]  # (n_rows, n_features)
    drawn: Drawn | None = None
    blended: RealScores | None = None  # the committees' scores, with a first axis for the class

    def out_of_bag(self, block: slice | NDArray[np.intp], n_trees: int) -> NDArray[np.bool_]:
        """Return the mask of some rows, of shape (n_rows, n_trees)."""
        if self.drawn is None:
            return np.ones((len(self.codes[block]), n_trees), bool)
        return self.drawn.out_of_bag(block, n_trees)

    def blended_for(self, classes: slice, block: slice) -> RealScores | None:
        """Return the committees' scores of a block for a run of classes."""
        if self.blended is None:
            return None
        scores, mask, chance = self.blended
        return RealScores(np.ascontiguousarray(scores[classes, block]), mask[block], chance[block])


class CalibrationRows(NamedTuple):
    """The labelled rows that batch rows are compared with."""

    rows: Rows
    labels: NDArray[np.intp]  # ascending
    groups: NDArray[np.intp] | None
    pool: Pool | None


class Scores(NamedTuple):
    """Arrays of shape (n_rows, n_classes). The last two are over a row's out-of-bag members."""

    p_values: NDArray[np.float64]
    mean: NDArray[np.float64]  # the class's share in the row's leaves
    evidence: NDArray[np.float64]  # the same, or its logarithm plus the committees' mean score

    @classmethod
    def stacked(cls, parts: Sequence["Scores"]) -> "Scores":
        """Join the scores of consecutive blocks of rows."""
        return cls(*(np.vstack(arrays) for arrays in zip(*parts, strict=True)))


class Reading(NamedTuple):
    """What a grove says of a block of rows."""

    each: NDArray[np.uint8]  # (n_scored, n_rows, n_trees)
    mask: NDArray[np.bool_]
    mean: NDArray[np.float64]  # these two are as in `Scores`
    evidence: NDArray[np.float64]


def _mean_votes(scores: NDArray[np.float32], voting: NDArray[np.bool_]) -> NDArray[np.float64]:
    """Average the committees' scores, into the shape (n_rows, n_classes).

    A class on which they all abstain gets the row's worst score for any other class.
    """
    abstains = np.isnan(scores)
    n_votes = (voting & ~abstains).sum(axis=2)
    means = np.where(abstains, 0, scores).sum(axis=2, dtype=np.float64) / np.maximum(n_votes, 1)
    return np.asarray(np.where(n_votes, means, means.min(axis=0)).T)


@dataclass(frozen=True, eq=False)
class Grove:
    """A forest whose leaves score the classes from `classes[0]` to `classes[-1]`.

    Where rows come with the committees' scores, the leaves hold logarithms of shares.
    """

    forest: Forest
    classes: NDArray[np.intp]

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

    def read(self, rows: Rows, block: slice) -> Reading:
        """Send a block of rows down the trees that left them out."""
        mask = rows.out_of_bag(block, len(self.forest.roots))
        scores = tree_scores(self.forest, self.n_scored, rows.codes[block], mask)
        served = self.classes - self.classes[0]
        n_out = np.maximum(mask.view(np.uint8).sum(axis=1, keepdims=True, dtype=np.int32), 1)
        each, mean = scores.each, scores.total[:, served] / n_out / MAX_SCORE
        if rows.blended is None:
            return Reading(each, mask, mean, mean)
        blended, voting, _ = rows.blended
        further = _mean_votes(blended[self.classes, block], voting[block])
        return Reading(each, mask, shares_from(mean), LOG_RANGE * mean + further)

    def shares(self, rows: Rows, workers: Workers) -> NDArray[np.float64]:
        """Return each row's mean leaf shares."""
        return np.vstack(workers.map(_shares, (self, rows), self.blocks(rows)))


def _shares(shared: tuple[Grove, Rows], block: slice) -> NDArray[np.float64]:
    return shared[0].read(shared[1], block).mean


@dataclass(frozen=True, eq=False)
class Panel:
    """Gives p-values for the classes of one grove."""

    grove: Grove
    calibrations: Sequence[Calibration | None]  # None for a class that uses `shared`
    shared: Calibration | None = None

    def users(self) -> Iterator[tuple[NDArray[np.intp], Calibration]]:
        """Yield each calibration, after the places of its classes among the grove's."""
        for at, own in enumerate(self.calibrations):
            if own is not None:
                yield np.array([at]), own
        if self.shared is not None:
            yield np.flatnonzero([own is None for own in self.calibrations]), self.shared


def ranks_of(evidence: NDArray[np.float64], weights: NDArray[np.float64] | None) -> Calibration:
    """Return the exact mode's calibration of one class."""
    return np.sort(evidence) if weights is None else WeightedRanks.of(evidence, weights)


def _score_block(shared: tuple[Panel, Rows], block: slice) -> Scores:
    panel, rows = shared
    each, mask, mean, evidence = panel.grove.read(rows, block)
    p_values = np.empty_like(mean)
    reals, layers = rows.blended_for(panel.grove.span, block), panel.grove.classes
    for at, own in panel.users():
        if isinstance(own, Jackknife):
            p_values[:, at] = own.p_values_of(layers[at] - layers[0], each, mask, reals)
        elif isinstance(own, WeightedRanks):
            p_values[:, at] = own.p_values(evidence[:, at])
        else:
            p_values[:, at] = rank_among(own, evidence[:, at])
    return Scores(p_values, mean, evidence)


def score_rows(panels: Iterable[Panel], n_classes: int, rows: Rows, workers: Workers) -> Scores:
    """Score rows for all classes. `panels` may be made one at a time, to hold memory down."""
    scores = Scores(*np.empty((3, len(rows.codes), n_classes)))
    for panel in panels:
        parts = workers.map(_score_block, (panel, rows), panel.grove.blocks(rows), "Scoring")
        for whole, own in zip(scores, Scores.stacked(parts), strict=True):
            whole[:, panel.grove.classes] = own
    return scores


def _own_scores(shared: tuple[Grove, Rows, NDArray[np.intp]], block: slice) -> Reading:
    """Keep each row's tree scores for its own class; any will do if the grove lacks that."""
    grove, rows, labels = shared
    each, mask, mean, evidence = grove.read(rows, block)
    layers = (labels[block] - grove.classes[0]).clip(0, len(each) - 1)
    return Reading(each[layers, np.arange(len(layers))], mask[:0], mean, evidence)


def calibrate(
    grove: Grove,
    calibration_rows: CalibrationRows,
    n_trees: NDArray[np.int64] | None,
    n_voting: NDArray[np.float64],
    workers: Workers,
) -> tuple[Panel, NDArray[np.float64], NDArray[np.float64]]:
    """Score the calibration rows; return the panel, their mean scores and their evidence.

    The jackknife for class k uses the first `n_trees[k]` trees, of which `n_voting[k]` are
    expected to leave out any one of its rows. Without `n_trees`, this is the exact mode.
    """
    rows, labels, groups, pool = calibration_rows
    pieces = grove.blocks(rows) or [slice(0, 0)]
    parts = workers.map(_own_scores, (grove, rows, labels), pieces, "Calibrating")
    each, _, mean, evidence = (np.vstack(arrays) for arrays in zip(*parts, strict=True))

    def calibration(k: int, chosen: NDArray[np.bool_]) -> Calibration:
        at = np.flatnonzero(chosen)
        weights = None if groups is None else group_weights(groups[at])
        if n_trees is None:
            return ranks_of(evidence[at, grove.classes.searchsorted(labels[at])], weights)
        own = Jackknife.of(each[at, : n_trees[k]], rows.out_of_bag(at, n_trees[k]), weights)
        if rows.blended is None:
            return own
        scores, mask, _ = rows.blended
        return own.joined(scores[labels[at], at], mask[at], LOG_RANGE / MAX_SCORE / n_voting[k])

    pooled = [k for k in grove.classes if pool and pool.classes[k]]
    own = [None if k in pooled else calibration(k, labels == k) for k in grove.classes]
    shared = calibration(pooled[0], pool.rows) if pool and pooled else None
    return Panel(grove, own, shared), mean, evidence
