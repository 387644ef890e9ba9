"""A column is numbers at their own precision, or categories. Either may have missing values."""

from collections.abc import Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.errors import InputError

INFINITE = float(np.finfo(np.float32).max)  # what the file reader puts for infinity
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}


class Numbers(NamedTuple):
    """Booleans, integers, floats, or times as integers. Objects are integers beyond 64 bits."""

    values: NDArray[Any]  # arbitrary where missing
    missing: NDArray[np.bool_]
    is_time: bool = False  # the values are nanoseconds since 1970

    def take(self, rows: NDArray[np.intp]) -> "Numbers":
        """Select rows."""
        return Numbers(self.values[rows], self.missing[rows], self.is_time)

    def present(self) -> NDArray[Any]:
        """Return the values that are not missing."""
        return self.values[~self.missing]

    def show(self, value: Any) -> str:
        """Write a value of this column for a reader."""
        if self.is_time:
            return str(pd.Timestamp(int(value) // 1000, unit="us"))
        if self.values.dtype.kind == "f" and abs(value) >= 1e15:
            return f"{np.sign(value) * np.inf if abs(value) == INFINITE else value:.4g}"
        # Digits are not grouped: the number may be a port or a year.
        return str(int(value)) if value == int(value) or abs(value) >= 1e4 else f"{value:.4g}"


class Categories(NamedTuple):
    """Positions in `levels`, or -1 where missing."""

    codes: NDArray[np.intp]
    levels: list[str]

    @property
    def missing(self) -> NDArray[np.bool_]:
        """Where there is no value."""
        return self.codes < 0

    def take(self, rows: NDArray[np.intp]) -> "Categories":
        """Select rows."""
        return Categories(self.codes[rows], self.levels)

    def counts(self) -> dict[str, int]:
        """Return how often each level occurs, leaving out those that do not."""
        counts = np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:].tolist()
        return {level: n for level, n in zip(self.levels, counts, strict=True) if n}

    def commonest(self) -> list[str]:
        """Return the levels that occur, most frequent first."""
        counts = self.counts()
        return sorted(counts, key=lambda level: -counts[level])

    def recoded(self, positions: dict[str, int], unknown: int) -> NDArray[np.intp]:
        """Return each row's value in `positions`: `unknown` if it has none, -1 if missing."""
        lookup = [positions.get(level, unknown) for level in self.levels]
        return np.array([*lookup, -1], np.intp)[self.codes]


Column = Numbers | Categories


def infinite_error(name: object, row: int) -> InputError:
    """Return the error for an infinite value."""
    return InputError(
        f"Column {name!r} has an infinite value, first at row position {row}. "
        "Replace it with a large finite number, or with a missing value (NaN)."
    )


def numbers_of(values: NDArray[Any]) -> Numbers:
    """Wrap a plain numeric array, in which NaN means missing."""
    if values.dtype.kind == "f":
        return Numbers(values, np.isnan(values))
    values = values.astype(np.uint8) if values.dtype.kind == "b" else values
    return Numbers(values, np.zeros(len(values), bool))


def _level(value: object) -> str:
    """Name a category so that 1, 1.0 and "1" agree: a missing value turns integers to floats."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else str(value)


def _categories(codes: NDArray[np.integer], names: Sequence[str]) -> Categories:
    """Build a column from names that may repeat."""
    positions = {name: i for i, name in enumerate(dict.fromkeys(names))}
    named = Categories(codes.astype(np.intp), list(names))
    return Categories(named.recoded(positions, -1), list(positions))


def _integers(values: Sequence[int]) -> NDArray[Any]:
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= min(values) and max(values) <= np.iinfo(dtype).max:
            return np.array(values, dtype)
    return np.array(values, object)


def times_of(series: pd.Series) -> Numbers:
    """Read times, or lengths of time, as nanoseconds."""
    if series.dtype.kind != "m":
        series = pd.to_datetime(series, utc=True).dt.tz_localize(None)
    raw, missing = series.to_numpy(), series.isna().to_numpy()
    tick = _NANOSECONDS[np.datetime_data(raw.dtype)[0]]
    ticks = np.where(missing, 0, raw.view(np.int64))
    fits = np.abs(ticks).max(initial=0) < 2**63 // tick
    return Numbers((ticks if fits else ticks.astype(object)) * tick, missing, raw.dtype.kind == "M")


def _from_objects(values: NDArray[np.object_], name: object) -> Column:
    missing = pd.isna(values)
    kind = pd.api.types.infer_dtype(values[~missing])
    if kind.startswith("mixed") and all(isinstance(v, Real | Decimal) for v in values[~missing]):
        kind = "integer" if all(isinstance(v, Integral) for v in values[~missing]) else "floating"
    if kind in ("integer", "boolean"):
        return Numbers(_integers([int(v) for v in np.where(missing, 0, values)]), missing)
    if kind in ("floating", "mixed-integer-float", "decimal", "empty"):
        return numbers_of(np.where(missing, np.nan, values).astype(np.float64))
    if kind == "date":  # pandas 2 would refuse years that nanoseconds cannot reach
        return times_of(pd.Series(np.where(missing, np.array(None), values).astype("M8[us]")))
    if kind in ("datetime", "datetime64"):
        return times_of(pd.Series(values))
    if kind in ("timedelta", "timedelta64"):
        return times_of(pd.to_timedelta(pd.Series(values)))
    try:
        codes, uniques = pd.factorize(values)
    except TypeError as error:
        raise InputError(
            f"Column {name!r} holds lists or other containers. Give each value its own column."
        ) from error
    return _categories(codes, [_level(value) for value in uniques])


def column_of(series: pd.Series, name: object) -> Column:
    """Copy a pandas column."""
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        if dtype.categories.dtype.kind in "mM":
            return times_of(series.astype(dtype.categories.dtype))
        return _categories(series.array.codes, [_level(v) for v in dtype.categories.to_numpy()])
    if dtype.kind == "c":
        raise InputError(f"Complex data not supported: split column {name!r} into two parts.")
    if dtype.kind in "mM":
        return times_of(series)
    if dtype.kind not in "biuf":
        column = _from_objects(series.to_numpy(dtype=object), name)
    elif hasattr(dtype, "numpy_dtype"):  # nullable or Arrow: the plain dtype loses no digits
        plain = numbers_of(series.to_numpy(dtype.numpy_dtype, na_value=False, copy=True))
        column = Numbers(plain.values, plain.missing | series.isna().to_numpy())
    else:
        column = numbers_of(np.array(series.to_numpy()))
    return checked(column, name) if isinstance(column, Numbers) else column


def checked(column: Numbers, name: object) -> Numbers:
    """Return `column` if it has no infinite value."""
    if column.values.dtype.kind == "f" and (infinite := np.isinf(column.values)).any():
        raise infinite_error(name, int(infinite.argmax()))
    return column


def _parse(level: str) -> int | float | None:
    """Read a level as a finite number, if it is one."""
    if level.lower() in ("true", "false"):
        return int(level.lower() == "true")
    for kind in (int, float):
        try:
            number = kind(level)
        except ValueError:
            continue
        return number if abs(number) < np.inf else None
    return None


def as_numbers(column: Column, name: object) -> Numbers:
    """Return a batch column as numbers, because the training column is."""
    if isinstance(column, Numbers):
        return column
    parsed = [_parse(level) for level in column.levels]
    for level in column.counts():
        if _parse(level) is None:
            raise InputError(
                f"Column {name!r} holds numbers in the training rows, but the text {level!r} in "
                "the batch. Correct it, or make it a missing value."
            )
    numbers = _from_objects(np.array([*parsed, None], object), name)
    assert isinstance(numbers, Numbers)
    return numbers.take(column.codes)


def as_categories(column: Column, known: Sequence[str]) -> Categories:
    """Return a batch column as categories, because the training column is; 7 finds "007"."""
    if isinstance(column, Categories):
        return column
    distinct, positions = np.unique(column.present(), return_inverse=True)
    codes = np.full(len(column.values), -1)
    codes[~column.missing] = positions
    spelling, exact = {_parse(level): level for level in sorted(known)}, set(known)
    names = [
        _level(value) if _level(value) in exact else spelling.get(value, _level(value))
        for value in distinct
    ]
    return _categories(codes, names)


def comparable(*arrays: NDArray[Any]) -> list[NDArray[Any]]:
    """Give numeric arrays one dtype, in which the same value is the same number in all.

    Integers keep every digit. If one array is already rounded to a float, the others are rounded
    alike: otherwise 0.1 in float32 and in float64 would tell the batch from the training rows.
    """
    dtypes = [array.dtype for array in arrays if len(array)] or [arrays[0].dtype]
    floats = [dtype for dtype in dtypes if dtype.kind == "f"]
    common = min(floats, key=lambda dtype: dtype.itemsize) if floats else np.result_type(*dtypes)
    if not floats and common.kind == "f":  # int64 with uint64
        common = np.dtype(object)
    if all(array.dtype == common for array in arrays):
        return list(arrays)
    with np.errstate(over="ignore"):
        return [array.astype(common, copy=False) for array in arrays]
