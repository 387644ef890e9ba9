"""Turn columns into sparse coordinates, by value and by rank, and those into a bag's components.

Each coordinate is measured from its column's median, so a sparse table stays sparse. The space
uses no label. Scales and components come from one bag's rows alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from csforest.data.encoding import Encoder, first_codes
from csforest.data.few_rows import FewRows, precision_of
from csforest.data.geometry import embedding_columns, like_ranges
from csforest.data.kinds import CategoryCoder, Column, Numbers
from csforest.data.kinds.base import comparable
from csforest.data.kinds.numbers import all_values
from csforest.data.table import Table
from csforest.data.vectors import matrix_of
from csforest.forest.records import MISSING, N_CODES, digest
from csforest.runtime.arrays import (
    Array,
    Bytes,
    Floats,
    Indices,
    Mask,
    Matrix,
    has_form,
    require,
    unit_length,
)
from csforest.runtime.jit import kernel
from csforest.scorers.base import Constants
from csforest.scorers.kernels import Affine, SparseRows, write_remainders

_EVEN = 12**0.5  # gives ranks that run from 0 to 1 a variance of 1
_DIMENSIONS, _MOST_DIMENSIONS = 47, 143  # the second with very many classes; one more is added
_LEAST_SPREAD = 0.1  # of a column's range: a rare value must not outweigh all other columns
_DENSE_FROM = 0.15  # share of entries filled
_POWER_STEPS, SPARE_AXES = 2, 8
_COUNT, _SUM, _SQUARES, _LOW, _HIGH = range(5)  # of a column's entries


class Entries(NamedTuple):
    """At most one entry for each row. An array of one number holds it for all of them."""

    rows: NDArray[np.integer]
    columns: NDArray[np.int32]
    values: Matrix
    ranks: Matrix


class Coordinates(NamedTuple):
    """Two sparse matrices with the same entries filled."""

    starts: NDArray[np.int64]
    columns: NDArray[np.int32]
    values: Matrix
    ranks: Matrix

    @classmethod
    def _blank(cls, sizes: NDArray[np.int64]) -> "Coordinates":
        starts = np.append(0, np.cumsum(sizes))
        return cls(starts, np.empty(starts[-1], np.int32), *np.empty((2, starts[-1]), np.float32))

    @classmethod
    def of(cls, parts: Sequence[Entries], n_rows: int) -> "Coordinates":
        """Gather entries into rows."""
        sizes = np.zeros(n_rows, np.int64)
        for part in parts:
            sizes[part.rows] += 1
        whole = cls._blank(sizes)
        ends = whole.starts[:-1].copy()
        for part in parts:
            _append(*part, ends, *whole[1:])
        return whole

    @classmethod
    def stacked(cls, parts: Sequence["Coordinates"]) -> "Coordinates":
        """Join whole matrices, one below another."""
        starts, *entries = zip(*parts, strict=True)
        sizes = np.concatenate([[0], *map(np.diff, starts)])
        return cls(np.cumsum(sizes), *map(np.concatenate, entries))

    def view(self, ranked: bool) -> SparseRows:
        """Return one of the matrices."""
        return SparseRows(self.starts, self.columns, self.ranks if ranked else self.values)

    def window(self, block: slice) -> "Coordinates":
        """Return a block of rows, without copying."""
        return self._replace(starts=self.starts[block.start : block.stop + 1])

    def take(self, rows: Indices) -> "Coordinates":
        """Select rows by position."""
        taken = self._blank(np.diff(self.starts)[rows])
        _copy_rows(self, rows, taken)
        return taken


@kernel
def _copy_rows(source: Coordinates, rows: Indices, target: Coordinates) -> None:
    for at, row in enumerate(rows):
        old, new = np.uint64(source.starts[row]), np.uint64(target.starts[at])
        for i in range(np.uint64(target.starts[at + 1]) - new):
            target.columns[new + i] = source.columns[old + i]
            target.values[new + i] = source.values[old + i]
            target.ranks[new + i] = source.ranks[old + i]


@kernel
def _append(
    rows: NDArray[np.integer],
    columns: NDArray[np.int32],
    values: Matrix,
    ranks: Matrix,
    ends: NDArray[np.int64],
    all_columns: NDArray[np.int32],
    all_values: Matrix,
    all_ranks: Matrix,
) -> None:
    """Take plain arrays, which are passed faster than records: this runs once for each column."""
    for at, row in enumerate(rows):
        all_columns[ends[row]] = columns[min(at, len(columns) - 1)]
        all_values[ends[row]] = values[min(at, len(values) - 1)]
        all_ranks[ends[row]] = ranks[min(at, len(ranks) - 1)]
        ends[row] += 1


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


class Placed(NamedTuple):
    """Some rows as the scorers take them."""

    coordinates: Coordinates
    vectors: Matrix  # without columns, if the table has no embedding

    @classmethod
    def stacked(cls, parts: Sequence["Placed"]) -> "Placed":
        """Join them, one below another."""
        coordinates, vectors = zip(*parts, strict=True)
        return cls(Coordinates.stacked(coordinates), np.vstack(vectors))

    def window(self, block: slice) -> "Placed":
        """Return a block of rows, without copying."""
        return Placed(self.coordinates.window(block), self.vectors[block])

    def take(self, rows: Indices) -> "Placed":
        """Select rows by position."""
        return Placed(self.coordinates.take(rows), self.vectors[rows])


class Embedding(NamedTuple):
    """The columns of a table that together are one vector for each row."""

    columns: range
    centre: Matrix
    step: float = 2**-11  # sums of products of such multiples are exact in float32, in any order

    @classmethod
    def fit(cls, tables: Sequence[Table], n_components: int = 0) -> "Embedding | None":
        """Find the columns, and the mean direction of the rows of `tables`, pooled."""
        if not (columns := range(n_components) or embedding_columns(tables)):
            return None
        # Whole numbers add up to the same total in any order.
        total = sum(
            np.rint(unit_length(matrix_of(t, columns)) * 2.0**20).sum(0, "f8") for t in tables
        )
        return cls(columns, np.asarray(total / 2**20 / sum(map(len, tables)), np.float32))

    def directions(self, table: Table) -> Matrix:
        """Return the vectors, centred and of unit length."""
        centred = unit_length(unit_length(matrix_of(table, self.columns)) - self.centre)
        return np.asarray(np.rint(centred / np.float32(self.step)) * np.float32(self.step))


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


@kernel
def _tally(columns: NDArray[np.int32], values: Matrix, tally: Floats) -> None:
    for at in range(len(values)):
        column, value = np.uint32(columns[at]), np.float64(values[at])
        tally[column, _COUNT] += 1
        tally[column, _SUM] += value
        tally[column, _SQUARES] += value * value
        tally[column, _LOW] = min(tally[column, _LOW], value)
        tally[column, _HIGH] = max(tally[column, _HIGH], value)


@kernel
def _fill(rows: SparseRows, places: Indices, scale: Matrix, out: Matrix) -> None:
    for row in range(len(out)):
        for at in range(np.uint64(rows.starts[row]), np.uint64(rows.starts[row + 1])):
            column = np.uint32(rows.columns[at])
            out[row, np.uint64(places[column])] = rows.values[at] * scale[column]


def _scales(tally: Floats, n: int, is_measured: Mask) -> Matrix:
    """Return one over each column's standard deviation, or 1 for a column that keeps its scale."""
    variance = np.maximum(tally[:, _SQUARES] / n - (tally[:, _SUM] / n) ** 2, 0)
    extent = (tally[:, _HIGH] - tally[:, _LOW]).astype(np.float32)
    spread = np.maximum(np.sqrt(variance), _LEAST_SPREAD * extent)
    return np.where(is_measured, 1 / np.where(spread > 1e-12, spread, 0.5), 1).astype(np.float32)


def _scaled(rows: SparseRows, is_used: Mask, scale: Matrix) -> Any:
    """Return the columns that have entries; as an array, if they have many."""
    shape, places = (len(rows.starts) - 1, int(is_used.sum())), np.cumsum(is_used) - 1
    if len(rows.values) > _DENSE_FROM * shape[0] * shape[1]:
        _fill(rows, places, scale, matrix := np.zeros(shape, np.float32))
        return matrix
    values, columns = rows.values * scale[rows.columns], places.astype(np.int32)[rows.columns]
    return sparse.csr_array((values, columns, rows.starts), shape)


def _orthonormal(vectors: Array) -> Matrix:
    """Return a basis of the span of some columns, the longest directions first."""
    squares, turn = np.linalg.eigh(vectors.T.astype(np.float64) @ vectors)
    kept = np.flatnonzero(squares > 1e-10 * squares[-1])[::-1]
    return np.asarray(vectors @ (turn[:, kept] / np.sqrt(squares[kept])), np.float32)


def principal_axes(matrix: Any, centre: Matrix, most: int, rng: np.random.Generator) -> Matrix:
    """Find the leading axes by subspace iteration, without centring a sparse matrix."""
    scores = rng.standard_normal((matrix.shape[0], most + SPARE_AXES), np.float32)
    axes = _orthonormal(matrix.T @ scores - np.outer(centre, scores.sum(axis=0)))
    for _ in range(_POWER_STEPS if axes.size else 0):
        scores = matrix @ axes - centre @ axes
        axes = _orthonormal(matrix.T @ scores - np.outer(centre, scores.sum(axis=0)))
    return axes[:, :most]


class Projection(NamedTuple):
    """The leading components of a row, and then the length of all that they leave out."""

    components: Affine
    scale: Matrix
    centre: Matrix  # after scaling

    @classmethod
    def fit(
        cls, rows: SparseRows, is_measured: Mask, n_classes: int, rng: np.random.Generator
    ) -> tuple["Projection", bool]:
        """Also say whether there were too many columns to keep them all as they are."""
        shape = len(rows.starts) - 1, len(is_measured)
        _tally(rows.columns, rows.values, tally := np.zeros((shape[1], 5)))
        scale = _scales(tally, shape[0], is_measured)
        centre = (tally[:, _SUM] * scale / shape[0]).astype(np.float32)
        used = np.flatnonzero(is_used := tally[:, _COUNT] > 0)
        most = min(max(_DIMENSIONS, n_classes), _MOST_DIMENSIONS)
        if is_wide := len(used) > most:
            found = principal_axes(_scaled(rows, is_used, scale), centre[used], most, rng)
        else:
            found = np.eye(len(used), dtype=np.float32)
        axes = np.zeros((shape[1], found.shape[1] + 1), np.float32)
        axes[used, :-1] = found
        return cls(Affine.of(axes * scale[:, None], -centre @ axes), scale, centre), is_wide

    def check(self, width: int) -> int:
        """Raise ValueError unless this fits coordinates of `width`; return its dimensions."""
        require(all(has_form(a, np.float32, width) for a in (self.scale, self.centre)), "scales")
        return self.components.check(width)

    def __call__(self, rows: SparseRows) -> Matrix:
        """Return the rows as points."""
        points = self.components(rows)
        write_remainders(*rows, *np.atleast_2d(self.scale, self.centre), points)
        return points
