"""What the method has made of the training rows and one batch, and how it scores any rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from csforest.conformal.jackknife import Jackknife, RealScores
from csforest.conformal.pools import (
    FEW_GROUPS_FACTOR,
    Pool,
    WeightedRanks,
    calibration_sizes,
    effective_size,
    group_weights,
    recounted,
    votes_at,
)
from csforest.conformal.split import LabelledScores, rank_among
from csforest.core.bags import BootstrapPlan
from csforest.core.index import InBagIndex, Lookup
from csforest.core.reduction import Reduction
from csforest.data.encoding import Encoder
from csforest.data.table import Table
from csforest.data.training import Schema
from csforest.diagnostics.result import read_only
from csforest.discovery.reasons import Profile
from csforest.findings import Finding
from csforest.forest.records import MAX_SCORE
from csforest.prediction import Prediction
from csforest.runtime.arrays import Array, Bytes, Floats, Indices, Keys, Mask
from csforest.runtime.parallel import Workers, blocks
from csforest.runtime.progress import stage
from csforest.scorers.ensemble import Ensemble
from csforest.scorers.trees import OutOfBag, Rows, ScoringForest, Votes

Calibration = Jackknife | WeightedRanks | Floats  # the last: ascending evidence
_FIRST = np.zeros(1, np.intp)


class CalibrationRows(NamedTuple):
    """The labelled rows that batch rows are compared with."""

    rows: Rows
    labels: Indices  # ascending
    groups: Indices | None
    pool: Pool | None


@dataclass(frozen=True, eq=False)
class CalibratedForest:
    """Gives p-values for the classes of one forest."""

    trees: ScoringForest
    calibrations: Sequence[Calibration | None]  # None for a class that uses `shared`
    shared: Calibration | None = None

    def users(self) -> Iterator[tuple[Indices, Calibration]]:
        """Yield each calibration, after the places of its classes among the forest's."""
        for at, own in enumerate(self.calibrations):
            if own is not None:
                yield np.array([at]), own
        if self.shared is not None:
            yield np.flatnonzero([own is None for own in self.calibrations]), self.shared


def ranks_of(evidence: Floats, weights: Floats | None) -> Calibration:
    """Return the exact mode's calibration of one class."""
    return np.sort(evidence) if weights is None else WeightedRanks.of(evidence, weights)


def _score_block(shared: tuple[CalibratedForest, Rows], block: slice) -> Floats:
    forest, rows = shared
    each, mask, mean, evidence = forest.trees.read(rows, block)
    p_values = np.empty_like(mean)
    reals, layers = rows.others_for(forest.trees.span, block), forest.trees.classes
    for at, own in forest.users():
        if isinstance(own, Jackknife):
            p_values[:, at] = own.p_values_of(layers[at] - layers[0], each, mask, reals)
        elif isinstance(own, WeightedRanks):
            p_values[:, at] = own.p_values(evidence[:, at])
        else:
            p_values[:, at] = rank_among(own, evidence[:, at])
    return np.array([p_values, mean, evidence])


def score_forest(forest: CalibratedForest, rows: Rows, workers: Workers) -> Floats:
    """Return the rows' p-values, mean scores and evidence, stacked, for one forest's classes."""
    blocks = forest.trees.blocks(rows)
    return np.concatenate(workers.map(_score_block, (forest, rows), blocks, "Scoring"), axis=1)


def by_class(parts: Sequence[Floats], classes: Sequence[Indices]) -> Floats:
    """Put side by side what each forest says of its own `classes`."""
    whole = np.empty((*parts[0].shape[:-1], sum(map(len, classes))))
    for part, own in zip(parts, classes, strict=True):
        whole[..., own] = part
    return whole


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
    rows, labels, groups, pool = calibration_rows
    pieces = trees.blocks(rows) or [slice(0, 0)]
    parts = workers.map(_own_scores, (trees, rows, labels), pieces, "Calibrating")
    each, _, mean, evidence = (np.vstack(arrays) for arrays in zip(*parts, strict=True))

    def calibration(k: int, chosen: Mask) -> Calibration:
        at, n_trees = np.flatnonzero(chosen), plan.n_trees[k]
        weights = None if groups is None else group_weights(groups[at])
        if exact:
            return ranks_of(evidence[at, trees.classes.searchsorted(labels[at])], weights)
        own = Jackknife.of(each[at, :n_trees], rows.out_of_bag(at, n_trees), weights)
        if rows.others is None:
            return own
        scores, mask, _ = rows.others
        worth = trees.log_range / MAX_SCORE / plan.n_voting[k]
        return own.joined(scores[labels[at], at], mask[at], worth)

    pooled = [k for k in trees.classes if pool and pool.classes[k]]
    own = [None if k in pooled else calibration(k, labels == k) for k in trees.classes]
    shared = calibration(pooled[0], pool.rows) if pool and pooled else None
    return CalibratedForest(trees, own, shared), np.array([mean, evidence])


class Scored(NamedTuple):
    """Some rows' scores, and what the index knew of them."""

    rows: pd.Index
    scores: Floats  # (3, n_rows, n_classes): p-values, mean scores and evidence
    kinds: Bytes  # these two are as in `Lookup`
    kin: Keys

    @classmethod
    def stacked(cls, parts: Sequence["Scored"]) -> "Scored":
        """Join consecutive blocks of rows."""
        indexes, scores, kinds, kin = zip(*parts, strict=True)
        index = indexes[0].append(list(indexes[1:]))
        return cls(index, np.concatenate(scores, axis=1), np.vstack(kinds), np.concatenate(kin))

    @classmethod
    def blank(cls, index: pd.Index, n_classes: int) -> "Scored":
        """Return scores of the right form, for rows that have not been scored."""
        n_rows = len(index)
        scores, kinds = np.ones((3, n_rows, n_classes)), np.zeros((n_rows, 2), np.uint8)
        return cls(index, scores, kinds, np.zeros(n_rows, np.uint64))


def rows_to_score(
    table: Table,
    codes: Bytes,
    drawn: Sequence[OutOfBag],
    ensemble: Ensemble | None,
    workers: Workers,
) -> Rows:
    """Return rows for the trees to read, with the other scorers' scores if there are any."""
    if ensemble is None:
        return Rows(codes, drawn[0])
    mask = drawn[1].out_of_bag(slice(None), len(ensemble.bags))
    parts = [
        ensemble.scores(
            table.take(np.arange(part.start, part.stop)), codes[part], mask[part], workers
        )
        for part in blocks(len(table), ensemble.rows_at_once)
    ]
    none = np.zeros((ensemble.n_classes, 0, mask.shape[1]), np.float32)
    scores = parts[0] if len(parts) == 1 else np.concatenate([none, *parts], axis=1)
    return Rows(codes, drawn[0], RealScores(scores, mask, drawn[0].chance))


@stage("Putting rows in bins")
def encoded(table: Table, encoder: Encoder, reduction: Reduction | None) -> tuple[Table, Bytes]:
    """Return rows as the scorers see them, and as the trees do."""
    table = reduction(table) if reduction else table
    return table, encoder.encode(table)


class Batch(NamedTuple):
    """Rows that have been looked up in the index. Equal rows are scored once."""

    table: Table
    codes: Bytes
    found: Lookup
    position: Indices  # of each row among the distinct ones
    blocks: list[Indices]  # the distinct rows, in pieces that fit in memory
    ensemble: Ensemble | None

    @classmethod
    def of(cls, table: Table, codes: Bytes, found: Lookup, ensemble: Ensemble | None) -> "Batch":
        """Cut the distinct rows into blocks."""
        if len(table) == 1:
            return cls(table, codes, found, _FIRST, [_FIRST], ensemble)
        position = pd.factorize(found.identity)[0]
        first = np.unique(position, return_index=True)[1]
        pieces = blocks(len(first), ensemble.rows_at_once if ensemble else len(first))
        return cls(table, codes, found, position, [first[piece] for piece in pieces], ensemble)

    def rows(self, block: Indices, workers: Workers) -> Rows:
        """Return one block, ready for the trees."""
        codes = self.codes if len(block) == len(self.codes) else self.codes[block]
        drawn = [own.take(block) for own in self.found.drawn]
        return rows_to_score(self.table.take(block), codes, drawn, self.ensemble, workers)

    def score(self, forests: Sequence[CalibratedForest], workers: Workers) -> Scored:
        """Score each row by the trees and scorers that did not draw it."""
        classes, parts = [forest.trees.classes for forest in forests], []
        for block in self.blocks:
            rows = self.rows(block, workers)
            parts.append(by_class([score_forest(own, rows, workers) for own in forests], classes))
        return self.scored(parts)

    def scored(self, parts: Sequence[Floats]) -> Scored:
        """Hand the scores of the blocks back to all rows."""
        scores = np.concatenate(parts, axis=1)[:, self.position]
        return Scored(self.table.index, scores, self.found.kinds, self.found.kin)


def score_as_grown(
    calibrated: Iterable[tuple[CalibratedForest, Floats]],
    batch: Batch | None,
    keeping: bool,
    workers: Workers,
) -> tuple[list[CalibratedForest], Floats, Scored | None]:
    """Return the forests that are kept, the calibration rows' scores, and those of any `batch`.

    A batch of one block is scored as the forests come, and they are dropped unless `keeping`.
    """
    is_at_once = batch and len(batch.blocks) == 1 and not keeping
    rows = batch.rows(batch.blocks[0], workers) if batch and is_at_once else None
    kept, classes, references, scores = [], [], [], []
    for forest, reference in calibrated:
        classes.append(forest.trees.classes)
        references.append(reference)
        if rows:
            scores.append(score_forest(forest, rows, workers))
        else:
            kept.append(forest)
    reference = by_class(references, classes)
    if batch and rows:
        return kept, reference, batch.scored([by_class(scores, classes)])
    return kept, reference, batch.score(kept, workers) if batch else None


@dataclass(frozen=True, eq=False)
class Model:
    """All that scoring needs. The fields from `classes` on are as in `Prediction`."""

    schema: Schema
    encoder: Encoder
    index: InBagIndex
    ensemble: Ensemble | None
    forests: Sequence[CalibratedForest]  # empty if they were dropped once the batch was scored
    classes: Array
    reference: LabelledScores
    reference_evidence: Floats | None
    reference_groups: Indices | None
    pool: Pool | None
    n_training: Array
    n_recent: int
    settings: dict[str, Any]
    findings: tuple[Finding, ...]
    few_groups_factor: int = FEW_GROUPS_FACTOR
    fingerprint: tuple[int, int] = (0, 0)  # how a version 1 model knows its reference batch
    learned: Mask | None = None
    # A frozen model's view of its reference batch and training rows; None in earlier releases'.
    reference_novelty: Floats | None = None
    profile: Profile | None = None
    reduction: Reduction | None = None  # never in a frozen model

    def __post_init__(self) -> None:
        for name in ("reference", "reference_evidence"):  # so that each result need not copy them
            vars(self)[name] = read_only(vars(self)[name])

    def score(self, table: Table, workers: Workers) -> Scored:
        """Score rows that have the columns of `schema`."""
        coded = encoded(table, self.encoder, self.reduction)
        return Batch.of(*coded, self.index.find(table), self.ensemble).score(self.forests, workers)

    def prediction(self, scored: Scored, alpha: float, is_frozen: bool = False) -> Prediction:
        """Turn scores into a result."""
        sets = self.reference.labels, len(self.classes), self.pool
        (p_values, mean, evidence), n_votes = scored.scores, calibration_sizes(*sets)
        if self.reference_groups is not None:
            n_groups = calibration_sizes(*sets, self.reference_groups)
            n_votes = votes_at(alpha, n_groups, n_votes, self.few_groups_factor)
            p_values = recounted(p_values, n_groups, n_votes)
        kin = np.where(scored.kin, scored.kin, np.arange(len(scored.kin), dtype=np.uint64) + 2)
        return Prediction(
            self.classes,
            p_values,
            alpha,
            index=scored.rows,
            scores=mean,
            reference=self.reference,
            reference_groups=self.reference_groups,
            evidence=None if self.reference_evidence is None else evidence,
            reference_evidence=self.reference_evidence,
            pool=self.pool,
            n_recent=self.n_recent,
            learned=self.learned,
            sites=self.index.sites,
            is_frozen=is_frozen,
            few_groups_factor=self.few_groups_factor,
            n_calibration=n_votes,
            n_training=self.n_training,
            n_independent=effective_size(kin),
            settings=dict(self.settings),
            notes=tuple(map(str, self.findings)),
            raised=self.findings,
        )
