"""Guess among all names that were ever given, even one that has a single row.

A name needs five rows to be a class, and more before the forests know it well. A plain classifier
that makes up for the sizes of the classes does better with so few. It has the last word on the rows
that are not accepted, and a row on which it disagrees is not accepted.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from csforest.conformal.split import choose_in_each
from csforest.data.geometry import embedding_columns
from csforest.data.labels import label_array, positions_in
from csforest.data.table import Table
from csforest.data.training import Training
from csforest.data.vectors import encodable, matrix_of
from csforest.decisions.guessing import margins
from csforest.prediction import Prediction
from csforest.runtime.arrays import Array, Floats, Indices, Mask, Matrix, unit_length
from csforest.runtime.parallel import Threads
from csforest.scorers.trees import LEAF_FLOOR, SupervisedBaseline

_SHRINKAGE, _SHARPNESS = 3, 25  # towards equal variances; and from cosines to logits
_LOOSENESS, _ROWS_OF_A_NAME = 10, 200  # the regression's C; and the most that it is given
# The weights, beside the chances, of a name's size and of the fit. Trees favour large classes more.
_VECTORS_BALANCE, _TREES_BALANCE, _EVIDENCE = 0.3, 0.375, 0.25


class Opinion(NamedTuple):
    """One guess for each row of a batch."""

    names: Array
    guesses: Indices  # positions in `names`
    margin: Floats  # of the guess's probability over that of the next

    def agrees_with(self, guesses: Array) -> Mask:
        """Mark the rows for which these are the guesses too."""
        return np.asarray(positions_in(self.names, guesses) == self.guesses)

    def applied_to(self, decided: pd.DataFrame) -> pd.DataFrame:
        """Put these guesses in the place of those of `Prediction.decide`."""
        agrees = self.agrees_with(decided["best_guess"].to_numpy())
        return decided.assign(
            best_guess=self.names[self.guesses],
            confidence=decided["confidence"] * agrees,
            accepted=decided["accepted"] & agrees,
        )


def _by_centres(known: Matrix, labels: Indices, rows: Matrix) -> Floats:
    """Return logits from the cosine to each name's centre, with their spread evened out."""
    members = np.eye(labels.max() + 1, dtype=np.float32)[labels]
    residuals = known - (members.T @ known / members.sum(axis=0)[:, None])[labels]
    variances, axes = np.linalg.eigh(residuals.T.astype(np.float64) @ residuals)
    whitening = axes / np.sqrt(variances.clip(0) + _SHRINKAGE * variances.mean() + 1e-9)
    centres = unit_length(members.T @ unit_length(known @ whitening))
    return np.asarray(_SHARPNESS * unit_length(rows @ whitening) @ centres.T, np.float64)


def _by_vectors(everyone: Training, batch: Table, columns: range) -> Floats:
    """Average the logits of the centres and of a logistic regression, which err differently."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    quota = np.full(len(everyone.classes), _ROWS_OF_A_NAME)
    some = everyone.take(
        np.flatnonzero(choose_in_each(everyone.labels, quota, np.random.default_rng(0)))
    )
    known, rows = (matrix_of(table, columns) for table in (some.table, batch))
    centre = np.vstack([known, rows]).mean(axis=0)
    known, rows = unit_length(known - centre), unit_length(rows - centre)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "The number of unique classes")
        model = LogisticRegression(C=_LOOSENESS, class_weight="balanced").fit(known, some.labels)
    linear = np.log(model.predict_proba(rows) + 1e-12)
    return np.asarray((linear + _by_centres(known, some.labels, rows)) / 2)


def _with_all_names(training: Training) -> Training:
    """Return the training rows, and those whose names have too few rows to be classes."""
    labelled = training.labelled
    rows = np.flatnonzero(~pd.isna(labelled.names)[labelled.labels])
    used, labels = np.unique(labelled.labels[rows], return_inverse=True)
    table = labelled.table.take(rows)
    table = training.schema.vectorizer(table) if training.schema.vectorizer else table
    classes, marked = label_array(labelled.names[used].tolist()), np.zeros(len(rows), bool)
    return replace(training, rows=rows, table=table, labels=labels, marked=marked, classes=classes)


def opinion_of(training: Training, batch: Table, result: Prediction, threads: Threads) -> Opinion:
    """Guess for each row. Where the forests have all names, and know them well, theirs stands."""
    everyone = _with_all_names(training)
    columns = embedding_columns([everyone.table])
    is_embedding = len(columns) and batch.n_given in (len(columns), len(encodable(batch)))
    has_few = training.learned is not None or len(everyone.classes) > len(training.classes)
    if result.settings.get("estimator") is not None or not (is_embedding or has_few):
        return Opinion(result.classes, result._guesses.classes, result._guesses.margin)
    sizes = np.log(np.bincount(everyone.labels))
    if is_embedding and len(everyone.classes) > 1:
        support = _by_vectors(everyone, batch, columns) - _VECTORS_BALANCE * sizes
    else:
        chances = SupervisedBaseline.fit(everyone, threads).scores(batch)
        support = np.log(chances + LEAF_FLOOR) - _TREES_BALANCE * sizes
    support[:, positions_in(everyone.classes, result.classes)] += _EVIDENCE * result.fit
    return Opinion(everyone.classes, support.argmax(axis=1), margins(softmax(support, axis=1)))
