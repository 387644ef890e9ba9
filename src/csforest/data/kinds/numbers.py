"""Numbers and booleans, at their own precision."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.data.kinds.base import (
    CONVERT_BOTH,
    GAP_BITS,
    Column,
    comparable,
    content_of,
    level_name,
    mismatch,
    number_bits,
    parse_number,
    rarity,
)
from csforest.errors import InputError
from csforest.forest.records import MISSING, apply_edges, find_edges
from csforest.runtime.arrays import Array, Bytes, Floats, Indices, Keys, Mask

INFINITE = float(np.finfo(np.float32).max)  # what the file reader puts for infinity
_A_DAY_IN_NANOSECONDS = 86_400 * 10**9
_MEASURED_FROM, _NEARLY_ALL = 30, 0.9  # distinct values; their share of the distinct rows
# A spreadsheet keeps about 10 digits when it saves as text, and an export often a few decimals.
_DECIMALS, _OF_A_VALUE, _OF_THE_RANGE = range(9, 1, -1), 1e-9, 0.25
_FAR = 3  # the surprise of lying far outside all known rows, for each doubling and so on
NUMERIC = "integer", "boolean", "floating", "mixed-integer-float", "decimal", "empty"


@dataclass(eq=False)
class Numbers(Column):
    """Booleans, integers or floats. Objects are integers beyond 64 bits."""

    values: Array  # arbitrary where missing
    missing: Mask
    kind: ClassVar[str] = "number"

    def present(self) -> Array:
        """Return the values that are not missing."""
        return self.values[~self.missing]

    def show(self, value: Any) -> str:
        """Write a value of this column for a reader."""
        if self.values.dtype.kind == "f" and abs(value) >= 1e15:
            return f"{np.sign(value) * np.inf if abs(value) == INFINITE else value:.4g}"
        # Digits are not grouped: the number may be a port or a year.
        return str(int(value)) if value == int(value) or abs(value) >= 1e4 else f"{value:.4g}"

    @classmethod
    def recognise(cls, series: pd.Series, content: str, name: object) -> Column | None:
        dtype = series.dtype
        if content not in NUMERIC:
            return None
        if dtype.kind not in "biuf":
            column = _from_objects(series.to_numpy(dtype=object), content)
        elif hasattr(dtype, "numpy_dtype"):  # nullable or Arrow: the plain dtype loses no digits
            plain = numbers_of(series.to_numpy(dtype.numpy_dtype, na_value=False, copy=True))
            column = Numbers(plain.values, plain.missing | series.isna().to_numpy())
        else:
            column = numbers_of(np.array(series.to_numpy()))
        return finite(column, name)

    @classmethod
    def conform(cls, column: Column, name: object, levels: Sequence[str] = ()) -> Column:
        if isinstance(column, Numbers):
            if column.kind != cls.kind and not column.missing.all():
                raise mismatch(name, f"{cls.kind}s", f"{column.kind}s", CONVERT_BOTH)
            return column
        codes, words = column.spelt((), name)
        parsed = np.array([*map(parse_number, words), None], object)
        for at in np.unique(codes[codes >= 0]):
            if parsed[at] is None:
                remedy = "Correct it, or make it a missing value."
                raise mismatch(name, "numbers", f"the text {words[at]!r}", remedy)
        return _from_objects(parsed, content_of(parsed)).take(codes)

    def _word(self, value: Any) -> str:
        return level_name(value) if self.kind in ("number", "time") else self.show(value)

    def spelt(self, levels: Sequence[str], name: object) -> tuple[Indices, list[str]]:
        distinct, exact = np.unique(self.present()), set(levels)
        spelling = {parse_number(level): level for level in sorted(levels)}  # 7 finds "007"
        words = zip(distinct, map(self._word, distinct), strict=True)
        return self.ordinals() - 1, [w if w in exact else spelling.get(v, w) for v, w in words]

    def take(self, rows: Indices) -> Self:
        return type(self)(self.values[rows], self.missing[rows])

    def joined(self, other: "Numbers") -> Self:
        present, missing = all_values([self, other]), np.append(self.missing, other.missing)
        values = np.zeros(len(missing), present.dtype)
        values[~missing] = present
        return type(self)(values, missing)

    @classmethod
    def coder(cls, columns: Sequence["Numbers"], max_bins: int) -> "NumberCoder":
        return NumberCoder(find_edges(all_values(columns), max_bins))

    @classmethod
    def expander(cls, columns: Sequence["Numbers"]) -> "Measurement":
        values, has_gaps = all_values(columns), any(column.missing.any() for column in columns)
        if not len(values):
            return Measurement(0, 0.0, has_gaps)
        middle = np.partition(values, len(values) // 2)[len(values) // 2]
        if values.dtype.kind != "f" and abs(int(middle)) > 2**52:
            return Measurement(int(middle), 0.0, has_gaps)
        precision = values.dtype if values.dtype.kind == "f" else float
        return Measurement(0, float(middle), has_gaps, precision)

    def cells(self) -> NDArray[np.object_]:
        return np.where(self.missing, np.nan, self.values.astype(object))

    @staticmethod
    def from_cells(cells: NDArray[np.object_]) -> Any:
        return cells.astype(float)

    @property
    def float_size(self) -> int:
        return min(self.values.itemsize, 8) if self.values.dtype.kind == "f" else 8

    def bits(self, float_size: int, exact: bool) -> tuple[Indices, Keys]:
        rows = np.flatnonzero((self.values != 0) | self.missing)
        if not len(rows):
            return rows, np.zeros(0, np.uint64)
        bits = number_bits(self.values[rows], float_size, exact)
        bits[self.missing[rows]] = GAP_BITS
        return rows, bits

    def ordinals(self) -> Indices:
        codes = np.zeros(len(self.missing), np.intp)
        codes[~self.missing] = np.unique(self.present(), return_inverse=True)[1] + 1
        return codes

    def bands(self, most: int) -> Indices:
        codes, values = np.zeros(len(self.missing), np.intp), self.present()
        ranks = np.sort(values).searchsorted(values)
        codes[~self.missing] = 1 + ranks * most // max(len(values), 1) + (ranks > 0)
        return codes

    @property
    def is_measurement(self) -> bool:
        """Nearly all values differ, and they do not just fill a grid as ages do."""
        distinct = np.unique(self.present())
        if len(distinct) < max(_NEARLY_ALL * (~self.missing).sum(), _MEASURED_FROM):
            return False
        steps = np.diff(distinct / 2)
        return bool(np.median(steps) > 2 * steps.min())

    def _slack(self, spread: float) -> Floats:
        """Return how far each value may have been moved by rounding, judging by its digits."""
        values = np.where(self.missing, 0, self.values).astype(np.float64)
        slack = np.zeros(len(values))
        with np.errstate(over="ignore"):
            for decimals in _DECIMALS:
                slack[values.round(decimals) == values] = 0.501 * 10.0**-decimals
        return np.minimum(slack + _OF_A_VALUE * np.abs(values), _OF_THE_RANGE * spread)

    def agrees(self, first: Indices, second: Indices) -> Mask:
        own, other = self.take(first), self.take(second)
        is_near = own.values == other.values
        if self.values.dtype.kind == "f" and not self.missing.all():
            spread = float(np.ptp(self.present() / 2))
            slack = np.maximum(own._slack(spread), other._slack(spread))
            is_near |= np.abs(own.values / 2 - other.values / 2) <= slack / 2
        return np.where(own.missing | other.missing, own.missing & other.missing, is_near)

    def surprise(self, new: "Numbers") -> Floats:
        surprise = rarity(self.missing.astype(np.intp), new.missing.astype(np.intp), 2)
        values, asked = comparable(np.sort(self.present()), new.present())
        n_below, n_above = (
            values.searchsorted(asked, "right"),
            len(values) - values.searchsorted(asked),
        )
        low, high, asked = float(values[0]) / 2, float(values[-1]) / 2, asked.astype(float) / 2
        beyond = np.maximum(np.maximum(low - asked, asked - high), 0)
        with np.errstate(over="ignore"):
            further = np.log1p(np.minimum(beyond / (high - low), 1e9)) if high > low else 0
        tail = np.minimum(n_below, n_above)
        surprise[~new.missing] = np.log((len(values) + 1) / (2 * tail + 0.5)) + _FAR * further
        return surprise

    def _middle(self) -> Array:
        """Return the 10th and 90th percentiles, which are values of the column."""
        values = np.sort(self.present())
        return values[[len(values) // 10, -1 - len(values) // 10]]

    def _as_far_out(self, other: Any) -> dict[str, int]:
        """Count the rows of `other` that are as high as most of these, and those as low."""
        low, high = self._middle()
        values = other.present()
        return {"high": int((values >= low).sum()), "low": int((values <= high).sum())}

    def direction(self, other: Any) -> str:
        """Say whether most of these rows are "high" or "low" beside those of `other`."""
        counts = self._as_far_out(other)
        return min(counts, key=counts.__getitem__)

    def likeness(self, other: "Numbers") -> tuple[float, str]:
        share = min(self._as_far_out(other).values()) / len(other.values)
        return share, f"that {self.direction(other)}"

    def are_typical(self, new: "Numbers") -> Mask:
        middle = self._middle()
        (low, high), asked = comparable(middle, new.values)
        is_typical = np.asarray((low <= asked) & (asked <= high), bool)
        # A value just outside is written as one of the ends is.
        ends = [self.show(end) for end in middle]
        with np.errstate(over="ignore"):
            is_close = np.isclose(asked.astype(float)[:, None], middle.astype(float), 1e-3, 0)
        for row in np.flatnonzero(is_close.any(axis=1) & ~is_typical & ~new.missing):
            is_typical[row] = new.show(new.values[row]) in ends
        return is_typical & ~new.missing

    @property
    def reads_as(self) -> str:
        return "boolean" if np.isin(self.present(), [0, 1]).all() else self.kind

    def texts(self, exact: bool = False) -> list[str]:
        written = self.values.astype(str) if exact and self.kind == Numbers.kind else None
        return [
            "" if gap else self.show(self.values[at]) if written is None else str(written[at])
            for at, gap in enumerate(self.missing)
        ]

    def extent(self) -> str:
        values = np.sort(self.present())
        low, middle, high = (self.show(value) for value in values[[0, len(values) // 2, -1]])
        return f"is always {low}" if low == high else f"runs from {low} to {high} (median {middle})"

    def typical(self, hedged: bool) -> tuple[str, float | None]:
        low, high = self._middle()
        if low != high:
            return f"{'usually ' if hedged else ''}{self.show(low)} to {self.show(high)}", None
        return self.show(low), (self.present() == low).sum() / len(self.values)


def infinite_error(name: object, row: int) -> InputError:
    """Return the error for an infinite value."""
    return InputError(
        f"Column {name!r} has an infinite value, first at row position {row}. "
        "Replace it with a large finite number, or with a missing value (NaN)."
    )


def numbers_of(values: Array) -> Numbers:
    """Wrap a plain numeric array, in which NaN means missing."""
    if values.dtype.kind == "f":
        return Numbers(values, np.isnan(values))
    values = values.astype(np.uint8) if values.dtype.kind == "b" else values
    return Numbers(values, np.zeros(len(values), bool))


def finite(column: Numbers, name: object) -> Numbers:
    """Return `column` if it has no infinite value."""
    if column.values.dtype.kind == "f" and (infinite := np.isinf(column.values)).any():
        raise infinite_error(name, int(infinite.argmax()))
    return column


def _integers(values: Sequence[int]) -> Array:
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= min(values) and max(values) <= np.iinfo(dtype).max:
            return np.array(values, dtype)
    return np.array(values, object)


def _from_objects(values: NDArray[np.object_], content: str) -> Numbers:
    missing = pd.isna(values)
    if content in ("integer", "boolean"):
        return Numbers(_integers([int(v) for v in np.where(missing, 0, values)]), missing)
    return numbers_of(np.where(missing, np.nan, values).astype(np.float64))


def all_values(columns: Sequence[Column]) -> Array:
    """Concatenate the numbers that are present in some columns."""
    present = [column.present() for column in columns if isinstance(column, Numbers)]
    return np.concatenate(comparable(*present)) if present else np.zeros(0)


@dataclass(frozen=True, eq=False)
class NumberCoder:
    """Bins of one numeric column."""

    edges: Array
    width = 1

    @property
    def kind(self) -> str | None:
        """The plainest kind of column that it takes; None for any, as it has only one bin."""
        return Numbers.kind if len(self.edges) else None

    @property
    def reads_as(self) -> str:
        """What the bins look like: those of a "boolean", a "time" or any other "number"."""
        if not self.edges.any():
            return "boolean"
        is_long = self.edges.dtype.kind in "iO" and abs(self.edges[-1]) > _A_DAY_IN_NANOSECONDS
        return "time" if is_long else "number"

    def encode(self, column: Column, out: Bytes) -> None:
        """Write the codes to `out`, of shape (width, n_rows)."""
        if isinstance(column, Numbers):
            out[0] = apply_edges(*comparable(column.values, self.edges))
        else:  # text in a column that was empty when the bins were made
            out[0] = 1
        out[0, column.missing] = MISSING


@dataclass(frozen=True)
class Measurement:
    """A numeric column: its values with gaps filled, and an indicator of gaps if it has any."""

    origin: int  # subtracted from integers that are too long for a float
    fill: float
    has_gaps: bool
    precision: Any = np.float64  # the coarsest of the tables' floats, for all of them

    def expand(self, column: Column) -> list[NDArray[np.generic]]:
        values = np.full(len(column.missing), self.fill)
        if isinstance(column, Numbers):
            present = column.present()
            values[~column.missing] = (
                present.astype(object) - self.origin
                if self.origin
                else present.astype(self.precision)
            )
        return [values, column.missing] if self.has_gaps else [values]
