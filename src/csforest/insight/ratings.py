"""How much each column alone tells the classes apart, and the batch from the training rows."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.features.columns import Categories, Column, Numbers
from csforest.features.encoding import level_counts, pooled_values
from csforest.features.table import RowSource, Table
from csforest.runtime.rows import sample_rows

_MOST_ROWS, _MOST_VALUES = 3_000, 5_000_000  # of each file
_BINS = 16


def association(codes: NDArray[np.intp], labels: NDArray[np.intp]) -> float:
    """Return Goodman and Kruskal's tau, less what chance gives: 0 is nothing, 1 is everything."""
    table = np.zeros((codes.max() + 1, labels.max() + 1))
    np.add.at(table, (codes, labels), 1)
    table, n = table[table.any(axis=1)], len(labels)
    before = n - np.square(table.sum(axis=0)).sum() / n
    after = n - (np.square(table).sum(axis=1) / table.sum(axis=1)).sum()
    if before <= 0 or len(table) == n:
        return 0.0
    return max(float(1 - after / before * (n - 1) / (n - len(table))), 0.0)


def _binned(own: Column, new: Column) -> NDArray[np.intp]:
    """Return small codes for the rows of both; 0 is a gap."""
    codes = np.zeros(len(own.missing) + len(new.missing), np.intp)
    if isinstance(own, Numbers) and isinstance(new, Numbers):
        values = pooled_values([own, new])
        ranks = np.sort(values).searchsorted(values)
        codes[~np.append(own.missing, new.missing)] = (
            1 + ranks * _BINS // max(len(values), 1) + (ranks > 0)
        )
        return codes
    places = {level: at for at, (level, _) in enumerate(level_counts([own, new]))}
    parts = [
        c.recoded(places, -1) + 1 if isinstance(c, Categories) else 1 - c.missing
        for c in (own, new)
    ]
    return np.concatenate(parts)


def _type_of(column: Column) -> str:
    if column.missing.all():
        return "empty"
    if isinstance(column, Categories):
        return "categories"
    return (
        "time"
        if column.is_time
        else "yes or no"
        if np.isin(column.present(), [0, 1]).all()
        else "number"
    )


def rate_columns(train: Table, labels: NDArray[np.intp], batch: RowSource) -> pd.DataFrame:
    """Return each column's `type`, and its association with the `classes` and with the `batch`."""
    rng, most = (
        np.random.default_rng(0),
        min(_MOST_ROWS, max(_MOST_VALUES // len(train.names), 200)),
    )
    own = sample_rows(len(train), most, rng)
    new = batch.take(sample_rows(len(batch), most, rng))
    # As many rows of each file, so that their sizes do not matter.
    even = min(len(own), len(new))
    paired = np.append(
        rng.permutation(len(own))[:even], len(own) + rng.permutation(len(new))[:even]
    )
    rows: list[tuple[Any, ...]] = []
    for first, second in zip(train.take(own), new, strict=True):
        codes = _binned(first, second)
        by_class = association(codes[: len(own)], labels[own])
        rows.append(
            (_type_of(first), by_class, association(codes[paired], np.repeat([0, 1], even)))
        )
    index = pd.Index(train.names, dtype=object, tupleize_cols=False)
    return pd.DataFrame(rows, index, ["type", "classes", "batch"])
