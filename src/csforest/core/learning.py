"""Add rows that were labelled after fitting: random ones calibrate, and picked ones only train."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from csforest.core.classes import derived
from csforest.core.inputs import matched_to
from csforest.data.annotated import is_anndata
from csforest.data.labelled import PICKED, RANDOM, Labelled
from csforest.data.labels import is_blank, label_array, positions_in
from csforest.data.table import Table
from csforest.data.training import Training
from csforest.errors import InputError, suggestion
from csforest.runtime.arrays import Array, Mask


class _Rows(NamedTuple):
    """Some rows with the training columns, and their labels."""

    table: Table
    names: Array
    blank: Mask  # those without one


def _read(training: Training, X: Any, y: Any, groups: Any) -> _Rows:
    if not training.schema.named and isinstance(X, pd.DataFrame) and isinstance(y, pd.Series):
        # A sheet from `sample` has the labels beside an array's columns.
        X = X.drop(columns=[y.name] if isinstance(y.name, str) else [], errors="ignore")
    table = training.schema.read(X, "CSForest", groups)
    y = training.schema.as_rows(X)[y] if is_anndata(X) and isinstance(y, str) else y
    if (table.groups is None) != (training.table.groups is None):
        raise InputError(
            "The training rows and the recent rows must both have subjects, or neither."
        )
    if len(given := label_array(y)) != len(table):
        raise InputError(
            f"X has {len(table):,} rows but y has {len(given):,}. Give one label a row."
        )
    return _Rows(table, given, is_blank(given))


def _added(training: Training, rows: _Rows, how: int) -> Labelled:
    if not len(filled := np.flatnonzero(~rows.blank)):
        return training.labelled
    return training.labelled.added(rows.table.take(filled), rows.names[filled], how)


def with_random(training: Training, X: Any, y: Any, groups: Any = None) -> Training:
    """Add random rows of a batch, which train. `with_recent` lets them calibrate too."""
    training = matched_to(training, X)
    return derived(training, _added(training, _read(training, X, y, groups), RANDOM))


def with_recent(training: Training, X: Any, y: Any, groups: Any = None) -> Training:
    """Add random rows from the batch's own period, and let them alone calibrate."""
    training = matched_to(training, X)
    rows = _read(training, X, y, groups)
    _check_recent(rows.names[~rows.blank], training.classes)
    labelled = _added(training, rows, RANDOM)
    labelled = replace(labelled, calibrating=int(labelled.batch[-1]), blank=rows.blank)
    return derived(training, labelled)


def _check_recent(names: Array, classes: Array) -> None:
    if not len(names):
        raise InputError("No recent row has a label. Fill in the label column, from the top.")
    if (positions_in(classes, names) < 0).all():
        first = names.tolist()[0]
        raise InputError(
            f"No recent row is of a training class: the first label is {first!r}, and the first "
            f"class {classes.tolist()[0]!r}.{suggestion(first, classes)} Spell them alike."
        )


def with_picked(training: Training, X: Any, y: Any, groups: Any = None) -> Training:
    """Add rows that the user chose, and any new classes among them. They never calibrate."""
    if getattr(y, "__len__", None) and not len(y):
        return training
    training = matched_to(training, X)
    return derived(training, _added(training, _read(training, X, y, groups), PICKED))
