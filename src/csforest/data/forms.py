"""Give rows back in the form that the training rows had, for the user's own classifier."""

from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from csforest.data.kinds import Column, Encodable, Images, Numbers, Times
from csforest.data.kinds.base import level_name
from csforest.data.table import Table, are_items


class Form(NamedTuple):
    """What held the training rows, and for a frame the type of each column."""

    container: str  # "frame", "items", "sparse" or "array"
    dtypes: Mapping[Hashable, Any]

    @classmethod
    def of(cls, X: Any, table: Table) -> "Form":
        """Note the form of `X`, which was read as `table`."""
        if isinstance(X, pd.DataFrame):
            return cls("frame", X.dtypes.to_dict())
        return cls("items", {}) if are_items(X) else cls.like(table)

    @classmethod
    def like(cls, table: Table) -> "Form":
        """Return the likeliest form of a table whose own is not known."""
        if sparse.issparse(table.matrix):
            return cls("sparse", {})
        if table.matrix is None and table.named:
            return cls("frame", {})
        is_items = table.n_given == 1 and isinstance(table.columns[0], Encodable)
        return cls("items" if is_items else "array", {})

    def rows(self, table: Table) -> Any:
        """Return the rows of `table` in this form, with their categories and gaps."""
        table = table.as_given()
        if self.container == "items":
            return _series(table.columns[0], None).tolist()
        if self.container == "frame":
            columns = zip(table.names, table, strict=True)
            return pd.DataFrame(
                {name: _series(own, self.dtypes.get(name)) for name, own in columns}
            )
        matrix = table.matrix
        if matrix is None:
            matrix = pd.concat([_series(column, None) for column in table], axis=1).to_numpy()
        if self.container == "sparse":
            return sparse.csr_matrix(matrix)
        return matrix.toarray() if sparse.issparse(matrix) else np.array(matrix, order="C")


def _series(column: Column, dtype: Any) -> pd.Series:
    """Return a column with the type that it had in training, where that can hold its values."""
    if isinstance(column, Numbers):
        return _numbers(column, dtype)
    cells = column.cells()
    if isinstance(column, Images):
        sources = (
            column.pictures[cell].source if isinstance(cell, str) else None for cell in cells
        )
        return pd.Series(np.fromiter(sources, object, len(cells)), dtype=object)
    if isinstance(dtype, pd.CategoricalDtype):
        return _categories(cells, dtype)
    is_text = dtype is not None and pd.api.types.is_string_dtype(dtype)
    return pd.Series(cells, dtype=dtype if is_text else object)


def _categories(cells: Any, dtype: pd.CategoricalDtype) -> pd.Series:
    """Keep the training categories in their places, and put any others after them."""
    known = {level_name(value): value for value in dtype.categories}
    fresh = sorted({cell for cell in cells if isinstance(cell, str)} - known.keys())
    codes = pd.Index([*known, *fresh], dtype=object).get_indexer(cells)
    values = list(known.values())
    if fresh and pd.api.types.is_numeric_dtype(dtype.categories):
        with suppress(ValueError):
            fresh = pd.to_numeric(fresh).tolist()
    wider = pd.CategoricalDtype([*values, *fresh], dtype.ordered) if fresh else dtype
    return pd.Series(pd.Categorical.from_codes(codes, dtype=wider))


def _numbers(column: Numbers, dtype: Any) -> pd.Series:
    kind = getattr(dtype, "kind", "")
    if isinstance(column, Times) or kind == "m":
        ticks = np.where(column.missing, 0, column.values) // 1000
        times = pd.Series(ticks.astype(np.int64).view("m8[us]" if kind == "m" else "M8[us]"))
        zone = getattr(dtype, "tz", None)
        times = times.mask(column.missing)
        return times.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else times
    series = pd.Series(column.values)
    if column.missing.any():
        series = series.astype(float if column.values.dtype.kind != "f" else series.dtype)
        series = series.mask(column.missing)
    if dtype is None or kind == "O":
        return series
    with suppress(TypeError, ValueError), np.errstate(all="ignore"):
        typed = series.astype(dtype)
        back, own = (each.to_numpy(float, na_value=np.nan) for each in (typed, series))
        if kind == "f" or np.array_equal(back, own, equal_nan=True):
            return typed
    return series
