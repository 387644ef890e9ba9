"""Know equal rows, and equal group names, wherever they stand.

Model files hold their keys of 64 bits, so the way in which keys are made is part of the format.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from csforest.data.encoding import Encoder
from csforest.data.kinds import Numbers, joined_columns
from csforest.data.kinds.base import GAP_BITS, comparable, number_bits
from csforest.data.kinds.numbers import numbers_of
from csforest.data.table import Table, read_table
from csforest.runtime.arrays import Indices, Keys
from csforest.runtime.hashing import add_columns

_ROUGH_COLUMNS = 32
_POWERS = np.uint64(0x100000001B3) ** np.arange(_ROUGH_COLUMNS, dtype=np.uint64)[::-1]
_MOST_TRIED = 20  # columns
_CANDIDATES, _MOST_PAIRS = 200, 500_000


def _bits(table: Table, at: int, float_size: int, exact: bool) -> tuple[Indices, Keys]:
    if isinstance(table.columns, list) or not sparse.issparse(table.matrix):
        return table.columns[at].bits(float_size, exact)
    rows, values = table.columns.stored(at)
    filled, bits = numbers_of(values).bits(float_size, exact)
    return rows[filled], bits


@dataclass(frozen=True)
class RowHasher:
    """Gives each row a key that depends on its values and its subgroup alone."""

    float_sizes: list[int]  # in bytes, for each column: the coarsest of the tables' floats

    @classmethod
    def fit(cls, *tables: Table) -> "RowHasher":
        """Find the precision at which the columns of `tables` can be compared."""
        if all(table.matrix is not None for table in tables):  # each has one type of number
            return cls([min(own.columns[0].float_size for own in tables)] * tables[0].n_given)
        given = zip(*(table.as_given() for table in tables), strict=True)
        return cls([min(column.float_size for column in columns) for columns in given])

    def keys(self, table: Table, exact: bool = False) -> Keys:
        """Return the keys of the rows. Zeros add nothing, so sparse rows cost little.

        Unless `exact`, fractions that differ in their last few bits count as equal.
        """
        keys, sizes = np.zeros(len(table), np.uint64), np.array(self.float_sizes)
        is_done = np.zeros(len(sizes), bool)
        if few := table.few_rows:
            is_done, values = few.at(sizes)
            done = np.flatnonzero(is_done)
            bits = number_bits(values[done], 8, exact) * (few.values[done] != 0)
            bits[few.missing[done]] = GAP_BITS
            add_columns(keys, done, np.arange(len(table)), bits)
        for at in np.flatnonzero(~is_done).tolist():
            rows, bits = _bits(table, at, self.float_sizes[at], exact)
            add_columns(keys, np.array([at]), rows, bits[None])
        return keys if table.subgroups is None else keys + table.subgroups.keys()


def rough_keys(table: Table, encoder: Encoder) -> Keys:
    """Return keys that rounding seldom changes. Rows that are merely close may share one.

    They come from bins. A bin's edge is some row's own value, which any rounding may carry over
    it, so the cuts are put between the edges.
    """
    order = np.argsort(-encoder.n_float_edges[: table.n_given], kind="stable")[:_ROUGH_COLUMNS]
    return np.asarray(_POWERS[-len(order) :] @ encoder.between.first_codes(table, order))


def joined(first: Table, second: Table) -> Table:
    """Stack two tables of the same columns. Both have groups, or neither."""
    groups = first.groups and second.groups and first.groups.joined(second.groups)
    subgroups = first.subgroups and second.subgroups and first.subgroups.joined(second.subgroups)
    index = pd.RangeIndex(len(first) + len(second))
    table = replace(first, index=index, groups=groups, subgroups=subgroups)
    if sparse.issparse(first.matrix) and second.matrix is not None:
        parts = [sparse.csc_array(part.matrix) for part in (first, second)]
        parts[0].data, parts[1].data = comparable(parts[0].data, parts[1].data)
        return replace(table, columns=read_table(sparse.vstack(parts)).columns)
    are_dense = isinstance(first.matrix, np.ndarray) and isinstance(second.matrix, np.ndarray)
    if are_dense and first.matrix.dtype == second.matrix.dtype:
        return replace(table, columns=read_table(np.vstack([first.matrix, second.matrix])).columns)
    pairs = zip(first, second, strict=True)
    return replace(table, columns=[joined_columns(*pair) for pair in pairs])


def rounded_twins(table: Table, other: Table) -> Indices:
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
        kept = column.agrees(first, len(table) + second)
        first, second = first[kept], second[kept]
    twins[first[::-1]] = second[::-1]
    return twins


def find_rows(table: Table, other: Table) -> Indices:
    """Return the position of each row in `other`, where it may be rounded; -1 if it is absent."""
    table, other = table.as_given(), other.as_given()
    hasher = RowHasher.fit(table, other)
    keys, first = np.unique(hasher.keys(other), return_index=True)
    found = pd.Index(keys).get_indexer(hasher.keys(table))
    return np.where(found >= 0, first[found], rounded_twins(table, other))


def unrounded(table: Table, rows: Indices, batch: Table) -> Table:
    """Give back its last digits to each of `rows` that came from `batch` through a spreadsheet."""
    twins = rounded_twins(table.take(rows), batch)
    if not (found := twins >= 0).any():
        return table
    places = np.arange(len(table))
    places[rows[found]] = len(table) + np.arange(found.sum())
    both = joined(replace(table, groups=None), batch.take(twins[found]))
    rows_back = both.take(places)
    return replace(rows_back, index=table.index, groups=table.groups, subgroups=table.subgroups)
