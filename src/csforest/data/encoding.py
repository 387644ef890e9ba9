"""Turn tables into what a learner takes: codes, floats or a frame. No label is used."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.data.few_rows import precision_of
from csforest.data.kinds import KINDS, CategoryCoder, Column, NumberCoder, alike
from csforest.data.kinds.categories import Indicators
from csforest.data.kinds.numbers import Measurement
from csforest.data.schema import Schema
from csforest.data.table import Table
from csforest.forest.records import MISSING, OTHER, Binned, bin_budget, varying_in
from csforest.runtime.arrays import Array, Bytes, Floats, Indices, Mask

_COLUMNS_AT_ONCE = 256
_GOLDEN = (5**0.5 - 1) / 2  # a cut halfway between two decimals might be a value itself


def first_codes(coder: NumberCoder | CategoryCoder, column: Column) -> Bytes:
    """Return the codes of one column, in the first of its features."""
    codes = np.empty((coder.width, len(column.missing)), np.uint8)
    coder.encode(column, codes)
    return np.asarray(codes[0])


def _pairs(columns: Indices, values: Floats) -> Array:
    """Return complex numbers, which NumPy orders by the column and then by the value."""
    pairs = np.empty(values.shape, complex)
    pairs.real, pairs.imag = columns, values
    return pairs


@dataclass(frozen=True)
class Encoder:
    """One coder for each column of a table."""

    coders: list[NumberCoder | CategoryCoder]

    @classmethod
    def fit(cls, *tables: Table, n_classes: int = 1, max_bins: int = 0) -> "Encoder":
        """Make the bins and category codes from the rows of all `tables`, pooled."""
        max_bins = max_bins or bin_budget(len(tables[0].names), n_classes)
        groups = (alike(*columns) for columns in zip(*tables, strict=True))
        return cls([columns[0].coder(columns, max_bins) for columns in groups])

    @cached_property
    def starts(self) -> list[int]:
        """The first feature of each column, and then the number of features."""
        return [0, *np.cumsum([coder.width for coder in self.coders]).tolist()]

    @cached_property
    def _first_features(self) -> Indices:
        return np.array(self.starts[:-1])

    @property
    def is_category(self) -> Mask:
        """For each feature, whether its codes are categories."""
        kinds = [isinstance(coder, CategoryCoder) for coder in self.coders]
        return np.repeat(kinds, np.diff(self.starts))

    @property
    def highest(self) -> Bytes:
        """For each feature, the highest code that any row could get."""
        codes = [OTHER if isinstance(c, CategoryCoder) else len(c.edges) + 1 for c in self.coders]
        return np.repeat(np.array(codes, np.uint8), np.diff(self.starts))

    def binned(
        self,
        codes: Bytes,
        labels: NDArray[np.integer],
        rng: np.random.Generator,
        varies: Mask | None = None,
    ) -> Binned:
        """Arrange rows of these codes, sorted by label, for trees to grow on.

        If any of them will calibrate, say which feature `varies`, from rows of both files alike.
        """
        varies = varying_in(codes) if varies is None else varies
        return Binned.of(codes, labels, self.is_category, self.highest, varies, rng)

    def schema(self, like: Schema) -> Schema:
        """Describe the tables that this can encode. A column without bins may hold anything."""
        levels = {at: c.levels for at, c in enumerate(self.coders) if isinstance(c, CategoryCoder)}
        pairs = zip(like.kinds, self.coders, strict=False)  # derived columns have no kind
        kinds = [coder.kind and (kind or coder.kind) for kind, coder in pairs]
        return replace(like, levels=levels, kinds=kinds)

    @cached_property
    def _edges(self) -> tuple[Array, Indices, Indices]:
        """The edges of all columns in one ascending array; where each starts; its precision."""
        own = [c.edges if isinstance(c, NumberCoder) else np.zeros(0, object) for c in self.coders]
        precisions = np.array(list(map(precision_of, own)))
        sizes = np.array(list(map(len, own))) * (precisions > 0)
        edges = np.concatenate([np.zeros(0), *(own[at] for at in np.flatnonzero(precisions))])
        return _pairs(np.arange(len(own)).repeat(sizes), edges), sizes.cumsum() - sizes, precisions

    @cached_property
    def between(self) -> "Encoder":
        """The encoder whose cuts in floats lie between these. Rounding seldom crosses those."""
        return Encoder(
            [
                NumberCoder(_GOLDEN * own.edges[:-1] + (1 - _GOLDEN) * own.edges[1:])
                if isinstance(own, NumberCoder) and own.edges.dtype.kind == "f"
                else own
                for own in self.coders
            ]
        )

    @cached_property
    def n_float_edges(self) -> Indices:
        """For each column, the number of its edges if it holds floats, or else 0."""
        own = (c.edges if isinstance(c, NumberCoder) else np.zeros(0) for c in self.coders)
        return np.array([len(edges) * (edges.dtype.kind == "f") for edges in own])

    def first_codes(self, table: Table, places: Indices) -> Bytes:
        """Return the codes of the columns at `places`, each in the first of its features."""
        if table.few_rows:
            return self.encode(table)[:, self._first_features[places]].T
        return np.array([first_codes(self.coders[at], table.columns[at]) for at in places])

    def encode(self, table: Table) -> Bytes:
        """Return codes of shape (n_rows, n_features)."""
        codes = np.empty((len(table), self.starts[-1]), np.uint8)
        if not (few := table.few_rows):
            self.encode_into(codes, slice(None), table)
            return codes
        edges, firsts, precisions = self._edges
        is_plain, values = few.at(precisions)
        below = edges.searchsorted(_pairs(np.arange(len(firsts)), values.T)) - firsts
        codes[:, self._first_features] = np.where(few.missing[: len(firsts)].T, MISSING, below + 1)
        for at in np.flatnonzero(~is_plain).tolist():
            self.coders[at].encode(
                table.columns[at], codes.T[self.starts[at] : self.starts[at + 1]]
            )
        return codes

    def encode_into(self, codes: Bytes, rows: Any, table: Table) -> None:
        """Write them to some `rows` of `codes`, a few columns at a time."""
        for first in range(0, len(self.coders), _COLUMNS_AT_ONCE):
            some = range(first, min(first + _COLUMNS_AT_ONCE, len(self.coders)))
            start, stop = self.starts[some.start], self.starts[some.stop]
            part = np.empty((stop - start, len(table)), np.uint8)
            for at in some:
                own = slice(self.starts[at] - start, self.starts[at + 1] - start)
                self.coders[at].encode(table.columns[at], part[own])
            codes[rows, start:stop] = part.T


@dataclass(frozen=True)
class Design:
    """Numbers in their own units with the median for a gap, and categories as indicators."""

    expanders: list[Measurement | Indicators]

    @classmethod
    def fit(cls, *tables: Table) -> "Design":
        """Find the medians and the categories in the rows of all `tables`, pooled."""
        groups = (alike(*columns) for columns in zip(*tables, strict=True))
        return cls([columns[0].expander(columns) for columns in groups])

    def encode(self, table: Table) -> Floats:
        """Return a matrix with one row for each row of `table`."""
        pairs = zip(self.expanders, table, strict=True)
        parts = [part for expander, column in pairs for part in expander.expand(column)]
        return np.ascontiguousarray(np.array(parts, np.float64).T)


def pooled_matrix(tables: Sequence[Table]) -> Floats:
    """Return the design matrix of the rows of all `tables`, one table after another."""
    design = Design.fit(*tables)
    return np.vstack([design.encode(table) for table in tables])


@dataclass(frozen=True)
class Framing:
    """Rows travel as an array of objects, which can be cut and stacked as a design matrix can."""

    names: list[Hashable]
    kinds: list[str]

    @classmethod
    def fit(cls, *tables: Table) -> "Framing":
        """Note the names and types of the first table."""
        given = tables[0].as_given()
        return cls(given.names, [column.kind for column in given])

    def encode(self, table: Table) -> NDArray[np.object_]:
        """Return the cells, NaN where they are missing."""
        return np.column_stack([column.cells() for column in table.as_given()])

    def frame(self, cells: NDArray[np.object_]) -> pd.DataFrame:
        """Give each column its name and type."""
        columns = zip(self.names, self.kinds, cells.T, strict=True)
        return pd.DataFrame(
            {name: KINDS[kind].from_cells(column) for name, kind, column in columns}
        )
