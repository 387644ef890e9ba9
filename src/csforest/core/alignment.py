"""Correct the difference between two laboratories or instruments, without labels.

The numeric columns of both files are standardised and reduced to their principal components, as
single-cell analysts do. Harmony then aligns those. It knows which file a row is from, so nothing
about coverage is proved.

Many columns of whole numbers are taken for counts: each row is scaled to the usual total, and
logarithms are taken. The trees and scorers read the aligned components and any categorical columns,
while the user's own estimator still reads the given rows.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from csforest.core.sampling import Sample
from csforest.data.kinds import Encodable, Numbers
from csforest.data.kinds.numbers import numbers_of
from csforest.data.table import Table
from csforest.runtime.arrays import Indices, Matrix, sample_rows, unit_length
from csforest.runtime.blas import blas_threads
from csforest.runtime.components import principal_axes
from csforest.runtime.parallel import blocks
from csforest.runtime.progress import stage
from csforest.scorers.harmony import Step, corrected, harmonise

TRAINING, BATCH = range(2)
MANY_COLUMNS = 50  # so many whole numbers are taken for counts
_COMPONENTS, _POWER_STEPS = 20, 7
_MOST_COLUMNS, _MOST_ROWS = 2_000, 3_000  # the most variable ones; of each file
_FURTHEST = 10  # standard deviations
_LARGEST = 1e15  # its square fits in float32
_ROWS_AT_ONCE = 4_000


def numeric_columns(table: Table) -> Indices:
    """Return the columns that can be aligned: measurements, and the vectors of texts or images."""
    if table.matrix is not None:
        return np.arange(len(table.names))
    return np.flatnonzero([type(column) is Numbers for column in table.as_given(True)])


def _values(table: Table, columns: Indices) -> Any:
    """Return some columns as an array or a CSR matrix. A gap is NaN."""
    if sparse.issparse(table.matrix):
        return sparse.csr_array(table.matrix[:, columns], dtype=np.float32)
    if table.matrix is not None:
        return table.matrix[:, columns].clip(-_LARGEST, _LARGEST).astype(np.float32)
    values = np.full((len(table), len(columns)), np.nan, np.float32)
    for own, at in zip(values.T, columns.tolist(), strict=True):
        if isinstance(column := table.columns[at], Numbers):
            own[~column.missing] = column.present().astype(float).clip(-_LARGEST, _LARGEST)
    return values


def _stored(values: Any) -> Any:
    return values.data if sparse.issparse(values) else values


def _are_counts(values: Any) -> bool:
    stored = _stored(values)
    return values.shape[1] >= MANY_COLUMNS and bool(((stored >= 0) & (stored % 1 == 0)).all())


def _logarithms(counts: Any, totals: Any, usual_total: float) -> Any:
    """Bring each row to the usual total, which evens out the depth of sequencing."""
    factors = (usual_total / np.maximum(totals, 1)).astype(np.float32)
    if sparse.issparse(counts):
        return sparse.csr_array(sparse.diags_array(factors) @ counts).log1p()
    return np.log1p(np.maximum(counts, 0) * factors[:, None])


def _spread(values: Any) -> tuple[Matrix, Matrix]:
    """Return each column's mean and standard deviation, over the values that it has."""
    if sparse.issparse(values):
        values = values.astype(np.float64)
        values.data = np.nan_to_num(values.data)
        mean = values.mean(axis=0)
        return mean, np.sqrt(np.maximum(values.power(2).mean(axis=0) - mean**2, 0))
    present = np.ma.masked_invalid(values.astype(np.float64))
    return present.mean(axis=0).filled(0), present.std(axis=0).filled(0)


class Standardiser(NamedTuple):
    """Gives the most variable columns a mean of 0 and a standard deviation of 1."""

    numeric: Indices
    usual_total: float | None  # of a row, if the numbers are counts
    columns: Indices
    mean: Matrix
    deviation: Matrix

    @classmethod
    def fit(cls, tables: list[Table]) -> "Standardiser":
        """Measure the rows of all `tables` together."""
        numeric = numeric_columns(tables[0])
        parts = [_values(table, numeric) for table in tables]
        is_sparse = any(map(sparse.issparse, parts))
        values = (
            sparse.vstack(list(map(sparse.csr_array, parts))) if is_sparse else np.vstack(parts)
        )
        usual_total = None
        if _are_counts(values):
            totals = values.sum(axis=1)
            usual_total = float(np.median(totals))
            values = _logarithms(values, totals, usual_total)
        mean, deviation = _spread(values)
        kept = np.sort(np.argsort(-deviation, kind="stable")[:_MOST_COLUMNS])
        kept = kept[deviation[kept] > 0]
        return cls(numeric, usual_total, numeric[kept], mean[kept], deviation[kept])

    def read(self, table: Table) -> Any:
        """Return the columns that are used, still sparse if they were."""
        values = _values(table, self.columns)
        if self.usual_total is None:
            return values
        everything = _values(table, self.numeric) if table.matrix is None else table.matrix
        totals = everything.sum(axis=1) if sparse.issparse(everything) else np.nansum(everything, 1)
        return _logarithms(values, totals, self.usual_total)

    def scaled(self, values: Any) -> Matrix:
        """Standardise some rows of what `read` returned. A gap counts as the mean."""
        dense = values.toarray() if sparse.issparse(values) else values
        scores = ((dense - self.mean) / self.deviation).clip(-_FURTHEST, _FURTHEST)
        return np.asarray(np.nan_to_num(scores, copy=False), np.float32)


class Alignment(NamedTuple):
    """Puts aligned components in the place of a table's numeric columns."""

    standardiser: Standardiser
    axes: Matrix
    steps: list[Step]

    @classmethod
    @stage("Aligning the files")
    @blas_threads(1)  # how BLAS rounds depends on its threads
    def fit(cls, train: Table, batch: Table, n_classes: int, seed: int) -> "Alignment | None":
        """Align samples of the two files. None if no numeric column varies."""
        rng = np.random.default_rng([seed, 6])
        tables = [own.take(sample_rows(len(own), _MOST_ROWS, rng)) for own in (train, batch)]
        if not len(numeric_columns(train)):
            return None
        standardiser = Standardiser.fit(tables)
        if len(standardiser.columns) < 2:
            return None
        scores = np.vstack([standardiser.scaled(standardiser.read(own)) for own in tables])
        origin = np.zeros(scores.shape[1], np.float32)
        axes = principal_axes(scores, origin, max(_COMPONENTS, n_classes), rng, _POWER_STEPS)
        source = np.repeat([TRAINING, BATCH], list(map(len, tables)))
        return cls(standardiser, axes, harmonise(unit_length(scores @ axes), source, rng))

    @blas_threads(1)
    def points(self, table: Table, source: int) -> Matrix:
        """Return the aligned components of rows from one of the two files."""
        values, parts = self.standardiser.read(table), []
        for rows in blocks(len(table), _ROWS_AT_ONCE):
            components = unit_length(self.standardiser.scaled(values[rows]) @ self.axes)
            parts.append(corrected(components, source, self.steps))
        return np.vstack(parts)

    def __call__(self, table: Table, source: int = BATCH) -> Table:
        """Return the components, and the columns that are neither numbers nor encoded."""
        columns: list[Any] = list(
            map(numbers_of, np.ascontiguousarray(self.points(table, source).T))
        )
        others = np.setdiff1d(np.arange(table.n_given), self.standardiser.numeric).tolist()
        columns += [own for at in others if not isinstance(own := table.columns[at], Encodable)]
        names: list[Any] = list(range(len(columns)))
        return replace(table, names=names, columns=columns, named=False, n_derived=0, n_encoded=0)

    def of_sample(self, sample: Sample) -> Sample:
        """Return the sample as the trees and scorers are to see it."""
        training = replace(sample.training, table=self(sample.training.table, TRAINING))
        return sample._replace(training=training, batch=self(sample.batch))
