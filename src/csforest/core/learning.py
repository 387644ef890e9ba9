"""Add rows that were labelled after fitting: random ones calibrate, and picked ones only train."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from csforest.core.inputs import matched_to, with_table
from csforest.data.annotated import is_anndata
from csforest.data.keys import RowHasher, given_once, joined, rounded_twins
from csforest.data.labels import distinct_labels, label_array, positions_in
from csforest.data.table import Table
from csforest.data.training import Training
from csforest.diagnostics.columns import FEATURES
from csforest.diagnostics.count import FEWEST_IN_A_GROUP
from csforest.diagnostics.recent import LEARNED, on_recent_labels
from csforest.errors import InputError, listing, suggestion
from csforest.findings import Finding
from csforest.runtime.arrays import Array, Mask

_OUTLAST = LEARNED.name, FEATURES.name  # findings that further recent rows leave true


def _read(training: Training, X: Any, y: Any, groups: Any) -> tuple[Table, Array, Mask]:
    """Return some rows with the training columns, their labels, and which of those are blank."""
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
    blank = pd.isna(given) | [isinstance(label, str) and not label.strip() for label in given]
    return table, given, blank


def with_recent(training: Training, X: Any, y: Any, groups: Any = None) -> Training:
    """Add labelled rows from the batch's own period, and let them alone calibrate."""
    training, classes = matched_to(training, X), training.classes
    recent, given, blank = _read(training, X, y, groups)
    if blank.all():
        raise InputError("No recent row has a label. Fill in the label column, from the top.")
    labels = np.full(len(recent), -1)
    labels[~blank] = positions_in(classes, given[~blank])
    if (labels < 0).all():
        first = given[~blank].tolist()[0]
        raise InputError(
            f"No recent row is of a training class: the first label is {first!r}, and the first "
            f"class {classes.tolist()[0]!r}.{suggestion(first, classes)} Spell them alike."
        )
    on_learning = (finding for finding in training.findings if finding.kind in _OUTLAST)
    findings = (*on_learning, *on_recent_labels(given, blank, labels))
    rows = np.flatnonzero(labels >= 0)
    table, labels = (
        joined(training.table, recent.take(rows)),
        np.append(training.labels, labels[rows]),
    )
    marked = np.arange(len(labels)) >= len(training.labels)
    earlier = np.pad(training.marked & bool(training.n_recent), (0, len(rows)))
    picked = None if training.picked is None else np.pad(training.picked, (0, len(rows)))
    both = replace(training, table=table, labels=labels, marked=marked, picked=picked)
    both = both.take(given_once(table, labels, marked, earlier))
    return with_table(both, both.table, findings=findings)


def _on_names(rare: pd.Series, fresh: list[Any], classes: Array) -> list[Finding]:
    found = []
    if len(rare):
        text = (
            f"Not learned, for having fewer than {FEWEST_IN_A_GROUP} rows: {listing(rare.index)}."
            f"{suggestion(rare.index[0], [*classes, *fresh])} Such rows stay new."
        )
        found.append(LEARNED("note", text, "Name more rows of such a class."))
    if fresh:
        found.append(LEARNED("note", f"Learned as new classes: {listing(fresh)}."))
    return found


def _without_repeats(training: Training, n_old: int) -> Training:
    """Drop the added rows that the model has already, and picked rows that have a new name."""
    table, old, new = training.table, np.arange(n_old), np.arange(n_old, len(training.labels))
    keys, twins = RowHasher.fit(table).keys(table), rounded_twins(table.take(new), table.take(old))
    keys[new[twins >= 0]] = keys[twins[twins >= 0]]
    pairs = pd.MultiIndex.from_arrays([keys, training.labels])
    is_renamed = (
        training.is_picked[old] & np.isin(keys[old], keys[new]) & ~pairs[old].isin(pairs[new])
    )
    return training.take(np.append(old[~is_renamed], new[~pairs[new].isin(pairs[old])]))


def _numbered(training: Training, names: Array, first_classes: Array) -> Training:
    """Give the rows the classes `names`. Those that are not among `first_classes` are learned."""
    classes, labels = distinct_labels(names)
    if (
        len({type(label) for label in [*classes, *first_classes.tolist()]}) == 1
        and first_classes.dtype != object
    ):
        classes = np.array(classes.tolist())
    learned = positions_in(first_classes, classes) < 0
    return replace(
        training, classes=classes, labels=labels, learned=learned if learned.any() else None
    )


def _names(classes: Array) -> Array:
    return np.fromiter(classes.tolist(), object, len(classes))


def with_picked(training: Training, X: Any, y: Any, groups: Any = None) -> Training:
    """Add rows that the user chose, and any new classes among them. They never calibrate."""
    if getattr(y, "__len__", None) and not len(y):
        return training
    training = matched_to(training, X)
    table, given, blank = _read(training, X, y, groups)
    given, known = _names(given), training.classes
    sizes = pd.Series(
        given[~blank][positions_in(known, given[~blank]) < 0], dtype=object
    ).value_counts()
    rare = sizes[sizes < FEWEST_IN_A_GROUP]
    rows = np.flatnonzero(~blank & (positions_in(_names(rare.index), given) < 0))
    findings = (*training.findings, *_on_names(rare, sizes.drop(rare.index).index.tolist(), known))
    training = replace(training, findings=tuple(dict.fromkeys(findings)))
    if not len(rows):
        return training
    first = known if training.learned is None else known[~training.learned]
    both = replace(
        training,
        table=joined(training.table, table.take(rows)),
        marked=np.pad(training.marked, (0, len(rows))),
        picked=np.append(training.is_picked, np.ones(len(rows), bool)),
    )
    both = _numbered(both, np.append(_names(known)[training.labels], given[rows]), first)
    both = _without_repeats(both, len(training.labels))
    both = _numbered(
        both, _names(both.classes)[both.labels], first
    )  # a class may have been renamed
    return with_table(both, both.table)
