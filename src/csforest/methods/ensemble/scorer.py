"""Grown forests, and the way from a table to its scores."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.conformal.jackknife import RealScores
from csforest.evidence.blend import Blend
from csforest.features.encoding import Encoder
from csforest.features.table import Schema, Table
from csforest.methods.ensemble.census import group_keys
from csforest.methods.ensemble.panel import Panel, Rows, Scores, score_rows
from csforest.methods.ensemble.register import Drawn, Register
from csforest.runtime.parallel import Workers, blocks


class Scored(NamedTuple):
    """Some rows' scores, and what the register knew of them."""

    rows: pd.Index
    scores: Scores
    kinds: NDArray[np.uint8]  # these two are as in `Found`
    kin: NDArray[np.uint64]

    @classmethod
    def stacked(cls, parts: Sequence["Scored"]) -> "Scored":
        """Join consecutive blocks of rows."""
        indexes, scores, kinds, kin = zip(*parts, strict=True)
        index = indexes[0].append(list(indexes[1:]))
        return cls(index, Scores.stacked(scores), np.vstack(kinds), np.concatenate(kin))

    @classmethod
    def of_strangers(cls, table: Table, scores: Scores) -> "Scored":
        """Wrap the scores of rows that no register knows."""
        return cls(table.index, scores, np.zeros((len(table), 2), np.uint8), group_keys(table))

    @classmethod
    def of_no_rows(cls, n_classes: int) -> "Scored":
        """Return the scores of an empty batch."""
        scores = Scores(*np.zeros((3, 0, n_classes)))
        return cls(pd.RangeIndex(0), scores, np.zeros((0, 2), np.uint8), np.zeros(0, np.uint64))


def ready(
    table: Table,
    codes: NDArray[np.uint8],
    drawn: Sequence[Drawn],
    blend: Blend | None,
    workers: Workers,
) -> Rows:
    """Return rows for the trees to read, with the committees' scores if there are any."""
    if blend is None:
        return Rows(codes, drawn[0])
    mask = drawn[1].out_of_bag(slice(None), len(blend.committees))
    parts = [
        blend.scores(table.take(np.arange(part.start, part.stop)), codes[part], mask[part], workers)
        for part in blocks(len(table), blend.rows_at_once)
    ]
    none = np.zeros((blend.n_classes, 0, mask.shape[1]), np.float32)
    scores = parts[0] if len(parts) == 1 else np.concatenate([none, *parts], axis=1)
    return Rows(codes, drawn[0], RealScores(scores, mask, drawn[0].chance))


class Scorer(NamedTuple):
    """Grown forests, and what turns a table into their input."""

    schema: Schema
    encoder: Encoder
    panels: Sequence[Panel]
    register: Register | None = None  # a version 1 model has none
    blend: Blend | None = None

    def score(self, table: Table, workers: Workers) -> Scored:
        """Score rows that have the columns of `schema`."""
        n_classes = sum(len(panel.grove.classes) for panel in self.panels)
        return self.score_with(self.panels, n_classes, table, self.encoder.encode(table), workers)

    def score_with(
        self,
        panels: Iterable[Panel],
        n_classes: int,
        table: Table,
        codes: NDArray[np.uint8],
        workers: Workers,
    ) -> Scored:
        """Score each row by the members that did not draw it. Equal rows are scored once.

        If the rows fit in memory together, `panels` are read one at a time and not kept.
        """
        if self.register is None:
            return Scored.of_strangers(table, score_rows(panels, n_classes, Rows(codes), workers))
        drawn, kinds, kin, identity = self.register.find(table)
        position = pd.factorize(identity)[0]
        first = np.unique(position, return_index=True)[1]
        chunks = blocks(len(first), self.blend.rows_at_once if self.blend else len(first))
        panels, parts = list(panels) if chunks[1:] else panels, []
        for chunk in chunks:
            at = first[chunk]
            own = [family.take(at) for family in drawn]
            whole = len(at) == len(codes)
            rows = ready(table.take(at), codes if whole else codes[at], own, self.blend, workers)
            parts.append(score_rows(panels, n_classes, rows, workers))
        scores = Scores(*(array[position] for array in Scores.stacked(parts)))
        return Scored(table.index, scores, kinds, kin)
