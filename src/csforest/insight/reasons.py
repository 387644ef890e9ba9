"""Say, for each flagged row, which of its values is most unlike the training rows'."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from csforest.features.columns import Categories, Column, Numbers, comparable
from csforest.features.table import Table
from csforest.insight.traits import column_name, usual

_STANDS_OUT = np.log(50)  # a value that one row in fifty has, or exceeds
_FAR = 3  # what it adds to lie far outside all training rows, for each doubling and so on


def _rarity(known: NDArray[np.intp], new: NDArray[np.intp], n_codes: int) -> NDArray[np.float64]:
    """Return -log of the share of `known` with each code. Among unique ones, new is usual."""
    counts = np.bincount(known, minlength=n_codes)
    seen = np.where(counts[new], counts[new], (counts == 1).sum())
    return np.asarray(np.log((len(known) + 1) / (seen + 0.5)))


def _numeric_surprise(known: Numbers, new: Numbers) -> NDArray[np.float64]:
    """Return -log of the share of `known` that is as far out, and more beyond its range."""
    surprise = _rarity(known.missing.astype(np.intp), new.missing.astype(np.intp), 2)
    if known.missing.all():
        return surprise
    values, asked = comparable(np.sort(known.present()), new.present())
    tail = np.minimum(values.searchsorted(asked, "right"), len(values) - values.searchsorted(asked))
    low, high, asked = float(values[0]) / 2, float(values[-1]) / 2, asked.astype(float) / 2
    beyond = np.maximum(np.maximum(low - asked, asked - high), 0)
    with np.errstate(over="ignore"):
        further = np.log1p(np.minimum(beyond / (high - low), 1e9)) if high > low else 0
    surprise[~new.missing] = np.log((len(values) + 1) / (2 * tail + 0.5)) + _FAR * further
    return surprise


def _surprise(known: Column, new: Column) -> NDArray[np.float64]:
    if isinstance(known, Numbers) and isinstance(new, Numbers):
        return _numeric_surprise(known, new)
    if isinstance(known, Categories) and isinstance(new, Categories):
        places = {level: at for at, level in enumerate(known.levels)}
        return _rarity(known.codes + 1, new.recoded(places, len(places)) + 1, len(places) + 2)
    return _rarity(known.missing.astype(np.intp), new.missing.astype(np.intp), 2)


def _value(column: Column, row: int) -> str:
    if column.missing[row]:
        return "missing"
    if isinstance(column, Categories):
        return repr(column.levels[column.codes[row]])
    return column.show(column.values[row])


def find_reasons(
    train: Table,
    labels: NDArray[np.intp],
    names: Sequence[str],
    rows: Table,
    guesses: NDArray[np.intp],
) -> list[str]:
    """Compare each of `rows` with all training rows, and with those of the class in `guesses`."""
    strata = [
        (np.flatnonzero(labels == k), np.flatnonzero(guesses == k)) for k in np.unique(guesses)
    ]
    best, columns, in_all, in_class = np.full((4, len(rows)), -np.inf)
    for at, (known, new) in enumerate(zip(train, rows, strict=True)):
        overall, within = _surprise(known, new), np.empty(len(rows))
        for own, asked in strata:
            within[asked] = _surprise(known.take(own), new.take(asked))
        better = overall + within > best
        best[better], columns[better] = (overall + within)[better], at
        in_all[better], in_class[better] = overall[better], within[better]

    reasons, rare = np.empty(len(rows), object), in_all >= _STANDS_OUT
    for at in np.unique(columns).astype(int):
        known, new, name = train.columns[at], rows.columns[at], column_name(train.names[at])
        described: dict[int, str] = {}
        for row in np.flatnonzero(columns == at):
            k = -1 if rare[row] else int(guesses[row])
            if k not in described:
                place = "training" if k < 0 else f"class {names[k]}"
                some = known if k < 0 else known.take(np.flatnonzero(labels == k))
                described[k] = f"in {place} it is {usual(some, hedged=True)}"
            mild = (
                "" if rare[row] or in_class[row] >= _STANDS_OUT else "no one value is extreme, but "
            )
            reasons[row] = f"{mild}{name} is {_value(new, int(row))}; {described[k]}"
    return list(reasons)
