"""The way back from a drifted batch: choose rows to label, and take them in once they are."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from csforest.errors import InputError, Notice, suggestion, warn
from csforest.features.annotated import is_anndata
from csforest.features.labels import label_array, positions_in
from csforest.features.table import as_pandas
from csforest.insight.findings import Finding
from csforest.methods.parameters import RandomState, check_count, seed_from
from csforest.runtime.text import counted, percent

DEFAULT_SIZE = 150
_MOST_NAMED = 8


def rows_to_label(n_rows: int, n: int, random_state: RandomState) -> NDArray[np.intp]:
    """Return `n` positions in a random order, so that the first few are a random sample too."""
    if check_count("n", n) > n_rows:
        warn(f"The batch has only {counted(n_rows, 'row')}, so all are taken.", Notice)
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
    X = X.obs if is_anndata(X) else as_pandas(X)
    if not isinstance(X, pd.DataFrame | np.ndarray) or X.ndim != 2 or not len(X):
        raise InputError(
            "sample takes a frame or a two-dimensional array, with at least one row. Of a sparse "
            "matrix, label any random rows."
        )
    rows = pd.DataFrame(X).iloc[rows_to_label(len(X), n, random_state)]
    blank = pd.Series(None, rows.index, object, label)
    return pd.concat([blank, rows.drop(columns=label, errors="ignore")], axis=1)


class Recent(NamedTuple):
    """What the labels of some recent rows come to."""

    rows: NDArray[np.intp]  # those of a known class
    labels: NDArray[np.intp]  # their positions among the classes
    findings: tuple[Finding, ...]


def _on_blanks(blank: NDArray[np.bool_]) -> Finding:
    text = f"Left out, for want of a label: {blank.sum():,} of {counted(len(blank), 'recent row')}."
    why = "calibration then sees only the easy ones, and the sets come out too small"
    if blank[blank.argmax() :].all():
        harmless = "Stopping early is harmless, as the order is random."
        return Finding("unlabelled", "note", f"{text} {harmless} Skipping hard rows is not: {why}.")
    return Finding(
        "unlabelled",
        "warning",
        f"{text} If they were skipped for being hard, the promise is broken: {why}.",
        "Label every row from the top, and stop where you like. Give a row that is of no known "
        'class any other label, such as "new".',
    )


def _on_new_classes(new: NDArray[Any], n_labelled: int, classes: NDArray[Any]) -> Finding:
    sizes = pd.Series(new, dtype=object).value_counts()
    named = ", ".join(f"{str(name)!r} ({n:,})" for name, n in sizes.iloc[:_MOST_NAMED].items())
    more = f" and {len(sizes) - _MOST_NAMED:,} more" * (len(sizes) > _MOST_NAMED)
    return Finding(
        "new_classes",
        "note",
        f"Confirmed new classes, which training lacks: {named}{more}. That is {len(new):,} of "
        f"{counted(n_labelled, 'labelled recent row')} ({percent(len(new) / n_labelled)}). Such "
        "rows do not calibrate.",
        "To have a class recognised, add rows of it to training.",
    )


def read_recent(y: ArrayLike, n_rows: int, classes: NDArray[Any]) -> Recent:
    """Sort rows into those without a label, those of a new class, and those that calibrate."""
    given = label_array(y)
    if len(given) != n_rows:
        raise InputError(f"X has {n_rows:,} rows but y has {len(given):,}. Give one label a row.")
    blank = pd.isna(given) | [isinstance(label, str) and not label.strip() for label in given]
    if blank.all():
        raise InputError("No recent row has a label. Fill in the label column, from the top.")
    labels = np.full(n_rows, -1)
    labels[~blank] = positions_in(classes, given[~blank])
    new = given[~blank & (labels < 0)]
    if (labels < 0).all():
        first = new.tolist()[0]
        raise InputError(
            f"No recent row is of a training class: the first label is {first!r}, and the first "
            f"class {classes.tolist()[0]!r}.{suggestion(first, classes)} Spell them alike."
        )
    findings = [_on_blanks(blank)] if blank.any() else []
    findings += [_on_new_classes(new, int((~blank).sum()), classes)] if len(new) else []
    return Recent(np.flatnonzero(labels >= 0), labels[labels >= 0], tuple(findings))
