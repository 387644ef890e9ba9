"""Turn columns into the one-byte codes that trees split on. No label is used."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from csforest.features.columns import Categories, Column, Numbers, comparable
from csforest.features.table import Schema, Table
from csforest.forest.binning import apply_edges, bin_budget, find_edges
from csforest.forest.records import MISSING, OTHER, Binned, varying_in

_LEVELS_PER_FEATURE = OTHER - 1
FEWEST_TAGS, _RARE, _COMMON = 20, 3, 10  # categories; and rows of one
_A_DAY_IN_NANOSECONDS = 86_400 * 10**9
_COLUMNS_AT_ONCE = 256
MAX_CATEGORIES = 16 * _LEVELS_PER_FEATURE  # in one column; rarer ones share the code OTHER


@dataclass(frozen=True, eq=False)
class NumberCoder:
    """Bins of one numeric column."""

    edges: NDArray[Any]
    width = 1

    @property
    def kind(self) -> str:
        """What the bins look like: those of a "boolean", a "time" or any other "number"."""
        if not self.edges.any():
            return "boolean"
        is_long = self.edges.dtype.kind in "iO" and abs(self.edges[-1]) > _A_DAY_IN_NANOSECONDS
        return "time" if is_long else "number"

    def encode(self, column: Column, out: NDArray[np.uint8]) -> None:
        """Write the codes to `out`, of shape (width, n_rows)."""
        if isinstance(column, Numbers):
            out[0] = apply_edges(*comparable(column.values, self.edges))
        else:  # text in a column that was empty when the bins were made
            out[0] = 1
        out[0, column.missing] = MISSING


@dataclass(frozen=True)
class CategoryCoder:
    """The categories of one column. Past 254 they spill into further features."""

    levels: list[str]

    @property
    def width(self) -> int:
        """The number of features that the column becomes."""
        return max(-(-len(self.levels) // _LEVELS_PER_FEATURE), 1)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {level: at for at, level in enumerate(self.levels)}

    def encode(self, column: Column, out: NDArray[np.uint8]) -> None:
        """Write the codes to `out`, of shape (width, n_rows)."""
        out[:] = OTHER
        if isinstance(column, Categories):
            positions = column.recoded(self._positions, -1)
            known = np.flatnonzero(positions >= 0)
            feature, code = np.divmod(positions[known], _LEVELS_PER_FEATURE)
            out[feature, known] = code + 1
        out[:, column.missing] = MISSING


def first_codes(coder: NumberCoder | CategoryCoder, column: Column) -> NDArray[np.uint8]:
    """Return the codes of one column, in the first of its features."""
    codes = np.empty((coder.width, len(column.missing)), np.uint8)
    coder.encode(column, codes)
    return np.asarray(codes[0])


def level_counts(columns: Sequence[Column]) -> list[tuple[str, int]]:
    """Count the categories of pooled columns, commonest first; ties go by name, not by row."""
    counts: Counter[str] = Counter()
    for column in columns:
        if isinstance(column, Categories):
            counts.update(column.counts())
    return sorted(counts.items(), key=lambda item: (-item[1], item[0].casefold(), item[0]))


def pooled_values(columns: Sequence[Column]) -> NDArray[Any]:
    """Concatenate the numbers that are present in some columns."""
    present = [column.present() for column in columns if isinstance(column, Numbers)]
    return np.concatenate(comparable(*present)) if present else np.zeros(0)


def is_mostly_rare(counts: Sequence[tuple[str, int]]) -> bool:
    """Say whether most rows share their category with hardly any other."""
    sizes = np.array([count for _, count in counts])
    return len(sizes) >= FEWEST_TAGS and bool(sizes[sizes <= _RARE].sum() > sizes.sum() / 2)


def useful_levels(columns: Sequence[Column]) -> list[str]:
    """Return the categories worth telling apart, commonest first.

    Trees would learn rare tags by heart, and little else. In other columns the rare categories
    stay: a frozen model has counted its calibration rows, but not its fresh rows.
    """
    counts = level_counts(columns)
    fewest = _COMMON if is_mostly_rare(counts) else 0
    return [level for level, count in counts if count >= fewest]


def _coder(columns: Sequence[Column], max_bins: int) -> NumberCoder | CategoryCoder:
    if not any(isinstance(c, Categories) and not c.missing.all() for c in columns):
        return NumberCoder(find_edges(pooled_values(columns), max_bins))
    return CategoryCoder(useful_levels(columns)[:MAX_CATEGORIES])


@dataclass(frozen=True)
class Encoder:
    """One coder for each column of a table."""

    coders: list[NumberCoder | CategoryCoder]

    @classmethod
    def fit(cls, *tables: Table, n_classes: int = 1) -> "Encoder":
        """Make the bins and category codes from the rows of all `tables`, pooled."""
        max_bins = bin_budget(len(tables[0].names), n_classes)
        return cls([_coder(columns, max_bins) for columns in zip(*tables, strict=True)])

    @cached_property
    def starts(self) -> list[int]:
        """The first feature of each column, and then the number of features."""
        return [0, *np.cumsum([coder.width for coder in self.coders]).tolist()]

    @property
    def is_category(self) -> NDArray[np.bool_]:
        """For each feature, whether its codes are categories."""
        kinds = [isinstance(coder, CategoryCoder) for coder in self.coders]
        return np.repeat(kinds, np.diff(self.starts))

    @property
    def highest(self) -> NDArray[np.uint8]:
        """For each feature, the highest code that any row could get."""
        codes = [OTHER if isinstance(c, CategoryCoder) else len(c.edges) + 1 for c in self.coders]
        return np.repeat(np.array(codes, np.uint8), np.diff(self.starts))

    def binned(
        self,
        codes: NDArray[np.uint8],
        labels: NDArray[np.integer],
        rng: np.random.Generator,
        varies: NDArray[np.bool_] | None = None,
    ) -> Binned:
        """Arrange rows of these codes, sorted by label, for trees to grow on.

        If any of them will calibrate, say which feature `varies`, from rows of both files alike.
        """
        varies = varying_in(codes) if varies is None else varies
        return Binned.of(codes, labels, self.is_category, self.highest, varies, rng)

    def schema(self, like: Schema) -> Schema:
        """Describe the tables that this can encode. A column without bins may hold anything."""
        coders = dict(enumerate(self.coders))
        levels = {at: c.levels for at, c in coders.items() if isinstance(c, CategoryCoder)}
        blank = (at for at, c in coders.items() if isinstance(c, NumberCoder) and not len(c.edges))
        return replace(like, levels=levels, blank=frozenset(blank))

    def encode(self, table: Table) -> NDArray[np.uint8]:
        """Return codes of shape (n_rows, n_features)."""
        codes = np.empty((len(table), self.starts[-1]), np.uint8)
        self.encode_into(codes, slice(None), table)
        return codes

    def encode_into(self, codes: NDArray[np.uint8], rows: Any, table: Table) -> None:
        """Write them to some `rows` of `codes`, a few columns at a time."""
        for first in range(0, len(self.coders), _COLUMNS_AT_ONCE):
            some = range(first, min(first + _COLUMNS_AT_ONCE, len(self.coders)))
            start, stop = self.starts[some.start], self.starts[some.stop]
            part = np.empty((stop - start, len(table)), np.uint8)
            for at in some:
                own = slice(self.starts[at] - start, self.starts[at + 1] - start)
                self.coders[at].encode(table.columns[at], part[own])
            codes[rows, start:stop] = part.T
