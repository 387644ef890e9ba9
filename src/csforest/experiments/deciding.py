"""Measure the decisions of a method, and those of a plain classifier under the same rule."""

from typing import Any, NamedTuple

import numpy as np

from csforest.conformal.selection import CheckedGuesses, ErrorCurve
from csforest.data.table import RowSource
from csforest.data.training import Training
from csforest.decisions.summary import wrong_guesses
from csforest.prediction import Prediction
from csforest.runtime.arrays import Array, Mask
from csforest.runtime.parallel import Threads
from csforest.scorers.trees import SupervisedBaseline

PLAIN = "plain classifier"


class Decided(NamedTuple):
    """How much of a labelled batch was accepted, and how much of that was wrong."""

    accepted: float
    error: float  # 0 if nothing was accepted

    @classmethod
    def of(cls, guesses: Array, accepted: Mask, classes: Array, y_true: Any) -> "Decided":
        """Count. A row of a new class is always wrong."""
        is_wrong = wrong_guesses(guesses, classes, y_true)[1]
        return cls(float(accepted.mean()), (accepted & is_wrong).sum() / max(accepted.sum(), 1))


def decided_by(result: Prediction, max_error: float, y_true: Any) -> Decided:
    """Measure the decisions of a result."""
    decisions = result._decisions(max_error)
    return Decided.of(decisions.guesses, decisions.accepted, result.classes, y_true)


def decided_plainly(
    training: Training, batch: RowSource, max_error: float, y_true: Any, n_jobs: int | None
) -> Decided:
    """Let a random forest accept its surest guesses, judged by the rows that would calibrate."""
    forest = SupervisedBaseline.fit(training, Threads(n_jobs))
    rows = np.flatnonzero(training.marked)
    scores, labels = forest.held_out_scores(training.table, rows), training.labels[rows]
    if (unknown := training.unknown_rows()) is not None:
        scores = np.vstack([scores, forest.scores(unknown)])
        labels = np.append(labels, np.full(len(unknown), -1))
    ones = np.ones(len(labels))
    checked = CheckedGuesses(
        scores.max(axis=1), scores.argmax(axis=1) != labels, labels, ones, ones
    )
    chances = forest.scores(batch)
    confidence = chances.max(axis=1)
    accepted = confidence >= ErrorCurve.of(checked, confidence).limit(max_error)
    return Decided.of(training.classes[chances.argmax(axis=1)], accepted, training.classes, y_true)
