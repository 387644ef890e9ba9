"""Know equal rows, and equal group names, wherever they stand.

Model files hold their keys of 64 bits, so the way in which keys are made is part of the format.
"""

from dataclasses import dataclass, replace
from typing import TypeGuard

import numpy as np
import pandas as pd
from scipy import sparse

from csforest.data.encoding import Encoder, first_codes
from csforest.data.kinds import CategoryCoder, Column, NumberCoder, Numbers, joined_columns
from csforest.data.kinds.base import comparable, number_bits
from csforest.data.table import Table, read_table
from csforest.runtime.arrays import Indices, Keys, Mask

_FEW_ROWS = 16
_ROUGH_COLUMNS = 32
_GOLDEN = (5**0.5 - 1) / 2  # a cut halfway between two decimals might be a value itself
_BYTES = np.arange(256, dtype=np.uint8)
_MOST_TRIED = 20  # columns
_CANDIDATES, _MOST_PAIRS = 200, 500_000


def _scrambled(bits: Keys) -> Keys:
    """Apply SplitMix64's last step, which sends only 0 to 0."""
    bits = (bits ^ bits >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> 27) * np.uint64(0x94D049BB133111EB)
    return np.asarray(bits ^ bits >> 31, np.uint64)


def _is_bytes(column: Column) -> TypeGuard[Numbers]:
    if not isinstance(column, Numbers) or column.values.dtype != np.uint8:
        return False
    return len(column.values) > len(_BYTES) and not column.missing.any()


@dataclass(frozen=True)
class RowHasher:
    """Gives each row a key that depends on its values alone."""

    float_sizes: list[int]  # in bytes, for each column: the coarsest of the tables' floats

    @classmethod
    def fit(cls, *tables: Table) -> "RowHasher":
        """Find the precision at which the columns of `tables` can be compared."""
        given = zip(*(table.as_given() for table in tables), strict=True)
        return cls([min(column.float_size for column in columns) for columns in given])

    def keys(self, table: Table, exact: bool = False) -> Keys:
        """Return the keys of the rows. Zeros add nothing, so sparse rows cost little.

        Unless `exact`, fractions that differ in their last few bits count as equal.
        """
        keys = np.zeros(len(table), np.uint64)
        salts = _scrambled(np.arange(1, len(self.float_sizes) + 1, dtype=np.uint64)) | np.uint64(1)
        if len(table) <= _FEW_ROWS:  # all columns at once, as each call costs more than its work
            pairs = zip(table, self.float_sizes, strict=False)
            parts = [column.bits(size, exact) for column, size in pairs]
            rows, bits = map(np.concatenate, zip(*parts, strict=True))
            counts = [len(own) for own, _ in parts]
            salted = _scrambled(bits) * np.repeat(salts[: len(parts)], counts)
            np.add.at(keys, rows, _scrambled(salted))
            return keys
        for column, size, salt in zip(table, self.float_sizes, salts, strict=False):
            if _is_bytes(column):  # pixels: a look-up beats working out each value
                keys += _scrambled(_scrambled(number_bits(_BYTES, size)) * salt)[column.values]
            else:
                rows, bits = column.bits(size, exact)
                keys[rows] += _scrambled(_scrambled(bits) * salt)
        return keys


def rough_keys(table: Table, encoder: Encoder) -> Keys:
    """Return keys that rounding seldom changes. Rows that are merely close may share one.

    They come from bins. A bin's edge is some row's own value, which any rounding may carry over
    it, so the cuts are put between the edges.
    """
    keys = np.zeros(len(table), np.uint64)
    order = np.argsort([-n_float_edges(c) for c in encoder.coders[: table.n_given]], kind="stable")
    for at in order[:_ROUGH_COLUMNS]:
        coder = encoder.coders[at]
        if isinstance(coder, NumberCoder) and coder.edges.dtype.kind == "f":
            coder = NumberCoder(_GOLDEN * coder.edges[:-1] + (1 - _GOLDEN) * coder.edges[1:])
        keys = keys * np.uint64(0x100000001B3) + first_codes(coder, table.columns[at])
    return keys


def n_float_edges(coder: NumberCoder | CategoryCoder) -> int:
    """Return the number of a column's bin edges, if it holds floats; or else 0."""
    if isinstance(coder, NumberCoder) and coder.edges.dtype.kind == "f":
        return len(coder.edges)
    return 0


def joined(first: Table, second: Table) -> Table:
    """Stack two tables of the same columns. Both have groups, or neither."""
    groups = first.groups and second.groups and first.groups.joined(second.groups)
    table = replace(first, index=pd.RangeIndex(len(first) + len(second)), groups=groups)
    if sparse.issparse(first.matrix) and second.matrix is not None:
        parts = [sparse.csc_array(part.matrix) for part in (first, second)]
        parts[0].data, parts[1].data = comparable(parts[0].data, parts[1].data)
        return replace(table, columns=read_table(sparse.vstack(parts)).columns)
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


def unrounded(table: Table, rows: Indices, batch: Table) -> Table:
    """Give back its last digits to each of `rows` that came from `batch` through a spreadsheet."""
    twins = rounded_twins(table.take(rows), batch)
    if not (found := twins >= 0).any():
        return table
    places = np.arange(len(table))
    places[rows[found]] = len(table) + np.arange(found.sum())
    both = joined(replace(table, groups=None), batch.take(twins[found]))
    return replace(both.take(places), index=table.index, groups=table.groups)


def given_once(table: Table, labels: Indices, marked: Mask, earlier: Mask) -> Indices:
    """Return the rows to keep, when the `marked` rows take the places of their older twins.

    Any twin that was marked `earlier` goes, so giving the same rows again changes nothing. Of the
    others, one goes for each value: more are likely to be equal by chance, and show it is common.
    """
    if marked.all():
        return np.arange(len(table))
    new, old = np.flatnonzero(marked), np.flatnonzero(~marked)
    keys = RowHasher.fit(table).keys(table)
    twins = rounded_twins(table.take(new), table.take(old))
    keys[new[twins >= 0]] = keys[old[twins[twins >= 0]]]
    rows = pd.DataFrame({"key": keys, "label": labels, "new": marked})
    n_later = rows.groupby(["key", "label", "new"]).cumcount(ascending=False).to_numpy()
    n_new = rows.groupby(["key", "label"])["new"].transform("sum").to_numpy()
    return np.flatnonzero(marked | (n_later >= np.where(earlier, n_new, n_new > 0)))
