"""Read rows that come as dicts. A frame of one row takes longer to make than to score."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from csforest.data.kinds import Categories, Column, Numbers, column_of

_NUMBERS = {int, float, bool, type(None)}
_WORDS = {str, type(None)}
_EXACT = 2**52  # a float holds every whole number below this


def as_records(X: Any) -> list[dict[Any, Any]] | None:
    """Return `X` as a list of rows, if it is one of dicts, or one dict of plain values."""
    if type(X) is dict:
        return [X] if X and set(map(type, X.values())) <= _NUMBERS | _WORDS else None
    return X if type(X) is list and X and all(type(row) is dict for row in X) else None


def categories_of(words: Sequence[str | None]) -> Categories:
    """Make a column whose levels are in the order in which they come."""
    levels = [word for word in dict.fromkeys(words) if word is not None]
    places: dict[str | None, int] = {word: at for at, word in enumerate(levels)}
    return Categories(np.array([places.get(word, -1) for word in words]), levels)


def _numbers(cells: list[tuple[Any, ...]]) -> list[Numbers] | None:
    """Read columns of plain numbers all at once; None if a float would change any."""
    try:
        values = np.array(cells, np.float64)
    except OverflowError:
        return None
    missing = np.isnan(values)
    return None if (np.abs(values) >= _EXACT).any() else list(map(Numbers, values, missing))


def columns_of(
    records: list[dict[Any, Any]], names: Sequence[Hashable], kinds: Sequence[str | None]
) -> list[Column] | None:
    """Return the columns that a frame of these rows would give; None if a row lacks any."""
    try:
        cells = list(zip(*([row[name] for name in names] for row in records), strict=True))
    except KeyError:
        return None
    plain = [
        at
        for at, kind in enumerate(kinds)
        if kind == Numbers.kind and _NUMBERS.issuperset(map(type, cells[at]))
    ]
    found: dict[int, Column] = dict(
        zip(plain, _numbers([cells[at] for at in plain]) or (), strict=False)
    )
    for at, own in enumerate(cells):
        if at in found:
            continue
        if kinds[at] not in (None, Numbers.kind) and _WORDS.issuperset(map(type, own)) and any(own):
            found[at] = categories_of(own)
        else:
            found[at] = column_of(pd.Series(np.fromiter(own, object), dtype=object), names[at])
    return [found[at] for at in range(len(names))]
