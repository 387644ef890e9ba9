"""Error rates of prediction sets, as the paper defines them.

Each function takes the true labels and a `Prediction`, or a boolean array of sets with the
`classes` of its columns. An *inlier* is a row of a known class and an *outlier* is any other.
Rows whose true label is missing are left out. A rate over no rows is NaN.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from csforest.conformal.pools import DEFAULT_ALPHA, check_level
from csforest.data.labels import distinct_labels, label_array, positions_in
from csforest.data.subgroups import NO_VALUE
from csforest.diagnostics.columns import on_true_labels
from csforest.errors import InputError
from csforest.findings import announce, warn
from csforest.prediction import Prediction
from csforest.runtime.arrays import Array
from csforest.runtime.pipelines import last_step

__all__ = ["Rates", "evaluate", "per_class", "per_subgroup", "set_size_scorer"]

HEADINGS = {
    "type_i": "type I",
    "type_ii": "type II",
    "type_ii_inlier": "type II known",
    "type_ii_outlier": "type II new",
    "mean_size": "set size",
    "empty": "empty",
}


class Rates(NamedTuple):
    """How good the sets of a batch are.

    Attributes
    ----------
    type_i : float
        The share of rows of known classes whose set lacks their class. It should be about alpha.
    type_ii : float
        The share of all rows whose set holds a class that is not theirs.
    type_ii_inlier : float
        The same among rows of known classes.
    type_ii_outlier : float
        The same among rows of new classes: the share that was not flagged.
    mean_size : float
        The mean number of classes in a set.
    single, multiple, empty : float
        The shares of sets with one class, several and none.
    """

    type_i: float
    type_ii: float
    type_ii_inlier: float
    type_ii_outlier: float
    mean_size: float
    single: float
    multiple: float
    empty: float


def _outcomes(
    y_true: ArrayLike, sets: Prediction | ArrayLike, classes: ArrayLike | None
) -> tuple[Array, pd.DataFrame]:
    """Return the labelled rows' labels, and what happened to each such row."""
    if isinstance(sets, Prediction):
        if isinstance(y_true, pd.Series) and sets._is_reordered(y_true.index):
            warn(
                "The true labels are taken by position, but their index has the result's rows in "
                "another order. Pass y_true.loc[result.index]."
            )
        return _outcomes(y_true, sets.sets, sets.classes)
    if classes is None:
        raise InputError("With an array of sets, also pass classes: the label of each column.")
    labels, known, mask = label_array(y_true), label_array(classes), np.asarray(sets)
    if mask.dtype != bool or mask.shape != (len(labels), len(known)):
        raise InputError(
            f"Expected boolean sets for {len(labels):,} labels and {len(known):,} classes, but "
            f"got {mask.dtype} of shape {mask.shape}. Give one true label for each row."
        )
    labelled = ~pd.isna(labels)
    labels, mask = labels[labelled], mask[labelled]
    own = positions_in(known, labels)
    announce(on_true_labels(labels[own < 0], known, bool((own >= 0).any())))
    inlier, size = own >= 0, mask.sum(axis=1)
    covered = inlier & mask[np.arange(len(mask)), own]
    wrong = size > covered
    outcomes = {
        "type_i": np.where(inlier, ~covered, np.nan),
        "type_ii": wrong,
        "type_ii_inlier": np.where(inlier, wrong, np.nan),
        "type_ii_outlier": np.where(inlier, np.nan, wrong),
        "mean_size": size,
        "single": size == 1,
        "multiple": size > 1,
        "empty": size == 0,
        "known": inlier,
        "only_right": covered & ~wrong,
        "right_and_more": covered & wrong,
    }
    return labels, pd.DataFrame(outcomes, dtype=float)


def evaluate(
    y_true: ArrayLike, sets: Prediction | ArrayLike, classes: ArrayLike | None = None
) -> Rates:
    """Return the rates over the whole batch.

    Parameters
    ----------
    y_true : array-like of shape (n_rows,)
        Rows whose label is missing are left out.
    sets : Prediction, or bool array of shape (n_rows, n_classes)
    classes : array-like of shape (n_classes,), optional
        The label of each column, if `sets` is an array.

    Returns
    -------
    Rates

    Examples
    --------
    >>> sets = [[True, False], [True, True], [False, False]]
    >>> rates = evaluate(["a", "b", "new"], sets, ["a", "b"])
    >>> rates.type_i, rates.type_ii_inlier, rates.type_ii_outlier
    (0.0, 0.5, 0.0)
    """
    means = _outcomes(y_true, sets, classes)[1].mean()
    return Rates(*(float(means[name]) for name in Rates._fields))


def per_class(
    y_true: ArrayLike, sets: Prediction | ArrayLike, classes: ArrayLike | None = None
) -> pd.DataFrame:
    """Return one row for each true label, known classes first.

    The columns are `rows`, the fields of `Rates`, `known`, and the shares of rows whose set is
    their class alone (`only_right`) or their class and others (`right_and_more`).

    Parameters
    ----------
    y_true : array-like of shape (n_rows,)
        Rows whose label is missing are left out.
    sets : Prediction, or bool array of shape (n_rows, n_classes)
    classes : array-like of shape (n_classes,), optional
        The label of each column, if `sets` is an array.

    Returns
    -------
    pandas.DataFrame
    """
    return _by_class(*_outcomes(y_true, sets, classes))


def _by_class(labels: Array, outcomes: pd.DataFrame) -> pd.DataFrame:
    names, positions = distinct_labels(labels)
    table = outcomes.groupby(positions).mean().astype({"known": bool})
    table.insert(0, "rows", np.bincount(positions))
    table.index = pd.Index(names, name="class", tupleize_cols=False)
    return table.sort_values("known", ascending=False, kind="stable")


def per_subgroup(
    y_true: ArrayLike, result: Prediction, subgroups: ArrayLike | None = None
) -> pd.DataFrame:
    """Return the table of `per_class` for each subgroup. Coverage there is 1 - `type_i`.

    Parameters
    ----------
    y_true : array-like of shape (n_rows,)
        Rows whose label is missing are left out.
    result : Prediction
    subgroups : array-like of shape (n_rows,), optional
        Each row's subgroup. By default, those that `within` gave the result.

    Returns
    -------
    pandas.DataFrame
        Its index has the subgroup and the class.
    """
    given = result.subgroups if subgroups is None else label_array(subgroups)
    if given is None or len(given) != len(result):
        raise InputError(
            f"Give the subgroup of each of the {len(result):,} rows, or fit with within=COLUMN."
        )
    labels, outcomes = _outcomes(y_true, result, None)
    given = given[~pd.isna(label_array(y_true))]
    names, positions = distinct_labels(np.where(pd.isna(given), NO_VALUE, given.astype(object)))
    tables = {
        name: _by_class(labels[positions == at], outcomes[positions == at])
        for at, name in enumerate(names)
    }
    return pd.concat(tables, names=["subgroup"]) if tables else _by_class(labels, outcomes)


def _minus_set_size(model: Any, X: Any, y: Any = None, *, alpha: float) -> float:
    model, rows = last_step(model, X)
    return -float(np.maximum(model.predict_set(rows, alpha).sum(axis=1), 1).mean())


def set_size_scorer(alpha: float = DEFAULT_ALPHA) -> Callable[..., float]:
    """Return a `scoring` for a search or a cross-validation, by which smaller sets are better.

    The score is minus the mean number of classes in a set. An empty set counts as one class, so
    that flagging known rows earns nothing. To choose among many settings makes the winner's
    coverage a little optimistic, unless other rows calibrate it afterwards.

    Parameters
    ----------
    alpha : float
        The level of the sets.

    Returns
    -------
    function
        It takes a fitted estimator or pipeline, `X` and `y`.
    """
    return partial(_minus_set_size, alpha=check_level(alpha))
