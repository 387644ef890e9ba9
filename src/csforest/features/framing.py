"""Turn columns back into a pandas frame, for a classifier that chooses them by name."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.features.columns import Categories, Column
from csforest.features.table import Table


def _cells(column: Column) -> NDArray[Any]:
    if isinstance(column, Categories):
        return np.array([*column.levels, np.nan], object)[column.codes]
    return np.where(column.missing, np.nan, column.values.astype(object))


@dataclass(frozen=True)
class Framing:
    """Rows travel as an array of objects, which can be cut and stacked as a design matrix can."""

    names: list[Hashable]
    kinds: list[str]  # "text", "time" or "number"

    @classmethod
    def fit(cls, *tables: Table) -> "Framing":
        """Note the names and types of the first table."""
        kinds = [
            "text" if isinstance(c, Categories) else "time" if c.is_time else "number"
            for c in tables[0]
        ]
        return cls(tables[0].names, kinds)

    def encode(self, table: Table) -> NDArray[np.object_]:
        """Return the cells, NaN where they are missing."""
        return np.column_stack([_cells(column) for column in table])

    def frame(self, cells: NDArray[np.object_]) -> pd.DataFrame:
        """Give each column its name and type."""
        convert = {"text": pd.Series, "time": pd.to_datetime, "number": lambda c: c.astype(float)}
        columns = zip(self.names, self.kinds, cells.T, strict=True)
        return pd.DataFrame({name: convert[kind](column) for name, kind, column in columns})
