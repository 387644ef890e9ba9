"""Sets from a scikit-learn pipeline."""

from dataclasses import replace
from typing import Any

import pandas as pd
from sklearn.pipeline import Pipeline

from csforest.errors import InputError
from csforest.methods.predicting import DEFAULT_ALPHA, SetPredictor
from csforest.prediction import Prediction


def predict_batch(
    model: Any, X: Any, alpha: float = DEFAULT_ALPHA, groups: Any = None
) -> Prediction:
    """Score a batch with a fitted pipeline whose last step is one of csforest's estimators.

    The earlier steps must not have used the labels, or coverage fails.

    Parameters
    ----------
    model : sklearn.pipeline.Pipeline
        Or such an estimator alone, or a search such as `GridSearchCV` over either.
    X : whatever the first step takes
    alpha : float
        The share of each known class that may be missed.
    groups : array-like of shape (n_rows,), optional

    Returns
    -------
    Prediction
        On the index of `X`, if it has one.
    """
    model, rows = getattr(model, "best_estimator_", model), X
    while isinstance(model, Pipeline):
        rows, model = model[:-1].transform(rows) if len(model) > 1 else rows, model[-1]
    if not isinstance(model, SetPredictor):
        raise InputError(f"The last step must be one of csforest's, not {type(model).__name__}.")
    result = model.predict_batch(rows, alpha, groups)
    has_index = isinstance(X, pd.DataFrame | pd.Series) and len(X) == len(result)
    return replace(result, index=X.index) if has_index else result
