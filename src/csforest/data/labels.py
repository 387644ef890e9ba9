"""What is said of each row beside its features: its class, and its group."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.data.kinds import Categories, column_of
from csforest.errors import InputError, suggestion
from csforest.forest.records import MAX_CLASSES
from csforest.runtime.arrays import Array, Indices, Mask
from csforest.runtime.text import counted

_MOST_FRACTIONAL_CLASSES = 20  # grades such as 0.5, 1.0, 1.5 are classes; more is a measurement


def _objects(values: Any) -> NDArray[np.object_]:
    return np.fromiter(values, object, len(values))


def _checked_objects(labels: NDArray[np.object_]) -> NDArray[np.object_]:
    try:
        set(labels)
    except TypeError as error:
        raise InputError(
            f"A label cannot be a list or another container that may change ({error}). Give each "
            "row one class: text, a number, or a tuple of those."
        ) from error
    return labels


def label_array(y: Any) -> Array:
    """Return `y` as a one-dimensional array, without changing the type of any label."""
    if type(y).__module__.startswith(("pyarrow", "polars")) and not hasattr(y, "columns"):
        values = y.to_pylist() if hasattr(y, "to_pylist") else y.to_list()
        y = values if None in values else y  # NumPy would turn integers to floats, or lose the gaps
    if isinstance(y, np.ma.MaskedArray) and y.ndim == 1 and np.ma.is_masked(y):
        y = y.tolist()
    if getattr(getattr(y, "dtype", None), "kind", "") == "T" and hasattr(y.dtype, "na_object"):
        y = y.tolist()
    if isinstance(y, list | tuple) and not any(isinstance(v, list | np.ndarray) for v in y):
        one_type = len(set(map(type, y))) == 1 and isinstance(
            y[0], int | float | np.number | np.bool_
        )
        return np.asarray(y) if one_type else _checked_objects(_objects(y))
    try:
        labels = np.asarray(y)
    except ValueError:  # lists of different lengths
        labels = _objects(y)
    if labels.ndim == 2 and labels.shape[1] == 1:
        from sklearn.exceptions import DataConversionWarning

        warnings.warn(
            "A column-vector y was passed when a 1d array was expected. Pass y.ravel().",
            DataConversionWarning,
            stacklevel=4,
        )
        labels = labels[:, 0]
    if labels.ndim != 1:
        raise InputError(f"y should be a 1d array, one label a row, not of shape {labels.shape}.")
    return _checked_objects(labels) if labels.dtype == object else labels


def is_blank(labels: Array) -> Mask:
    """Mark the labels that are missing, or only spaces."""
    is_empty = [isinstance(label, str) and not label.strip() for label in labels]
    return np.asarray(pd.isna(labels) | np.array(is_empty, bool))


def distinct_labels(labels: Array) -> tuple[Array, Indices]:
    """Return the distinct labels in order, and each row's position among them."""
    if labels.dtype != object:
        return np.unique(labels, return_inverse=True)
    distinct = list(dict.fromkeys(labels))
    try:
        distinct.sort()
    except TypeError:
        distinct.sort(key=lambda label: (type(label).__name__, str(label)))
    classes = _objects(distinct)
    return classes, positions_in(classes, labels)


def positions_in(classes: Array, labels: Array) -> Indices:
    """Return each label's position in `classes`, or -1."""
    position = {label: at for at, label in enumerate(classes.tolist())}
    return np.array([position.get(label, -1) for label in labels.tolist()], np.intp)


def _check_discrete(classes: Array, n_rows: int) -> None:
    floats = np.array([c for c in classes.tolist() if isinstance(c, float)])
    if np.isinf(floats).any():
        raise InputError("y contains infinity. Give every row the name or number of a class.")
    fractional = (floats % 1 != 0).any()
    many = len(classes) > min(_MOST_FRACTIONAL_CLASSES, n_rows / 2)
    if (fractional and many) or (n_rows >= 50 and len(classes) > 0.9 * n_rows):
        raise InputError(
            f"The label looks continuous, or like an identifier: {len(classes):,} distinct values "
            f"in {n_rows:,} rows. Choose the column that holds classes, or cut this one into bands."
        )
    if len(classes) > MAX_CLASSES:
        raise InputError(
            f"There are {len(classes):,} classes and the limit is {MAX_CLASSES:,}. Merge some."
        )


def read_labels(y: Any, n_rows: int) -> tuple[Array, Indices]:
    """Check training labels; return the classes and each row's position among them."""
    if y is None:
        raise InputError("Fitting requires y to be passed, but the target y is None.")
    labels = label_array(y)
    if len(labels) != n_rows:
        raise InputError(f"X has {n_rows:,} rows but y has {len(labels):,}. Give one label a row.")
    if (missing := pd.isna(labels)).any():
        raise InputError(
            f"There is a missing label (NaN or None) in {counted(missing.sum(), 'training row')}, "
            f"first at row position {missing.argmax()}. Label them, or move them to the batch."
        )
    classes, positions = distinct_labels(labels)
    _check_discrete(classes, n_rows)
    return classes, positions


def is_column_name(groups: Any) -> bool:
    """Say whether `groups` names a column, rather than holding a value for each row."""
    return isinstance(groups, str | int | np.integer)


def column_behind(X: Any, groups: Any) -> Hashable | None:
    """Return the name of the column of `X` that `groups` names, or is; or else None."""
    columns = X.columns.tolist() if isinstance(X, pd.DataFrame) else []
    if is_column_name(groups):
        if columns.count(groups) != 1:
            raise InputError(
                f"groups={groups!r} must name one column of a frame.{suggestion(groups, columns)} "
                "Or else give one subject for each row."
            )
        return groups  # type: ignore[no-any-return]
    name = getattr(groups, "name", None)
    if name is None or columns.count(name) != 1 or np.shape(groups) != (len(X),):
        return None
    own, given = (pd.factorize(np.asarray(values, object))[0] for values in (X[name], groups))
    return name if np.array_equal(own, given) else None


def read_groups(groups: Any, n_rows: int) -> Categories:
    """Check one group for each row. Names are compared as text, in which 1.0 is 1."""
    if isinstance(groups, list | tuple | range):
        groups = np.fromiter(groups, object, len(groups))
    if not isinstance(groups, pd.Series):
        groups = np.asarray(groups)
        groups = groups[:, 0] if groups.shape[1:] == (1,) else groups
    if groups.shape != (n_rows,):
        raise InputError(
            f"X has {n_rows:,} rows but groups has the shape {groups.shape}. Give each row's "
            "subject, such as its patient or site, or the name of a column."
        )
    column = Categories.conform(column_of(pd.Series(groups), "groups"), "groups")
    if (missing := column.missing).any():
        raise InputError(
            f"The subject (group) is missing in {missing.sum():,} of {n_rows:,} rows, first at row "
            f"position {missing.argmax()}. Fill it in; a row that stands alone needs a name of its "
            "own."
        )
    return column
