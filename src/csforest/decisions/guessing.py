"""The one best guess of each row's class, and the confidence in it.

Nothing here needs a proof: any way to guess, and to order the guesses, keeps the bound on the error
if it treats checked rows and batch rows alike. A better way gets more rows accepted.

The confidence is a product of three numbers: the guess's share of the support, against the other
classes; the chance that the row is of any known class; and a factor that falls below 1 once the
guess's p-value is under a quarter. It is 0 for a flagged row. With random labels, it is 0 only for
one that is stranger than every calibration row, since the labels can vouch for the milder ones.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from csforest.conformal.pools import effective_size
from csforest.conformal.record import CalibrationRecord
from csforest.conformal.selection import CheckedGuesses
from csforest.runtime.arrays import Floats, Indices, Mask
from csforest.scorers.trees import LEAF_FLOOR

_EVIDENCE = 0.5  # its weight, beside the logarithm of the chances
_BALANCE = 0.15  # a learned class's few rows say nothing of how common it is
_ORDINARY = 0.25  # a row with a lower p-value lies at the edge of its class, where new rows gather


class RowScores(NamedTuple):
    """What a method says of some rows. Each has the shape (n_rows, n_classes)."""

    scores: Floats
    evidence: Floats | None
    chances: Floats | None  # by a classifier that ignores the batch; what is left is of no class
    subgroups: Indices | None = None  # (n_rows,)

    def take(self, rows: Mask) -> "RowScores":
        """Select rows."""
        return RowScores._make(None if own is None else own[rows] for own in self)

    def stacked(self, other: "RowScores") -> "RowScores":
        """Put other rows below these."""
        pairs: Any = zip(self, other, strict=True)
        return RowScores._make(
            None if own is None else np.concatenate([own, more]) for own, more in pairs
        )


class Guesses(NamedTuple):
    """One for each row."""

    classes: Indices
    confidence: Floats  # from 0 to 1
    novelty_p: Floats  # by plain ranks, which checked rows have too
    margin: Floats  # of the guess's share of the support over the next, even if the row looks new


def _chances(rows: RowScores) -> Floats:
    """Return the chances; for a result that has none, the nearest thing to them."""
    if rows.chances is not None:
        return rows.chances
    if rows.scores.min(initial=0) < 0:  # the logarithms of densities
        return np.asarray(softmax(rows.scores, axis=1))
    return np.asarray(rows.scores / (rows.scores.sum(axis=1, keepdims=True) + 1e-12))


def margins(shares: Floats) -> Floats:
    """Return by how much each row's largest share exceeds the next."""
    if shares.shape[1] == 1:
        return np.ones(len(shares))
    second, first = np.partition(shares, -2, axis=1)[:, -2:].T
    return np.asarray(first - second)


def guess(rows: RowScores, record: CalibrationRecord) -> Guesses:
    """Choose each row's class. The confidence falls with rival classes, and with signs of news."""
    chances = _chances(rows)
    support = np.log(chances + LEAF_FLOOR)
    fit = rows.scores
    is_known = chances.sum(axis=1).clip(1e-3, 1)
    if rows.evidence is not None and record.reference_evidence is not None:
        fit = rows.evidence
        support = (support + _EVIDENCE * fit) / (1 + _EVIDENCE)
        if not record.n_recent:  # no new row is labelled, so only the trees can tell what is new
            is_known = np.sqrt((rows.scores.sum(axis=1) + 0.01).clip(max=1))
    if record.learned is not None:
        support = support - _BALANCE * np.log(record.n_training)
    if not len(support):
        return Guesses(np.zeros(0, np.intp), np.zeros(0), np.zeros(0), np.zeros(0))
    classes = support.argmax(axis=1)
    own = np.arange(len(classes)), classes
    lacks_evidence = rows.evidence is None and record.reference_evidence is not None
    among = record.reference.of_own_class() if lacks_evidence else None
    p_values = record._ranks(fit, rows.subgroups, among)
    p_values = record._with_lifts(p_values, fit, rows.chances, rows.subgroups)
    is_typical = np.sqrt(np.minimum(p_values[own] / _ORDINARY, 1))
    shares = softmax(support, axis=1)
    confidence = shares[own] * is_known * is_typical
    return Guesses(classes, confidence, p_values.max(axis=1), margins(shares))


def check_guesses(
    record: CalibrationRecord, chances: Floats | None, unknown: RowScores | None = None
) -> CheckedGuesses:
    """Guess for the calibration rows, whose `chances` these are, and for any `unknown` rows."""
    subgroups = record.within.of_rows if record.within else None
    rows = RowScores(record.reference.scores, record.reference_evidence, chances, subgroups)
    labels = record.reference.labels
    groups = record.reference_groups
    worth = 1 if groups is None or not len(groups) else effective_size(groups) / len(groups)
    weights = np.full(len(labels), float(worth))
    if unknown is not None:
        # Where only some of the known recent rows calibrate, the others must not count for more.
        weight = worth * min(len(labels) / max(record.n_recent, 1), 1)
        weights = np.append(weights, np.full(len(unknown.scores), weight))
        labels = np.append(labels, np.full(len(unknown.scores), -1))
        rows = rows.stacked(unknown)
    return check_rows(record, rows, labels, weights)


def check_rows(
    record: CalibrationRecord, rows: RowScores, labels: Indices, weights: Floats
) -> CheckedGuesses:
    """Guess for some labelled rows, which were scored as if they had no label."""
    guesses = guess(rows, record)
    return CheckedGuesses(
        guesses.confidence, guesses.classes != labels, labels, guesses.novelty_p, weights
    )
