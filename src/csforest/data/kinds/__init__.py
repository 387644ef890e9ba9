"""The kinds of column, one to a file, and the one rule that says which kind a column is.

To add a kind, write a subclass of `Column`, and list it in `KINDS` before any kind that would claim
the same columns. If its values are numbers or categories underneath, subclass `Numbers` or
`Categories`, as `Times` does. It then needs only a name in `kind`, `recognise`, `conform` and, for
numbers, `show`.

The command hands over any text that is not numbers, booleans or times as a pandas categorical. A
reader that knows a column's kind names it in `frame.attrs[DECLARED]`, and a format in `Grid.kinds`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from csforest.data.kinds.base import Column, content_of
from csforest.data.kinds.categories import Categories, CategoryCoder
from csforest.data.kinds.numbers import NumberCoder, Numbers, numbers_of
from csforest.data.kinds.texts import Encodable, Images, Texts
from csforest.data.kinds.times import Times
from csforest.errors import InputError, listing

__all__ = [
    "Categories",
    "CategoryCoder",
    "Column",
    "Encodable",
    "Images",
    "NumberCoder",
    "Numbers",
    "Texts",
    "Times",
]

# The first kind that recognises a column takes it, and the last takes any.
KINDS: dict[str, type[Column]] = {
    kind.kind: kind for kind in (Times, Numbers, Images, Texts, Categories)
}

DECLARED = "csforest_kinds"  # the key in a frame's `attrs` under which a reader may name kinds
_CONTENTS = {"m": "timedelta", "M": "datetime", "f": "floating"} | dict.fromkeys("biu", "integer")


def column_of(series: pd.Series, name: object, declared: str | None = None) -> Column:
    """Copy a pandas column, as the kind that was `declared` or else as the one that it fits."""
    if isinstance(series.dtype, pd.CategoricalDtype) and series.dtype.categories.dtype.kind in "mM":
        series = series.astype(series.dtype.categories.dtype)
    if series.dtype.kind == "c":
        raise InputError(f"Complex data not supported: split column {name!r} into two parts.")
    if isinstance(series.dtype, pd.CategoricalDtype):
        content = "categorical"
    else:
        content = _CONTENTS.get(series.dtype.kind) or content_of(series.to_numpy(dtype=object))
    if declared is not None and declared not in KINDS:
        raise InputError(f"Column {name!r} cannot be a {declared!r}. Choose from {listing(KINDS)}.")
    kinds = [*([KINDS[declared]] if declared else []), *KINDS.values()]
    column = next(filter(None, (kind.recognise(series, content, name) for kind in kinds)))
    return KINDS[declared].conform(column, name) if declared else column


def alike(*columns: Column) -> Sequence[Any]:
    """Give one column of several tables one kind. They differ only if one has no value."""
    kinds = set(map(type, columns))
    if kinds == {Numbers}:
        return columns
    filled = next((column for column in columns if not column.missing.all()), None)
    if filled is None:
        return [numbers_of(np.full(len(column.missing), np.nan)) for column in columns]
    if len(kinds) == 1:
        return columns
    gaps = (Categories(np.full(len(column.missing), -1), []) for column in columns)
    pairs = zip(columns, gaps, strict=True)
    return [type(filled).conform(gap, "") if own.missing.all() else own for own, gap in pairs]


def joined_columns(first: Column, second: Column) -> Column:
    """Put one column under another."""
    first, second = alike(first, second)
    return first.joined(second)
