"""Turn columns into sparse coordinates, by value and by rank.

Each coordinate is measured from its column's median, so a sparse table stays sparse. The space
uses no label.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.data.encoding import Encoder, first_codes
from csforest.data.few_rows import FewRows, precision_of
from csforest.data.geometry import like_ranges
from csforest.data.kinds import CategoryCoder, Column, Numbers
from csforest.data.kinds.base import comparable
from csforest.data.kinds.numbers import all_values
from csforest.data.table import Table
from csforest.forest.records import MISSING, N_CODES, digest
from csforest.runtime.arrays import (
    Array,
    Bytes,
    Floats,
    Indices,
    Mask,
    Matrix,
)
from csforest.scorers.base import Constants
from csforest.scorers.coordinates import Coordinates, Embedding, Entries, Placed
from csforest.storage.old_names import moved

__getattr__ = moved("scorers.projection")

_EVEN = 12**0.5  # gives ranks that run from 0 to 1 a variance of 1


def _differences(values: Array, origin: Array) -> Floats:
    """Subtract before rounding, so that long integers keep their differences. All is halved."""
    values, origin = comparable(values, origin)
    if values.dtype.kind != "f" and abs(int(origin[0])) > 2**52:
        return np.asarray((values.astype(object) - int(origin[0])) / 2, np.float64)
    return values.astype(np.float64) / 2 - float(origin[0]) / 2


class Axis(NamedTuple):
    """How one numeric column becomes a coordinate."""

    median: Array  # of one value, in the column's own dtype
    unit: float  # 0 if the column has one value or two: it is then an indicator of "another"
    ranks: Matrix  # for each code, less that of the median
    has_gaps: bool  # a second coordinate then marks them; otherwise a gap counts as the median

    @classmethod
    def fit(cls, columns: Sequence[Column], codes: Bytes) -> tuple["Axis", float]:
        """Return the axis, and half of the column's range."""
        values = all_values(columns)
        values = np.sort(values, kind="stable" if values.itemsize == 1 else None)  # a radix sort
        if not len(values):
            return cls(np.zeros(1), 0.0, np.zeros(2, np.float32), True), 0.0
        n, counts = len(values), np.bincount(codes, minlength=2)
        has_gaps, counts[MISSING] = bool(counts[MISSING]), 0
        median, ends = values[[n // 2]], np.cumsum(counts)
        ranks = (ends - counts / 2) * _EVEN / n
        ranks -= ranks[ends.searchsorted(n // 2, side="right")]
        least, low, high, most = _differences(values[[0, n // 100, -1 - n // 100, -1]], median)
        unit = (high - low or most - least) * (np.count_nonzero(counts) > 2)
        return cls(median, float(unit), ranks.astype(np.float32), has_gaps), float(most - least)


_Place = tuple[int, Axis | None, int]


class _Axes(NamedTuple):
    """All axes side by side, to place a few rows in a few steps. Categories have precision 0."""

    columns: Indices
    features: Indices
    firsts: NDArray[np.int32]
    precisions: Indices  # these are in the order of the table's columns
    medians: Floats
    units: Floats
    ranks: Matrix  # (n_columns, n_codes)
    has_gaps: Mask

    @classmethod
    def of(cls, layout: list[_Place], encoder: Encoder) -> "_Axes":
        none = Axis(np.zeros(1, object), 0, np.zeros(1, np.float32), False)
        columns, firsts = np.array([(at, first) for at, _, first in layout]).T
        axes = [axis or none for _, axis, _ in layout]
        codes = np.arange(N_CODES)
        return cls(
            columns,
            np.take(encoder.starts, columns),
            firsts.astype(np.int32),
            np.array([precision_of(axis.median) for axis in axes])[columns.argsort()],
            np.array([axis.median[0] if precision_of(axis.median) else 0 for axis in axes], float),
            np.array([axis.unit for axis in axes], float),
            np.array([axis.ranks.take(codes, mode="clip") for axis in axes]),
            np.array([axis.has_gaps for axis in axes]),
        )

    def entries(
        self, few: FewRows, codes: Bytes, constants: Constants
    ) -> tuple[Mask, list[Entries]]:
        """Say which axes have plain numbers, and return their entries: several for each row."""
        is_plain, values = few.at(self.precisions)
        is_plain, values = is_plain[self.columns], values[self.columns].T
        steps, gaps = values / 2 - self.medians / 2, few.missing[self.columns].T
        rows, at = np.nonzero((steps != 0) & ~gaps & is_plain)
        units, indicator = self.units[at], np.array([constants.indicator], np.float32)
        limits = constants.furthest * units
        scaled = np.minimum(np.maximum(steps[rows, at], -limits), limits) / (units + (units == 0))
        ranks = self.ranks[at, codes[rows, self.features[at]]]
        filled = Entries(rows, self.firsts[at], np.where(units, scaled, indicator), ranks)
        rows, at = np.nonzero(gaps & self.has_gaps & is_plain)
        return is_plain, [filled, Entries(rows, self.firsts[at] + 1, indicator, indicator)]


@dataclass(frozen=True, eq=False)
class Space:
    """The coordinates of a table: an axis for a numeric column, and indicators for categories."""

    encoder: Encoder
    order: list[int]  # of the columns; by content, so that their order in the file is no matter
    axes: list[Axis | None]  # in that order; None for categories
    is_signal: bool  # many columns share a unit, such as pixels, and keep their relative sizes
    entries_per_row: int  # about
    constants: Constants
    embedding: Embedding | None = None

    @classmethod
    def fit(cls, tables: Sequence[Table], encoder: Encoder, n_components: int = 0) -> "Space":
        """Measure the user's own columns of `tables`, pooled. The first may be components."""
        digests, fitted, n_rows, filled = [], [], sum(map(len, tables)), 0.0
        for at, coder in enumerate(encoder.coders[: tables[0].n_given]):
            columns = [table.columns[at] for table in tables]
            codes = np.concatenate([first_codes(coder, column) for column in columns])
            is_category = isinstance(coder, CategoryCoder)
            digests.append(digest(codes, is_category))
            fitted.append((None, 0.0) if is_category else Axis.fit(columns, codes))
            filled += (
                1 if is_category else 1 - np.bincount(codes, minlength=1).max() / max(n_rows, 1)
            )
        order = np.argsort(digests, kind="stable").tolist()
        axes, ranges = [fitted[at][0] for at in order], np.array([size for _, size in fitted])
        if is_signal := like_ranges(ranges[ranges > 0]):
            unit = float(np.median(ranges[ranges > 0]))
            axes = [axis and axis._replace(unit=unit) for axis in axes]
        embedding = Embedding.fit(tables, n_components)
        filled += len(embedding.columns) / 3 if embedding else 0  # an entry is three numbers
        return cls(encoder, order, axes, is_signal, int(filled) + 1, Constants(), embedding)

    @property
    def has_coordinates(self) -> bool:
        """Whether there is more to a row than its embedding."""
        return not self.embedding or any(self.axes) or any(map(self._n_levels, self.order))

    @cached_property
    def is_measured(self) -> Mask:
        """For each coordinate, whether a bag should put it on a scale of its own."""
        flags: list[bool] = []
        for at, axis in zip(self.order, self.axes, strict=True):
            if axis:
                flags += [axis.unit > 0 and not self.is_signal, *[False] * axis.has_gaps]
            else:
                flags += [False] * (self._n_levels(at) + 2)
        return np.array(flags)

    def _n_levels(self, at: int) -> int:
        coder = self.encoder.coders[at]
        return (
            min(len(coder.levels), self.constants.most_indicators)
            if isinstance(coder, CategoryCoder)
            else 0
        )

    @cached_property
    def _layout(self) -> list[_Place]:
        """Each column in order, with its axis and its first coordinate."""
        pairs = list(zip(self.order, self.axes, strict=True))
        widths = [1 + axis.has_gaps if axis else self._n_levels(at) + 2 for at, axis in pairs]
        return [
            (*pair, first)
            for pair, first in zip(pairs, accumulate(widths, initial=0), strict=False)
        ]

    @cached_property
    def _plain(self) -> "_Axes":
        return _Axes.of(self._layout, self.encoder)

    def _entries(self, table: Table, codes: Bytes, layout: list[_Place]) -> Iterator[Entries]:
        """Yield the entries that are filled, column by column."""
        everyone = np.arange(len(table), dtype=np.int32)
        indicator = np.array([self.constants.indicator], np.float32)
        for at, axis, first in layout:
            own = codes[:, self.encoder.starts[at]]
            if axis is None:
                n_levels = self._n_levels(at)
                places = first + np.minimum(own, n_levels + 1, dtype=np.int32)
                yield Entries(everyone, places, indicator, indicator)
                continue
            column, places = table.columns[at], np.array([first], np.int32)
            gaps = column.missing
            if isinstance(column, Numbers):  # it may be text, if it had no value to go by
                steps = _differences(column.values, axis.median)
                rows, values = everyone[(steps != 0) & ~gaps], indicator
                if axis.unit:
                    limit = self.constants.furthest * axis.unit
                    steps = np.minimum(np.maximum(steps[rows], -limit), limit)
                    values = (steps / axis.unit).astype(np.float32)
                yield Entries(rows, places, values, axis.ranks.take(own[rows], mode="clip"))
            if axis.has_gaps:
                yield Entries(everyone[gaps], places + 1, indicator, indicator)

    def place(self, table: Table, codes: Bytes) -> Placed:
        """Place rows, given also by their `codes`."""
        none = np.zeros((len(table), 0), np.float32)
        vectors = self.embedding.directions(table) if self.embedding else none
        n_rows, width = len(table), len(self.is_measured)
        if not table.few_rows:
            return Placed(
                Coordinates.of(list(self._entries(table, codes, self._layout)), n_rows), vectors
            )
        is_plain, entries = self._plain.entries(table.few_rows, codes, self.constants)
        others = [own for own, done in zip(self._layout, is_plain, strict=True) if not done]
        is_filled, (values, ranks) = (
            np.zeros((n_rows, width), bool),
            np.empty((2, n_rows, width), "f4"),
        )
        for own in (*entries, *self._entries(table, codes, others)):
            at = own.rows, own.columns
            is_filled[at], values[at], ranks[at] = True, own.values, own.ranks
        starts, columns = np.append(0, is_filled.sum(axis=1).cumsum()), is_filled.nonzero()[1]
        return Placed(
            Coordinates(starts, columns.astype(np.int32), values[is_filled], ranks[is_filled]),
            vectors,
        )
