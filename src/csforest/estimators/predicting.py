"""The predict methods. Estimators and frozen models take them as their own, and give `_prediction`.

They stand apart from the base class so that a frozen model need not import scikit-learn.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from csforest.conformal.pools import DEFAULT_ALPHA, check_level
from csforest.data.annotated import is_anndata
from csforest.data.labels import label_array, positions_in
from csforest.diagnostics.remedies import with_suited_remedies
from csforest.errors import InputError
from csforest.findings import FINDING_KINDS, announce
from csforest.prediction import Prediction
from csforest.runtime.arrays import Array, Floats, Mask


def told(result: Prediction, *kinds: str) -> Prediction:
    """Issue the warnings of a new result. Of what the scores show, `kinds` may choose some."""
    announce(with_suited_remedies(result, result.raised))
    return result.announced(*kinds)


def predict_batch(
    self: Any, X: Any, alpha: float = DEFAULT_ALPHA, groups: Any = None
) -> Prediction:
    """Score a batch. Keep the result: its methods answer further questions at no cost.

    Parameters
    ----------
    X : array, sparse matrix or frame of shape (n_rows, n_features)
        Frames are matched to the training columns by name; other columns are ignored.
    alpha : float
        The share of each known class that may be missed, between 0 and 1.
    groups : array-like of shape (n_rows,), or the name of a column of `X`, optional
        Each row's subject: the patient, site or day that it came from. Not for the baselines.

    Returns
    -------
    Prediction
    """
    return told(self._prediction(X, check_level(alpha), groups))


def predict_set(self: Any, X: Any, alpha: float = DEFAULT_ALPHA, groups: Any = None) -> Mask:
    """Return whether each class is in each row's set.

    Parameters
    ----------
    X, alpha, groups
        As for `predict_batch`.

    Returns
    -------
    bool ndarray of shape (n_rows, n_classes)
        Columns are in the order of `classes_`. A row with no True fits no known class.
    """
    return np.array(self.predict_batch(X, alpha, groups).sets)


def predict(self: Any, X: Any, groups: Any = None) -> Array:
    """Return each row's most plausible known class, even where its set would be empty.

    Parameters
    ----------
    X, groups
        As for `predict_batch`.

    Returns
    -------
    ndarray of shape (n_rows,)
        This carries no guarantee. After drift, a result's `best_guess` is better.
    """
    return told(self._prediction(X, DEFAULT_ALPHA, groups), "drift").most_plausible


def predict_p(self: Any, X: Any, groups: Any = None) -> Floats:
    """Return how well each row fits each class.

    Parameters
    ----------
    X, groups
        As for `predict_batch`.

    Returns
    -------
    ndarray of shape (n_rows, n_classes)
        P-values, in the order of `classes_`. They are not probabilities.
    """
    result: Prediction = self._prediction(X, DEFAULT_ALPHA, groups)
    kinds = [name for name, kind in FINDING_KINDS.items() if kind.at_any_level]
    return np.array(told(result, *kinds).p_values)


def score(
    self: Any, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None, groups: Any = None
) -> float:
    """Return the share of rows whose most plausible class is right.

    Parameters
    ----------
    X, groups
        As for `predict_batch`.
    y : array-like of shape (n_rows,)
        A row of a new class counts as wrong.
    sample_weight : array-like of shape (n_rows,), optional

    Returns
    -------
    float
    """
    guesses = self.predict(X) if groups is None else self.predict(X, groups)
    truth = label_array(X.obs[y] if is_anndata(X) and isinstance(y, str) else y)
    if len(truth) != len(guesses):
        raise InputError(f"X has {len(guesses):,} rows but y has {len(truth):,}. Give one a row.")
    right = positions_in(self.classes_, guesses) == positions_in(self.classes_, truth)
    weights = None if sample_weight is None else np.asarray(sample_weight)
    return float(np.average(right, weights=weights))
