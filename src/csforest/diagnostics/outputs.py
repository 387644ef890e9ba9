"""Find columns that hold the scores of a model which was fitted on the training rows themselves.

Such a model is never wrong about those rows, and is about others. So its scores split a class off
cleanly in training, while many batch rows fall into the gap.
"""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from csforest.data.kinds import Column, Numbers
from csforest.diagnostics.columns import ignoring
from csforest.diagnostics.result import Inputs
from csforest.diagnostics.testable import FEWEST_ROWS
from csforest.errors import named
from csforest.findings import Finding, FindingKind
from csforest.runtime.arrays import Floats, Indices, sample_rows
from csforest.runtime.text import percent

MODEL_SCORES = FindingKind(
    "model_scores",
    "some columns may be the scores of a model that has seen the training labels",
    voids_proof=True,
    outlasts_batch=True,
)
_MOST_ROWS, _MOST_COLUMNS = 3_000, 2_000
_STRAY = 0.01  # of the rows on each side may lie beyond the gap
_EDGE = 0.05  # of the rows on each side count as in it; so no class has more there
_EXCESS = 2  # times that
_NEAR_AN_END, _NEARLY_CONSTANT = 0.1, 0.02


class _Gap(NamedTuple):
    values: Floats  # of the column, in training
    filled: float  # the share of the batch that lies in it
    is_probability: bool  # from 0 to 1, and mostly near one of those


def _floats(column: Column) -> Floats | None:
    is_float = isinstance(column, Numbers) and column.values.dtype.kind == "f"
    if not is_float or column.missing.any():
        return None
    return np.asarray(column.values, np.float64)  # type: ignore[attr-defined]


def _filled_gap(train: Floats, labels: Indices, batch: Floats) -> _Gap | None:
    """Return the gap below the class with the highest values, if the batch fills it."""
    sizes = np.bincount(labels)
    label = int(
        np.where(sizes, np.bincount(labels, train) / np.maximum(sizes, 1), -np.inf).argmax()
    )
    own, others = train[labels == label], train[labels != label]
    if min(len(own), len(others)) < FEWEST_ROWS or own.min() < np.median(others):
        return None
    if np.quantile(others, 1 - _STRAY) >= np.quantile(own, _STRAY):
        return None
    low, high = np.quantile(others, 1 - _EDGE), np.quantile(own, _EDGE)
    filled = float(((low < batch) & (batch < high)).mean())
    by_chance = 3 * np.sqrt(_EDGE / len(batch) + _EDGE / len(own) / len(sizes) ** 2)
    if filled < max(_EXCESS * _EDGE, _EDGE + by_chance):
        return None
    is_share = min(train.min(), batch.min()) >= 0 and max(train.max(), batch.max()) <= 1
    is_sure = np.median(others) < _NEAR_AN_END and np.median(own) > 1 - 3 * _NEAR_AN_END
    return _Gap(train, filled, bool(is_share and is_sure))


def _add_up(columns: Floats) -> bool:
    """Say whether some columns, or their exponentials, have one sum in every row."""
    sums = columns.sum(axis=0), logsumexp(columns, axis=0)
    return bool(min(own.std() for own in sums) < _NEARLY_CONSTANT * columns.std(axis=1).min())


def on_model_scores(inputs: Inputs) -> Iterator[Finding]:
    """Name such columns. A new class may fill a gap too, so they must look like scores."""
    training, rng = inputs.training, np.random.default_rng(0)
    if training.table.n_given > _MOST_COLUMNS or len(inputs.batch) < FEWEST_ROWS:
        return
    rows = np.flatnonzero(training.marked)
    rows = rows[sample_rows(len(rows), _MOST_ROWS, rng)]
    train = training.table.as_given().take(rows)
    batch = inputs.batch.as_given().take(sample_rows(len(inputs.batch), _MOST_ROWS, rng))
    gaps: dict[Hashable, _Gap] = {}
    for name, *columns in zip(train.names, train, batch, strict=True):
        own, new = map(_floats, columns)
        if own is None or new is None:
            continue
        if gap := _filled_gap(own, training.labels[rows], new):
            gaps[name] = gap
    if len(gaps) < 2 or not _add_up(np.array([gap.values for gap in gaps.values()])):
        gaps = {name: gap for name, gap in gaps.items() if gap.is_probability}
    if not (names := list(gaps)):
        return
    yield MODEL_SCORES(
        "warning",
        f"In training, a class can be read off {named('column', names)} almost without error, but "
        f"up to {percent(max(gap.filled for gap in gaps.values()))} of the batch lies in between. "
        "The scores of a model that was fitted on the training rows do that, and the true class is "
        "then missed far too often. A new class may do it too.",
        f"If they are such scores, pass {ignoring(names)} (in Python, drop them, and give the "
        "model as `estimator`). Or train only on rows that the model has not seen.",
    )
