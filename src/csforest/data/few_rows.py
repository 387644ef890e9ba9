"""The numbers of a few rows as one matrix. Going column by column would take most of their time."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from csforest.data.kinds import Column, Numbers
from csforest.runtime.arrays import Array, Floats, Indices, Mask, Matrix

FEW_ROWS = 16
_EXACT = 2**52  # a double holds the integers below this, and their halves


def precision_of(values: Array) -> int:
    """Return 4 or 8 if a float of so many bytes holds just what these values do, or else 0."""
    if values.dtype.kind == "f":
        return values.itemsize if values.itemsize in (4, 8) else 0
    return 8 if values.dtype.kind in "iu" and (np.abs(values.astype(float)) < _EXACT).all() else 0


class FewRows(NamedTuple):
    """Each array has a row for each column of a table."""

    values: Floats
    singles: Matrix  # the same, rounded
    missing: Mask
    precisions: Indices  # 0 for a column that is not here

    @classmethod
    def of(cls, columns: Iterable[Column], n_rows: int) -> "FewRows":
        """Gather the plain numbers."""
        absent = Numbers(np.zeros(n_rows, np.float16), np.zeros(n_rows, bool))
        own = [
            c if type(c) is Numbers and c.values.dtype.char in "bhilqBHILQfd" else absent
            for c in columns
        ]
        values = np.array([column.values for column in own], np.float64)
        precisions = np.array([0 if column is absent else column.float_size for column in own])
        precisions[(np.abs(values) >= _EXACT).any(axis=1)] = 0
        singles = values.clip(-_EXACT, _EXACT).astype(np.float32)
        return cls(values, singles, np.array([column.missing for column in own]), precisions)

    def at(self, precisions: Indices) -> tuple[Mask, Floats]:
        """Say which of the first columns can be had at these precisions, and round the values."""
        own = slice(len(precisions))
        values = np.where(precisions[:, None] == 8, self.values[own], self.singles[own])
        return (precisions >= 4) & (precisions <= self.precisions[own]), values
