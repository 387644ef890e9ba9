"""The functions that stand beside the estimators: for pipelines, and for choosing rows to label."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from csforest.conformal.pools import DEFAULT_ALPHA
from csforest.data.annotated import is_anndata
from csforest.data.table import are_items, as_pandas
from csforest.errors import InputError
from csforest.findings import warn
from csforest.prediction import Prediction
from csforest.runtime.arrays import Indices
from csforest.runtime.parameters import RandomState, check_count, seed_from
from csforest.runtime.pipelines import last_step
from csforest.runtime.text import counted

DEFAULT_SIZE = 150


def rows_to_label(n_rows: int, n: int, random_state: RandomState) -> Indices:
    """Return `n` positions in a random order, so that the first few are a random sample too."""
    if check_count("n", n) > n_rows:
        warn(f"The batch has only {counted(n_rows, 'row')}, so all are taken.", "note")
    rng = np.random.default_rng(seed_from(random_state))
    return rng.choice(n_rows, min(n, n_rows), replace=False)


def sample(
    X: Any, n: int = DEFAULT_SIZE, *, label: str = "label", random_state: RandomState = None
) -> pd.DataFrame:
    """Choose random rows of a batch to be labelled, for `CSForest.calibrate`.

    Parameters
    ----------
    X : frame or array of shape (n_rows, n_features)
        Of an AnnData object, the rows of `obs` are returned: calibrate on `X[sheet.index]`.
    n : int
        How many rows. With 150, the share that is missed varies by about 0.02 around 0.05.
    label : str
        The name of the empty column to fill in. It replaces any column of that name.
    random_state : int, NumPy generator or None
        The same number gives the same rows.

    Returns
    -------
    pandas.DataFrame
        The empty column and then the batch's own, on the batch's index. The order is random:
        label from the top, and stop where you like.

    Examples
    --------
    >>> sample(pd.DataFrame({"size": range(500)}), 3, random_state=0).columns.tolist()
    ['label', 'size']
    """
    if is_anndata(X):  # cells whose names repeat are found again by their positions
        X = X.obs if X.obs_names.is_unique else X.obs.reset_index(allow_duplicates=True)
    X = as_pandas(X)
    if are_items(X):
        X = X.to_frame() if isinstance(X, pd.Series) else pd.DataFrame(np.fromiter(X, object))
    if not isinstance(X, pd.DataFrame | np.ndarray) or X.ndim != 2 or not len(X):
        raise InputError(
            "sample takes a frame or a two-dimensional array, with at least one row. Of a sparse "
            "matrix, label any random rows."
        )
    rows = pd.DataFrame(X).iloc[rows_to_label(len(X), n, random_state)]
    blank = pd.Series(None, rows.index, object, label)
    return pd.concat([blank, rows.drop(columns=label, errors="ignore")], axis=1)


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
        Each row's subject, such as its patient or site.

    Returns
    -------
    Prediction
        On the index of `X`, if it has one.
    """
    model, rows = last_step(model, X)
    result: Prediction = model.predict_batch(rows, alpha, groups)
    has_index = isinstance(X, pd.DataFrame | pd.Series) and len(X) == len(result)
    return replace(result, index=X.index) if has_index else result
