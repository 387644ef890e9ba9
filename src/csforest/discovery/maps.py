"""Place the flagged rows, and samples of the other rows of both files, in one space."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import issparse

from csforest.conformal.split import choose_in_each
from csforest.data.geometry import LAYOUT_COMPONENTS, directions, layout
from csforest.data.table import RowSource, Table
from csforest.data.training import Training
from csforest.prediction import Prediction
from csforest.runtime.arrays import Floats, Indices, Mask, Matrix, sample_rows
from csforest.runtime.neighbours import nearest_rows
from csforest.runtime.progress import stage
from csforest.scorers.components import components_of
from csforest.scorers.wide import wide_columns

# Flagged rows times columns. Any rows beyond these stay ungrouped.
_MOST_VALUES, _MOST_CODES = 10_000_000, 50_000_000
_TRAINING_ROWS, _OTHER_ROWS = 12_000, 6_000  # the second of the batch, and not flagged
_LAID_OUT, _BETWEEN = 2_500, 3  # rows
_SAME_PLACE = 0.05  # of the map's width


class Aligning(Protocol):
    """What has corrected the difference between the two files."""

    def points(self, table: Table, source: int) -> Matrix:
        """Place training rows, whose `source` is 0, or batch rows."""


class Files(NamedTuple):
    """The rows of both files, with the user's own columns."""

    training: Training
    batch: RowSource
    alignment: Aligning | None = None


class Map(NamedTuple):
    """The flagged rows, and samples of the other rows of both files, as points in one space."""

    training: Training  # the sample
    known: Matrix
    batch: Table
    points: Matrix
    rows: Indices  # of those, in the whole batch
    is_flagged: Mask
    is_signal: bool
    is_aligned: bool

    @classmethod
    def of(cls, files: Files, result: Prediction, wanted: Indices) -> "Map":
        """Place as many as fit of the `wanted` rows, which come in order of priority."""
        training, batch, alignment = files
        rng, n_classes = np.random.default_rng(training.seed), len(training.classes)
        table, n_rows = training.table, len(training.table) + len(result)
        wide = wide_columns([table], len(table.names) * n_rows)
        most = max(_MOST_VALUES // len(table.names), 1_000)
        if len(wide):  # only a byte is kept of each value, and none of the zeros in a sparse table
            stored = table.matrix.nnz / len(table) if issparse(table.matrix) else len(wide)
            most = max(int(_MOST_CODES // (stored + 1)), most)
        others = rng.permutation(np.setdiff1d(np.arange(len(result)), wanted))
        rows = np.union1d(wanted[:most], others[: min(_OTHER_ROWS, most)])
        quota = np.full(n_classes, min(_TRAINING_ROWS, most) // n_classes + 1)
        training = training.take(np.flatnonzero(choose_in_each(training.labels, quota, rng)))
        tables = training.table.as_given(True), batch.take(rows).as_given(True)
        if alignment:
            known, points = (alignment.points(own, at) for at, own in enumerate(tables))
            is_signal = True
        elif len(wide):
            both = directions(components_of(tables, wide, rng)[:, :LAYOUT_COMPONENTS])
            (known, points), is_signal = np.split(both, [len(tables[0])]), True
        else:
            (known, _), (points, is_signal) = layout(tables, training.seed, against_first=True)
        is_flagged = result.is_unmatched[rows]
        return cls(training, known, tables[1], points, rows, is_flagged, is_signal, bool(alignment))


def placed(tables: Sequence[Table], seed: int) -> list[Matrix]:
    """Place the rows of some tables of one kind, without regard to any training rows."""
    wide = wide_columns(tables, np.iinfo(np.int32).max)
    if not len(wide):
        return [own.values for own in layout(tables, seed)]
    points = components_of(tables, wide, np.random.default_rng(seed))[:, :LAYOUT_COMPONENTS]
    return np.split(directions(points), np.cumsum(list(map(len, tables)))[:-1])


def _flat(points: Matrix) -> Floats:
    """Return the points in the unit square."""
    from sklearn.manifold import TSNE

    if points.shape[1] > 2 and len(points) > 10:
        # With long steps and a mild exaggeration, each of the two phases has settled by its first
        # check, after 50 steps; no gradient is too large to stop there.
        flatten = TSNE(
            perplexity=min(30, len(points) / 4),
            early_exaggeration=4,
            learning_rate=max(len(points) / 5, 50),
            min_grad_norm=1e9,
            angle=0.8,
            random_state=0,
        )
        points = flatten.fit_transform(points)
    flat = np.pad(points, ((0, 0), (0, 1)))[:, :2].astype(np.float64)
    return np.asarray((flat - flat.min(axis=0)) / np.maximum(np.ptp(flat, axis=0), 1e-12))


@stage("Placing the rows")
def flat_map(table: Table) -> Floats:
    """Place rows in the unit square, with similar ones close together.

    A sample is laid out by t-SNE. Each other row goes between the nearest rows of that sample.
    """
    points = placed([table], seed=0)[0]
    some = sample_rows(len(points), _LAID_OUT, np.random.default_rng(0))
    if len(some) == len(points) or points.shape[1] <= 2:
        return _flat(points)
    anchors = _flat(points[some])
    distances, nearest = nearest_rows(points[some], _BETWEEN, points)
    # A neighbour that the map has put elsewhere would pull the row into an empty space.
    apart = np.linalg.norm(anchors[nearest] - anchors[nearest[:, :1]], axis=2)
    weights = (_SAME_PLACE / np.maximum(apart, _SAME_PLACE)) ** 4 / (distances + 1e-9)
    total = (weights[:, :, None] * anchors[nearest]).sum(axis=1)
    return np.asarray(total / weights.sum(axis=1, keepdims=True))
