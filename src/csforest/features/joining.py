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
_OF_A_VALUE, _OF_THE_RANGE = 1e-9, 1e-4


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


def _snapped(own: Column, rows: NDArray[np.intp], other: Column) -> Column:
    """Move the values of `rows` to any of `other` that differ only by rounding."""
    if not isinstance(own, Numbers) or not isinstance(other, Numbers):
        return own
    if not own.values.dtype == other.values.dtype == np.float64 or other.missing.all():
        return own
    known, values = np.sort(other.present()), own.values[rows]
    nearest = known[(known[:-1] / 2 + known[1:] / 2).searchsorted(values)]
    restored = own.values.copy()
    is_near = np.isclose(nearest / 2, values / 2, _OF_A_VALUE, _OF_THE_RANGE * np.ptp(known / 2))
    restored[rows] = np.where(is_near, nearest, values)
    return own._replace(values=restored)


def unrounded(table: Table, rows: NDArray[np.intp], batch: Table) -> Table:
    """Give back its last digits to each of `rows` that came from `batch` through a spreadsheet."""
    if sparse.issparse(table.matrix):
        return table

    def moved(source: Table, some: NDArray[np.intp]) -> Table:
        pairs = zip(source, batch, strict=True)
        return replace(source, columns=[_snapped(own, some, other) for own, other in pairs])

    hasher, trial = RowHasher.fit(table, batch), moved(table.take(rows), np.arange(len(rows)))
    found = rows[np.isin(hasher.keys(trial), hasher.keys(batch))]
    return moved(table, found) if len(found) else table


def given_once(
    table: Table, labels: NDArray[np.intp], marked: NDArray[np.bool_], earlier: NDArray[np.bool_]
) -> NDArray[np.intp]:
    """Return the rows to keep, when the `marked` rows take the places of their older twins.

    Any twin that was marked `earlier` goes, so giving the same rows again changes nothing. Of the
    others, one goes for each value: more are likely to be equal by chance, and show it is common.
    """
    if marked.all():
        return np.arange(len(table))
    table = unrounded(table, np.flatnonzero(~marked), table.take(np.flatnonzero(marked)))
    rows = pd.DataFrame({"key": RowHasher.fit(table).keys(table), "label": labels, "new": marked})
    n_later = rows.groupby(["key", "label", "new"]).cumcount(ascending=False).to_numpy()
    n_new = rows.groupby(["key", "label"])["new"].transform("sum").to_numpy()
    return np.flatnonzero(marked | (n_later >= np.where(earlier, n_new, n_new > 0)))
