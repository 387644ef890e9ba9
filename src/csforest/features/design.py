"""Turn columns into a matrix of floats, for whatever is not our own trees. No label is used."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from csforest.features.columns import Categories, Column, Numbers
from csforest.features.encoding import pooled_values, useful_levels
from csforest.features.table import Table

_MOST_INDICATORS = 100  # for one categorical column; rarer categories are all zeros


@dataclass(frozen=True)
class _Measurement:
    """A numeric column: its values with gaps filled, and an indicator of gaps if it has any."""

    origin: int  # subtracted from integers that are too long for a float
    fill: float
    has_gaps: bool
    precision: Any = np.float64  # the coarsest of the tables' floats, for all of them

    @classmethod
    def fit(cls, columns: Sequence[Column]) -> "_Measurement":
        values = pooled_values(columns)
        has_gaps = any(column.missing.any() for column in columns)
        if not len(values):
            return cls(0, 0.0, has_gaps)
        middle = np.partition(values, len(values) // 2)[len(values) // 2]
        if values.dtype.kind != "f" and abs(int(middle)) > 2**52:
            return cls(int(middle), 0.0, has_gaps)
        return cls(0, float(middle), has_gaps, values.dtype if values.dtype.kind == "f" else float)

    def expand(self, column: Column) -> list[NDArray[np.generic]]:
        values = np.full(len(column.missing), self.fill)
        if isinstance(column, Numbers):
            present = column.present()
            values[~column.missing] = (
                present.astype(object) - self.origin
                if self.origin
                else present.astype(self.precision)
            )
        return [values, column.missing] if self.has_gaps else [values]


@dataclass(frozen=True)
class _Indicators:
    """A categorical column: one indicator for each common category."""

    positions: dict[str, int]

    def expand(self, column: Column) -> list[NDArray[np.generic]]:
        codes = np.full(len(column.missing), -1)
        if isinstance(column, Categories):
            codes = column.recoded(self.positions, -1)
        return [codes == code for code in self.positions.values()]


def _expander(columns: Sequence[Column]) -> _Measurement | _Indicators:
    if levels := useful_levels(columns)[:_MOST_INDICATORS]:
        return _Indicators({level: at for at, level in enumerate(levels)})
    return _Measurement.fit(columns)


@dataclass(frozen=True)
class Design:
    """Numbers in their own units with the median for a gap, and categories as indicators."""

    expanders: list[_Measurement | _Indicators]

    @classmethod
    def fit(cls, *tables: Table) -> "Design":
        """Find the medians and the categories in the rows of all `tables`, pooled."""
        return cls([_expander(columns) for columns in zip(*tables, strict=True)])

    def encode(self, table: Table) -> NDArray[np.float64]:
        """Return a matrix with one row for each row of `table`."""
        pairs = zip(self.expanders, table, strict=True)
        parts = [part for expander, column in pairs for part in expander.expand(column)]
        return np.ascontiguousarray(np.array(parts, np.float64).T)


def pooled_matrix(tables: Sequence[Table]) -> NDArray[np.float64]:
    """Return the design matrix of the rows of all `tables`, one table after another."""
    design = Design.fit(*tables)
    return np.vstack([design.encode(table) for table in tables])
