"""One form for all inputs: arrays, sparse matrices, and pandas, Polars or Arrow tables."""

import os
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from csforest.data.annotated import Annotated, is_anndata
from csforest.data.arrays import spread_frame
from csforest.data.few_rows import FEW_ROWS, FewRows
from csforest.data.kinds import DECLARED, Categories, Column, Images, Numbers, Texts, column_of
from csforest.data.kinds.numbers import infinite_error, numbers_of
from csforest.data.labels import column_behind, is_column_name, read_groups
from csforest.data.records import categories_of
from csforest.embedding.pictures import is_image
from csforest.errors import InputError, listing
from csforest.findings import Finding
from csforest.runtime.arrays import Array, Indices
from csforest.runtime.text import counted


@dataclass(frozen=True, eq=False)
class MatrixColumns:
    """The columns of a numeric matrix, made dense one at a time."""

    matrix: Any  # a Fortran-ordered array, or a CSC matrix with no duplicate entries

    def __getitem__(self, at: int) -> Column:
        matrix = self.matrix
        if not sparse.issparse(matrix):
            return numbers_of(matrix[:, at])
        (rows, entries), values = self.stored(at), np.zeros(matrix.shape[0], matrix.dtype)
        values[rows] = entries
        return numbers_of(values)

    def stored(self, at: int) -> tuple[Indices, Array]:
        """Return the rows and the values that a sparse matrix holds of one column."""
        own = slice(*self.matrix.indptr[at : at + 2])
        return self.matrix.indices[own].astype(np.intp), self.matrix.data[own]


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns, and the index that goes back on the result."""

    names: list[Hashable]  # positions, if the input had no names
    columns: list[Column] | MatrixColumns
    index: pd.Index
    named: bool
    groups: Categories | None = None  # never a feature
    n_derived: int = 0  # columns at the end that are not the user's
    n_encoded: int = 0  # the first of those: the vectors of its texts and images
    findings: tuple[Finding, ...] = ()  # on making those vectors
    subgroups: Categories | None = None  # never a feature either

    def __len__(self) -> int:
        return len(self.index)

    def __iter__(self) -> Iterator[Column]:
        return (self.columns[at] for at in range(len(self.names)))

    @property
    def n_given(self) -> int:
        """The number of the user's own columns."""
        return len(self.names) - self.n_derived

    @property
    def matrix(self) -> Any:
        """The array or sparse matrix that holds all columns, or None."""
        return None if isinstance(self.columns, list) else self.columns.matrix

    @cached_property
    def few_rows(self) -> FewRows | None:
        """The numbers as one matrix, if the rows are few."""
        return FewRows.of(self, len(self)) if 0 < len(self) <= FEW_ROWS else None

    def select(self, names: Sequence[Hashable]) -> "Table":
        """Select some of the user's columns by name."""
        places = pd.Index(self.names, dtype=object, tupleize_cols=False).get_indexer(names)
        if self.matrix is None:
            columns = [self.columns[at] for at in places]
            return replace(self, names=list(names), columns=columns, n_derived=0, n_encoded=0)
        return replace(self, names=list(names), columns=MatrixColumns(self.matrix[:, places]))

    def extended(self, columns: Sequence[Column]) -> "Table":
        """Append derived columns."""
        n_derived = self.n_derived + len(columns)
        names = [*self.names, *(("derived", at) for at in range(self.n_derived, n_derived))]
        return replace(self, names=names, columns=[*self, *columns], n_derived=n_derived)

    def as_given(self, with_vectors: bool = False) -> "Table":
        """Drop the derived columns."""
        n_kept = self.n_encoded * with_vectors
        if self.n_derived == n_kept:
            return self
        names = self.names[: self.n_given + n_kept]
        columns = [self.columns[at] for at in range(len(names))]
        return replace(self, names=names, columns=columns, n_derived=n_kept, n_encoded=n_kept)

    def take(self, rows: Indices) -> "Table":
        """Select rows by position."""
        if len(rows) == len(self) and np.array_equal(rows, np.arange(len(self))):
            return self
        groups = None if self.groups is None else self.groups.take(rows)
        subgroups = None if self.subgroups is None else self.subgroups.take(rows)
        rest = replace(self, index=self.index[rows], groups=groups, subgroups=subgroups)
        if isinstance(self.columns, list):
            return replace(rest, columns=[column.take(rows) for column in self])
        matrix = self.columns.matrix[rows]
        matrix = matrix if sparse.issparse(matrix) else np.asfortranarray(matrix)
        return replace(rest, columns=MatrixColumns(matrix))


class RowSource(Protocol):
    """Rows that can be fetched by position: a `Table`, or partitions that are not in memory."""

    def __len__(self) -> int: ...

    def take(self, rows: Indices) -> Table:
        """Fetch rows by ascending position."""


def as_pandas(X: Any) -> Any:
    """Convert another library's frame, and leave anything else alone."""
    library = type(X).__module__.partition(".")[0]
    if library == "dask" and hasattr(X, "columns"):
        return X.compute()
    if library == "polars" and hasattr(X, "collect"):
        X = X.collect()
    if library == "polars" and hasattr(X, "columns"):
        # Arrow has no 128-bit integers, so those go through Python's.
        long = [name for name, kind in X.schema.items() if str(kind).endswith("Int128")]
        frame = (
            X.drop(long).to_pandas(use_pyarrow_extension_array=True)
            if X.width > len(long)
            else pd.DataFrame()
        )
        return (
            frame.assign(**{name: np.array(X[name].to_list(), object) for name in long})[X.columns]
            if long
            else frame
        )
    if library in ("polars", "pyarrow") and not hasattr(X, "schema") and hasattr(X, "to_pandas"):
        return X.to_pandas()
    if library == "pyarrow" and hasattr(X, "schema"):
        return X.to_pandas(types_mapper=pd.ArrowDtype)
    return X


def _check_shape(shape: Sequence[int]) -> None:
    if len(shape) and shape[0] == 0:
        raise InputError("The data has no rows. Give at least one.")
    if len(shape) != 2:
        raise InputError(
            f"Expected a table of rows and columns, not {counted(len(shape), 'dimension')}. "
            "Reshape your data: X.reshape(-1, 1) for one column, X.reshape(len(X), -1) for images."
        )
    if shape[1] == 0:
        raise InputError(
            f"Found 0 feature(s) (shape={tuple(shape)}) while a minimum of 1 is required. "
            "Give at least one column."
        )


def _as_array(X: Any) -> Array:
    if isinstance(X, np.ma.MaskedArray):
        gap = np.nan if X.dtype.kind == "f" else np.array(None)
        return np.where(np.ma.getmaskarray(X), gap, X.data)
    try:
        array = np.asarray(X)
    except ValueError as error:
        raise InputError("The rows differ in length. Give every row every column.") from error
    if not isinstance(X, list | tuple):
        return array
    # NumPy gives nested lists one dtype, which turns numbers to text or rounds long integers.
    lossy = array.dtype.kind in "US" or (array.dtype == np.float64 and (abs(array) > 2**53).any())
    return np.array(X, object) if lossy else array


def _plain_columns(
    frame: pd.DataFrame, places: list[int], kinds: Sequence[str | None]
) -> dict[int, Column]:
    """Read a few rows' numbers and categories. A Series of each would take longer than scoring."""
    cells, dtypes, by_dtype = frame.to_numpy(object).T, frame.dtypes.tolist(), defaultdict(list)
    columns: dict[int, Column] = {}
    for at, kind in zip_longest(places, kinds):
        if isinstance(dtypes[at], np.dtype) and dtypes[at].kind in "biuf":
            by_dtype[dtypes[at]].append(at)
        elif kind == Categories.kind and all(type(cell) is str for cell in cells[at]):
            columns[at] = categories_of(cells[at])
    for dtype, own in by_dtype.items():
        values = cells[own].astype(np.uint8 if dtype.kind == "b" else dtype)
        if not np.isinf(values).any():
            columns.update(zip(own, map(Numbers, values, np.isnan(values)), strict=True))
    return columns


def from_frame(
    frame: pd.DataFrame,
    has_names: bool,
    places: list[int] | None = None,
    kinds: Sequence[str | None] = (),
) -> Table:
    """Read the columns at `places`, or all. Their `kinds` in training may be known."""
    _check_shape(frame.shape)
    places = list(range(frame.shape[1])) if places is None else places
    every_name = frame.columns.tolist()
    names = [every_name[at] for at in places]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"Column names {listing(repeated)} occur twice. Rename or drop one."
            if repeated[1:]
            else f"The column name {listing(repeated)} occurs twice. Rename or drop one."
        )
    declared = frame.attrs.get(DECLARED, {})
    plain = _plain_columns(frame, places, kinds) if len(frame) <= FEW_ROWS and not declared else {}
    columns = [
        plain.get(at) or column_of(frame.iloc[:, at], name, declared.get(name))
        for at, name in zip(places, names, strict=True)
    ]
    return Table(names, columns, frame.index, has_names)


def split_off_groups(X: Any, groups: Any) -> tuple[Any, Any, Hashable | None]:
    """Return the features, each row's group, and the column of `X` that held the groups if any."""
    X = as_pandas(X)
    if isinstance(X, Annotated) and is_column_name(groups):
        return X, X[groups], groups
    if (name := column_behind(X, groups)) is None:
        return X, groups, None
    return X.drop(columns=[name]), X[name], name


def read_table(X: Any, groups: Any = None) -> Table:
    """Check and copy the rows of `X`, and the group of each."""
    return with_groups(_read_features(as_pandas(X)), groups)


def with_groups(table: Table, groups: Any) -> Table:
    """Give a table its groups, if there are any."""
    return table if groups is None else replace(table, groups=read_groups(groups, len(table)))


def are_items(X: Any) -> bool:
    """Say whether `X` is a flat sequence of texts or images, one for each row."""
    is_flat = isinstance(X, list | tuple) or (getattr(X, "ndim", 0) == 1 and not sparse.issparse(X))
    if not is_flat or getattr(getattr(X, "dtype", None), "kind", "O") not in "OUT":
        return False
    present = (v for v in X if not (pd.api.types.is_scalar(v) and pd.isna(v)))
    first = next(present, "" if len(X) else None)
    return isinstance(first, str | os.PathLike) or is_image(first)


def _of_items(X: Any) -> Table:
    values = pd.Series(np.fromiter(X, object, len(X)), dtype=object)
    if any(isinstance(value, list | tuple | np.ndarray) for value in values):
        raise InputError("The rows differ in length. Give every row every column.")
    column, index = column_of(values, 0), X.index if isinstance(X, pd.Series) else values.index
    return Table(
        [0], [column if isinstance(column, Images) else Texts.conform(column, 0)], index, False
    )


def _read_features(X: Any) -> Table:
    if are_items(X):
        return _of_items(X)
    X = Annotated.of(X) if is_anndata(X) else X
    if isinstance(X, Annotated):
        return replace(_read_features(X.matrix), names=list(X.names), index=X.obs.index, named=True)
    if isinstance(X, pd.DataFrame):
        return from_frame(spread_frame(X), has_names=True)
    given, X = X, X if sparse.issparse(X) else _as_array(X)
    if not X.ndim and not isinstance(given, int | float | np.number):
        is_path = isinstance(given, str | os.PathLike)
        raise InputError(
            f"Expected a frame, an array or a sparse matrix, not {type(given).__name__}. "
            + (
                "Read the file first, as with pandas.read_csv."
                if is_path
                else "Give the rows as one."
            )
        )
    _check_shape(X.shape)
    if X.dtype.kind not in "biuf":
        dense = X.toarray() if sparse.issparse(X) else X
        return from_frame(pd.DataFrame(dense), has_names=False)
    if sparse.issparse(X):
        matrix = sparse.csc_array(X, copy=True)
        matrix.sum_duplicates()
        stored = matrix.data
    else:
        matrix = stored = np.array(X, order="F")
    if stored.dtype.kind == "f" and np.isinf(stored).any():
        rows, columns = (abs(matrix) == np.inf).nonzero()
        raise infinite_error(int(columns[0]), int(rows[0]))
    n_rows, n_columns = matrix.shape
    return Table(list(range(n_columns)), MatrixColumns(matrix), pd.RangeIndex(n_rows), False)
