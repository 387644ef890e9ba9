"""Take the rows of a batch through the scorers and the forests, in blocks that fit in memory."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from csforest.conformal.jackknife import RealScores
from csforest.core.calibration import CalibratedForest
from csforest.core.index import Lookup
from csforest.core.reduction import Reduction
from csforest.data.encoding import Encoder
from csforest.data.table import Table
from csforest.runtime.arrays import Bytes, Floats, Indices, Keys
from csforest.runtime.parallel import Workers, blocks
from csforest.runtime.progress import stage
from csforest.scorers.ensemble import Ensemble
from csforest.scorers.trees import OutOfBag, Rows

_FIRST = np.zeros(1, np.intp)


def by_class(parts: Sequence[Floats], classes: Sequence[Indices]) -> Floats:
    """Put side by side what each forest says of its own `classes`."""
    whole = np.empty((*parts[0].shape[:-1], sum(map(len, classes))))
    for part, own in zip(parts, classes, strict=True):
        whole[..., own] = part
    return whole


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
            parts.append(by_class([own.score(rows, workers) for own in forests], classes))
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
            scores.append(forest.score(rows, workers))
        else:
            kept.append(forest)
    reference = by_class(references, classes)
    if batch and rows:
        return kept, reference, batch.scored([by_class(scores, classes)])
    return kept, reference, batch.score(kept, workers) if batch else None
