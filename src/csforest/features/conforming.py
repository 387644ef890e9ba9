"""Give a batch's column the type that it had in training, or say why it cannot have it."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from csforest.errors import InputError
from csforest.features.columns import (
    Categories,
    Column,
    Numbers,
    as_categories,
    as_numbers,
    times_of,
)


def _mismatch(name: object, training: str, batch: str, remedy: str) -> InputError:
    return InputError(
        f"Column {name!r} holds {training} in the training rows, but {batch} in the batch. {remedy}"
    )


def _as_times(texts: Sequence[str]) -> Numbers:
    """Read dates that start with their year. Any other text is missing, and so is a last entry."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        series = pd.Series([*texts, None], dtype=object)
        return times_of(pd.to_datetime(series, errors="coerce", format="ISO8601", utc=True))


def conformed(
    column: Column, name: object, levels: Sequence[str] | None, is_time: bool | None
) -> Column:
    """Convert to categories if there are `levels`, or else to times or numbers.

    `is_time` is None for a model that does not know which of the two it was given.
    """
    alike = "Convert both with pandas.to_datetime."
    has_times = isinstance(column, Numbers) and column.is_time and not column.missing.all()
    if levels is not None and has_times and isinstance(column, Numbers):
        known = _as_times(levels)
        if known.missing[:-1].mean() > 0.5:
            raise _mismatch(name, f"text such as {levels[0]!r}", "times", alike)
        spelling = dict(zip(known.values.tolist(), levels, strict=False))
        codes, times = pd.factorize(column.values)
        names = [spelling.get(time) or column.show(time) for time in times.tolist()]
        return Categories(np.where(column.missing, -1, codes), names)
    if levels is not None:
        return as_categories(column, levels)
    if is_time and isinstance(column, Categories):
        times = _as_times(column.levels).take(column.codes)
        if (unread := times.missing & ~column.missing).any():
            text = column.levels[column.codes[unread.argmax()]]
            raise _mismatch(name, "times", f"the text {text!r}", alike)
        return times
    if is_time is not None and is_time != has_times and not column.missing.all():
        kinds = ("times", "numbers") if is_time else ("numbers", "times")
        raise _mismatch(name, *kinds, alike)
    return as_numbers(column, name)
