"""Grown forests, and the way from a table to its scores."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.features.encoding import Encoder
from csforest.features.table import Schema, Table
from csforest.methods.ensemble.census import group_keys
from csforest.methods.ensemble.panel import Panel, Rows, Scores, score_rows
from csforest.methods.ensemble.register import Register
from csforest.runtime.parallel import Workers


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


def score_table(
    table: Table,
    codes: NDArray[np.uint8],
    register: Register | None,
    panels: Iterable[Panel],
    n_classes: int,
    workers: Workers,
) -> Scored:
    """Score each row by the trees that did not draw it. Equal rows are scored once."""
    if register is None:
        return Scored.of_strangers(table, score_rows(panels, n_classes, Rows(codes), workers))
    drawn, kinds, kin, identity = register.find(table)
    _, first, position = np.unique(identity, return_index=True, return_inverse=True)
    if len(first) == len(table):
        scores = score_rows(panels, n_classes, Rows(codes, drawn), workers)
    else:
        rows = Rows(codes[first], drawn._replace(units=drawn.units.take(first)))
        scores = Scores(*(part[position] for part in score_rows(panels, n_classes, rows, workers)))
    return Scored(table.index, scores, kinds, kin)


class Scorer(NamedTuple):
    """Grown forests, and what turns a table into their input."""

    schema: Schema
    encoder: Encoder
    panels: Sequence[Panel]
    register: Register | None = None  # a version 1 model has none

    def score(self, table: Table, workers: Workers) -> Scored:
        """Score rows that have the columns of `schema`."""
        n_classes = sum(len(panel.grove.classes) for panel in self.panels)
        codes = self.encoder.encode(table)
        return score_table(table, codes, self.register, self.panels, n_classes, workers)
