"""Turn columns into sparse coordinates, both by value and by rank. No label is used.

Each coordinate is measured from its column's median, so a sparse table stays sparse.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.evidence.coordinates import Coordinates, Entries
from csforest.evidence.kernels import Matrix
from csforest.features.columns import Column, Numbers, comparable
from csforest.features.encoding import CategoryCoder, Encoder, first_codes, pooled_values
from csforest.features.geometry import like_ranges
from csforest.features.table import Table
from csforest.forest.records import MISSING, digest

_MOST_INDICATORS = 100  # for one categorical column; rarer categories share one more
_FURTHEST = 1e6  # in a column's own spread; squares of this are still far from overflow
_EVEN = 12**0.5  # gives ranks that run from 0 to 1 a variance of 1
_INDICATOR = np.array([2], np.float32)  # a category counts as much as two standard deviations


def _differences(values: NDArray[Any], origin: NDArray[Any]) -> NDArray[np.float64]:
    """Subtract before rounding, so that long integers keep their differences. All is halved."""
    values, origin = comparable(values, origin)
    if values.dtype.kind != "f" and abs(int(origin[0])) > 2**52:
        return np.asarray((values.astype(object) - int(origin[0])) / 2, np.float64)
    return values.astype(np.float64) / 2 - float(origin[0]) / 2


class Axis(NamedTuple):
    """How one numeric column becomes a coordinate."""

    median: NDArray[Any]  # of one value, in the column's own dtype
    unit: float  # 0 if the column has one value or two: it is then an indicator of "another"
    ranks: Matrix  # for each code, less that of the median
    has_gaps: bool  # a second coordinate then marks them; otherwise a gap counts as the median

    @classmethod
    def fit(cls, columns: Sequence[Column], codes: NDArray[np.uint8]) -> tuple["Axis", float]:
        """Return the axis, and half of the column's range."""
        values = pooled_values(columns)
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


@dataclass(frozen=True, eq=False)
class Space:
    """The coordinates of a table: an axis for a numeric column, and indicators for categories."""

    encoder: Encoder
    order: list[int]  # of the columns; by content, so that their order in the file is no matter
    axes: list[Axis | None]  # in that order; None for categories
    is_signal: bool  # many columns share a unit, such as pixels, and keep their relative sizes
    entries_per_row: int  # about

    @classmethod
    def fit(cls, tables: Sequence[Table], encoder: Encoder) -> "Space":
        """Measure the user's own columns of `tables`, pooled."""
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
        return cls(encoder, order, axes, is_signal, int(filled) + 1)

    @cached_property
    def is_measured(self) -> NDArray[np.bool_]:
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
        return min(len(coder.levels), _MOST_INDICATORS) if isinstance(coder, CategoryCoder) else 0

    def _entries(self, table: Table, codes: NDArray[np.uint8]) -> Iterator[Entries]:
        """Yield the entries that are filled, column by column."""
        first, everyone = 0, np.arange(len(table), dtype=np.int32)
        for at, axis in zip(self.order, self.axes, strict=True):
            own = codes[:, self.encoder.starts[at]]
            if axis is None:
                n_levels = self._n_levels(at)
                places = first + np.minimum(own, n_levels + 1, dtype=np.int32)
                yield Entries(everyone, places, _INDICATOR, _INDICATOR)
                first += n_levels + 2
                continue
            column, places = table.columns[at], np.array([first], np.int32)
            gaps = column.missing
            if isinstance(column, Numbers):  # it may be text, if it had no value to go by
                steps = _differences(column.values, axis.median)
                rows, values = everyone[(steps != 0) & ~gaps], _INDICATOR
                if axis.unit:
                    limit = _FURTHEST * axis.unit
                    steps = np.minimum(np.maximum(steps[rows], -limit), limit)
                    values = (steps / axis.unit).astype(np.float32)
                yield Entries(rows, places, values, axis.ranks.take(own[rows], mode="clip"))
            if axis.has_gaps:
                yield Entries(everyone[gaps], places + 1, _INDICATOR, _INDICATOR)
            first += 1 + axis.has_gaps

    def place(self, table: Table, codes: NDArray[np.uint8]) -> Coordinates:
        """Return the coordinates of rows, given also by their `codes`."""
        return Coordinates.of(list(self._entries(table, codes)), len(table))
