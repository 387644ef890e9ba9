"""Put further labelled rows under the training rows, and find them again in a batch."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from csforest.features.columns import Categories, Column, Numbers, as_categories, comparable
from csforest.features.keys import RowHasher
from csforest.features.table import Table, read_table

# A spreadsheet keeps about 10 digits when it saves as text, and an export often a few decimals.
_DECIMALS, _OF_A_VALUE, _OF_THE_RANGE = range(9, 1, -1), 1e-9, 0.25
_MOST_TRIED = 20  # columns
_CANDIDATES, _MOST_PAIRS = 200, 500_000


def _joined_categories(first: Categories, second: Categories) -> Categories:
    levels = list(dict.fromkeys([*first.levels, *second.levels]))
    positions = {level: at for at, level in enumerate(levels)}
    return Categories(np.append(first.codes, second.recoded(positions, -1)), levels)


def joined_columns(first: Column, second: Column) -> Column:
    """Put one column under another."""
    if not isinstance(first, Numbers) or not isinstance(second, Numbers):
        return _joined_categories(as_categories(first, []), as_categories(second, []))
    present, missing = (
        comparable(first.present(), second.present()),
        (first.missing, second.missing),
    )
    values = np.zeros(len(first.values) + len(second.values), present[0].dtype)
    values[~np.concatenate(missing)] = np.concatenate(present)
    return Numbers(values, np.concatenate(missing), first.is_time or second.is_time)


def joined(first: Table, second: Table) -> Table:
    """Stack two tables of the same columns. Both have groups, or neither."""
    groups = first.groups and second.groups and _joined_categories(first.groups, second.groups)
    table = replace(first, index=pd.RangeIndex(len(first) + len(second)), groups=groups)
    if sparse.issparse(first.matrix) and second.matrix is not None:
        parts = [sparse.csc_array(part.matrix) for part in (first, second)]
        parts[0].data, parts[1].data = comparable(parts[0].data, parts[1].data)
        return replace(table, columns=read_table(sparse.vstack(parts)).columns)
    pairs = zip(first, second, strict=True)
    return replace(table, columns=[joined_columns(*pair) for pair in pairs])


def _slack(column: Numbers, spread: float) -> NDArray[np.float64]:
    """Return how far each value may have been moved by rounding, judging by its digits."""
    values = np.where(column.missing, 0, column.values).astype(np.float64)
    slack = np.zeros(len(values))
    with np.errstate(over="ignore"):
        for decimals in _DECIMALS:
            slack[values.round(decimals) == values] = 0.501 * 10.0**-decimals
    return np.minimum(slack + _OF_A_VALUE * np.abs(values), _OF_THE_RANGE * spread)


def _agree(column: Column, first: NDArray[np.intp], second: NDArray[np.intp]) -> NDArray[np.bool_]:
    """Say of pairs of rows whether their values are equal, or would be but for rounding."""
    if isinstance(column, Categories):
        return np.asarray(column.codes[first] == column.codes[second])
    own, other = column.take(first), column.take(second)
    is_near = own.values == other.values
    if column.values.dtype.kind == "f" and not column.missing.all():
        spread = float(np.ptp(column.present() / 2))
        slack = np.maximum(_slack(own, spread), _slack(other, spread))
        is_near |= np.abs(own.values / 2 - other.values / 2) <= slack / 2
    return np.where(own.missing | other.missing, own.missing & other.missing, is_near)


def rounded_twins(table: Table, other: Table) -> NDArray[np.intp]:
    """Find each row in `other`, where it has more or fewer digits; -1 if it is equal, or absent."""
    twins, hasher = np.full(len(table), -1), RowHasher.fit(table, other)
    if sparse.issparse(table.matrix):
        return twins
    rows = np.flatnonzero(~np.isin(hasher.keys(table), hasher.keys(other)))
    columns = [joined_columns(*pair) for pair in zip(table.as_given(), other, strict=False)]
    floats = [c for c in columns if isinstance(c, Numbers) and c.values.dtype.kind == "f"]
    if not len(rows) or not floats:
        return twins
    # The candidates are the rows that are nearest in the most varied column.
    lead = max(floats[:_MOST_TRIED], key=lambda c: len(np.unique(c.present())))
    own, theirs = np.split(np.where(lead.missing, 0, lead.values), [len(table)])
    order, reach = np.argsort(theirs), min(_CANDIDATES, _MOST_PAIRS // len(rows) + 1)
    steps = np.array(sorted(range(-reach, reach), key=abs))
    places = (theirs[order].searchsorted(own[rows])[:, None] + steps).clip(0, len(other) - 1)
    first, second = rows.repeat(len(steps)), order[places.ravel()]
    for column in [lead, *columns]:
        kept = _agree(column, first, len(table) + second)
        first, second = first[kept], second[kept]
    twins[first[::-1]] = second[::-1]
    return twins


def unrounded(table: Table, rows: NDArray[np.intp], batch: Table) -> Table:
    """Give back its last digits to each of `rows` that came from `batch` through a spreadsheet."""
    twins = rounded_twins(table.take(rows), batch)
    if not (found := twins >= 0).any():
        return table
    places = np.arange(len(table))
    places[rows[found]] = len(table) + np.arange(found.sum())
    both = joined(replace(table, groups=None), batch.take(twins[found]))
    return replace(both.take(places), index=table.index, groups=table.groups)


def given_once(
    table: Table, labels: NDArray[np.intp], marked: NDArray[np.bool_], earlier: NDArray[np.bool_]
) -> NDArray[np.intp]:
    """Return the rows to keep, when the `marked` rows take the places of their older twins.

    Any twin that was marked `earlier` goes, so giving the same rows again changes nothing. Of the
    others, one goes for each value: more are likely to be equal by chance, and show it is common.
    """
    if marked.all():
        return np.arange(len(table))
    keys, new, old = (
        RowHasher.fit(table).keys(table),
        np.flatnonzero(marked),
        np.flatnonzero(~marked),
    )
    twins = rounded_twins(table.take(new), table.take(old))
    keys[new[twins >= 0]] = keys[old[twins[twins >= 0]]]
    rows = pd.DataFrame({"key": keys, "label": labels, "new": marked})
    n_later = rows.groupby(["key", "label", "new"]).cumcount(ascending=False).to_numpy()
    n_new = rows.groupby(["key", "label"])["new"].transform("sum").to_numpy()
    return np.flatnonzero(marked | (n_later >= np.where(earlier, n_new, n_new > 0)))
