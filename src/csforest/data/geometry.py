"""Place the rows of mixed tables where distance is sensible, and join them in a neighbour graph.

No label is used. For neighbour features, all work is done on the *distinct* rows in sorted order.
Nothing, not a tie between distances nor a random start, can then depend on where a row stood, and
so on whether it is a training row.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from csforest.data.arrays import longest_array
from csforest.data.encoding import pooled_matrix
from csforest.data.kinds.numbers import Numbers, numbers_of
from csforest.data.table import Table
from csforest.data.vectors import matrix_of
from csforest.runtime.arrays import Floats, Matrix, distinct_rows, unit_length
from csforest.runtime.components import principal_components
from csforest.runtime.neighbours import nearest_rows
from csforest.runtime.progress import stage

LAYOUT_COMPONENTS, _EMBEDDING_COMPONENTS = 30, 100
_OTHER_COLUMNS = 0.25  # their variance, where that of the texts or images is 1
_SIGNAL_COLUMNS = 50  # this many columns of like range are taken for pixels, spectra or embeddings
_LIKE_RANGE = 4
_WIDEST_EMBEDDING, _ROWS_JUDGED, _SHARED = 4096, 1_000, 1.5
_FURTHEST = 3
_BEYOND = 3  # the weight of lying outside the training range, where a column's ranks span 1
_COMPONENTS, _SMOOTHINGS, _COORDINATES = 50, 3, 30
_ONE_WAY_WEIGHT = 0.15  # of a link that only one end chose: those often cross between classes
_FILTER_DEGREE, _FILTER_ROUNDS = 20, 4


def like_ranges(ranges: Floats) -> bool:
    """Say whether columns with these ranges look like one signal, in one unit."""
    if len(ranges) < _SIGNAL_COLUMNS:
        return False
    low, middle, high = np.percentile(ranges, [25, 50, 100])
    return bool(middle / _LIKE_RANGE <= low and high / _LIKE_RANGE**2 <= middle)


def embedding_columns(tables: Sequence[Table]) -> range:
    """Return the vectors of any texts and images, or of a column of arrays; or else all columns.

    Those must be plainly an embedding: many floats of like range and without gaps, that are
    seldom zero or equal. Either each row has the same length, or the columns are correlated:
    independent ones may be mostly noise.
    """
    first = tables[0]
    if not first.n_encoded and (spread := longest_array(first.names)):
        return spread
    if first.n_encoded or not _SIGNAL_COLUMNS <= first.n_given <= _WIDEST_EMBEDDING:
        return range(first.n_given, first.n_given + first.n_encoded)
    columns, tables = range(first.n_given), [table for table in tables if len(table)]
    if sparse.issparse(first.matrix):
        return range(0)
    for column in (table.columns[at] for at in columns for table in tables):
        if (
            not isinstance(column, Numbers)
            or column.values.dtype.kind != "f"
            or column.missing.any()
        ):
            return range(0)
    # Some rows are judged, and which ones depends on their values alone.
    rows = distinct_rows(np.vstack([matrix_of(t, range(_SIGNAL_COLUMNS)) for t in tables]))[0]
    rows, starts = (
        np.sort(rows[:: len(rows) // _ROWS_JUDGED + 1]),
        np.cumsum([0, *map(len, tables)]),
    )
    parts = np.split(rows, rows.searchsorted(starts[1:-1]))
    some = (t.take(own - start) for t, own, start in zip(tables, parts, starts, strict=False))
    matrix = np.vstack([matrix_of(table, columns) for table in some], dtype=np.float64)
    varied = np.diff(np.sort(matrix, axis=0), axis=0) > 0
    if (
        len(matrix) < _SIGNAL_COLUMNS
        or varied.mean() < 0.5
        or not like_ranges(np.ptp(matrix, axis=0))
    ):
        return range(0)
    lengths, (n, width) = np.linalg.norm(matrix, axis=1), matrix.shape
    standard = (matrix - matrix.mean(axis=0)) / (matrix.std(axis=0) + 1e-300)
    small = standard.T if width < n else standard
    # A column's squared correlations with all columns add up to 1 + width / n, if by chance alone.
    shared = np.square(small @ small.T / n).sum() / width - width / n
    return columns if np.ptp(lengths) < 0.01 * lengths.mean() or shared > _SHARED else range(0)


class Layout(NamedTuple):
    """Rows as points."""

    values: Matrix
    is_signal: bool  # many columns in one unit, such as pixels


def on_one_scale(matrix: Floats) -> Layout:
    """Scale a design matrix so that no column dominates by its unit or its outliers.

    Columns that share a unit keep their relative sizes; intensities are evened out by a square
    root. Otherwise each column becomes its ranks, scaled to run from 0 to 1, so a gap or a
    changed category counts as much as a column's whole range.
    """
    matrix = matrix[:, matrix.min(axis=0) < matrix.max(axis=0)] / 2  # halved: ranges stay finite
    if not matrix.shape[1]:
        return Layout(np.zeros((len(matrix), 1), np.float32), False)
    if like_ranges(np.ptp(matrix, axis=0)):
        matrix = np.sqrt(matrix) if matrix.min() >= 0 else matrix
        matrix -= matrix.min(axis=0)
        return Layout((matrix / matrix.max()).astype(np.float32), True)
    for column in matrix.T:
        ranks = pd.Series(column).rank().to_numpy()
        column[:] = (ranks - ranks.min()) / np.ptp(ranks)
    return Layout(matrix.astype(np.float32), False)


def directions(components: Matrix) -> Matrix:
    """Half whiten the components of a signal and drop their length, which is mostly brightness."""
    tiny = np.finfo(np.float32).tiny
    whitened = components / np.sqrt(components.std(axis=0) + tiny)
    return np.asarray(whitened / (np.linalg.norm(whitened, axis=1, keepdims=True) + tiny))


def _beyond(matrix: Floats, known: Floats) -> Matrix:
    """Say how far outside the range of the `known` rows each value is, which ranks cannot."""
    low, high = known.min(axis=0) / 2, known.max(axis=0) / 2
    outside = matrix / 2 - (matrix / 2).clip(low, high)
    used = (low < high) & outside.any(axis=0)
    with np.errstate(over="ignore"):
        ranges = outside[:, used] / (high - low)[used]
    return np.asarray(_BEYOND * np.arcsinh(ranges).clip(-_FURTHEST, _FURTHEST), np.float32)


def _with_vectors(tables: Sequence[Table], seed: int) -> Matrix:
    """Place rows by the directions of their texts or images, and less by their other columns."""
    vectors = np.vstack([matrix_of(table, embedding_columns(tables)) for table in tables])
    points = unit_length(principal_components(vectors, _EMBEDDING_COMPONENTS, seed))
    others = on_one_scale(pooled_matrix([table.as_given() for table in tables])).values
    if not (spread := float(others.var(axis=0).sum())):
        return points
    return np.hstack([points, others * np.float32(np.sqrt(_OTHER_COLUMNS / max(spread, 0.25)))])


def layout(tables: Sequence[Table], seed: int, against_first: bool = False) -> list[Layout]:
    """Return the rows of each table as points in one space of few dimensions."""
    ends = np.cumsum([len(table) for table in tables])
    if tables[0].n_encoded:
        return [Layout(part, True) for part in np.split(_with_vectors(tables, seed), ends[:-1])]
    scaled = on_one_scale(matrix := pooled_matrix(tables))
    if against_first and not scaled.is_signal:
        scaled = Layout(
            np.hstack([scaled.values, _beyond(matrix, matrix[: len(tables[0])])]), False
        )
        if scaled.values.shape[1] <= LAYOUT_COMPONENTS:  # components would only rotate the points
            return [Layout(part, False) for part in np.split(scaled.values, ends[:-1])]
    points = principal_components(scaled.values, LAYOUT_COMPONENTS, seed)
    parts = np.split(directions(points) if scaled.is_signal else points, ends[:-1])
    return [Layout(part, scaled.is_signal) for part in parts]


def neighbour_graph(points: Matrix, n_neighbors: int) -> sparse.csr_array:
    """Return symmetric weights that join each point to itself and to its neighbours."""
    n = len(points)
    nearest = nearest_rows(points, n_neighbors + 1, points)[1]
    rows = np.repeat(np.arange(n), nearest.shape[1])
    directed = sparse.csr_array((np.ones(len(rows), np.float32), (rows, nearest.ravel())), (n, n))
    graph = sparse.csr_array(directed + directed.T)
    graph.data = np.where(graph.data > 1, 1, _ONE_WAY_WEIGHT).astype(np.float32)
    return graph


def averaged(points: Matrix, graph: sparse.csr_array) -> Matrix:
    """Move each point to the mean of its neighbours, a few times."""
    for _ in range(_SMOOTHINGS):
        points = graph @ points / graph.sum(axis=1)[:, None]
    return points


def spectral_coordinates(graph: sparse.csr_array, most: int, seed: int) -> Matrix:
    """Return the slowest modes of a random walk on the graph.

    A fixed number of Chebyshev-filtered subspace iterations is used: unlike an eigensolver, it
    cannot fail to converge when a graph in many pieces repeats the top eigenvalue.
    """
    scale = sparse.diags_array(graph.sum(axis=1) ** -0.5)
    walk, n = scale @ graph @ scale, graph.shape[0]
    basis = np.random.default_rng(seed).standard_normal((n, min(most + 10, n)), np.float32)
    for _ in range(_FILTER_ROUNDS):
        before, basis = basis, 1.04 * (walk @ basis) + 0.04 * basis
        for _ in range(_FILTER_DEGREE - 1):  # damps the eigenvalues from -1 to 0.92
            before, basis = basis, 2.08 * (walk @ basis) + 0.08 * basis - before
        basis = np.linalg.qr(basis)[0]
    modes = np.linalg.eigh(basis.T @ (walk @ basis))[1][:, ::-1]
    return np.asarray(scale @ basis @ modes[:, : most + 1])


def neighbour_features(matrix: Floats, n_neighbors: int, seed: int) -> Matrix:
    """Return new columns for the rows of a design matrix."""
    originals, of_row = distinct_rows(matrix + 0.0)  # the sum turns -0.0 to 0.0
    scaled = on_one_scale(matrix[originals])
    values = scaled.values + 0.0
    first, of_original = distinct_rows(values)  # scaling rounds, and may make rows equal
    points, position = values[first], of_original[of_row]
    components = principal_components(points, _COMPONENTS, seed)
    start = directions(components) if scaled.is_signal else components
    graph = neighbour_graph(start, n_neighbors)
    smoothed = averaged(start, graph)
    spectral = spectral_coordinates(graph, _COORDINATES, seed)

    # Trees try features at random, so the number of new columns is their weight. In a table the
    # user's own columns each mean something, and must not be crowded out.
    width = points.shape[1]
    if not scaled.is_signal:
        few = max(width // 10, 1)
        return np.asarray(np.hstack([smoothed[:, :few], spectral[:, : few + 1]])[position])
    unexplained = np.square(points - points.mean(axis=0)).sum(axis=1) - np.square(components).sum(
        axis=1
    )
    oddness = np.column_stack([np.linalg.norm(start - smoothed, axis=1), unexplained])
    parts = [
        components,
        *[smoothed, spectral] * min(1 + width // 300, 3),
        *[oddness] * min(1 + width // 80, 10),
    ]
    return np.asarray(np.hstack(parts)[position])


@stage("Finding neighbours")
def with_neighbours(tables: Sequence[Table], n_neighbors: int, seed: int) -> list[Table]:
    """Return the tables with the neighbour features of all their rows appended."""
    ends = np.cumsum([len(table) for table in tables])
    parts = np.split(neighbour_features(pooled_matrix(tables), n_neighbors, seed), ends[:-1])
    return [
        table.extended([numbers_of(column) for column in np.ascontiguousarray(part.T)])
        for table, part in zip(tables, parts, strict=True)
    ]
