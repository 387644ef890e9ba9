"""Derive from the table of labelled rows which names are classes, and which rows calibrate.

Nothing here depends on the order in which rows were added.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from csforest.data.keys import RowHasher
from csforest.data.labelled import GIVEN, PICKED, RANDOM, Labelled
from csforest.data.labels import distinct_labels, positions_in
from csforest.data.training import Training
from csforest.diagnostics.columns import FEATURES
from csforest.diagnostics.count import FEWEST_IN_A_GROUP
from csforest.diagnostics.near_names import on_near_names
from csforest.diagnostics.recent import LEARNED, on_blanks, on_new_classes
from csforest.errors import InputError, listing, suggestion
from csforest.findings import Finding
from csforest.runtime.arrays import Array, Indices, Mask


def _n_picked(labelled: Labelled) -> Indices:
    """Count the rows that were picked for each name. In a workspace, all count but junk."""
    is_counted = labelled.how == PICKED
    if labelled.believed is not None:
        is_counted = ~pd.isna(labelled.names)[labelled.labels]
    return np.bincount(labelled.labels[is_counted], minlength=len(labelled.names))


def _is_class(labelled: Labelled) -> Mask:
    """Mark the names from `fit` that still have rows, and those with enough picked rows."""
    sizes = np.bincount(labelled.labels, minlength=len(labelled.names))
    is_given = np.arange(len(sizes)) < len(labelled.given_names)
    return np.where(is_given, sizes > 0, _n_picked(labelled) >= FEWEST_IN_A_GROUP)


def _classes(labelled: Labelled, is_class: Mask) -> Array:
    """Return the classes in order, with the type of array that `fit` had if they all suit it."""
    given = labelled.given_names
    if not is_class[len(given) :].any():
        return given[is_class[: len(given)]]
    classes = distinct_labels(labelled.names[is_class])[0]
    types = {type(label) for label in [*classes, *given.tolist()]}
    return np.array(classes.tolist()) if len(types) == 1 and given.dtype != object else classes


def _each_row_once(labelled: Labelled) -> Indices:
    """Return the entries to use: the given and recent ones as they came, then others by value.

    A row that was chosen in several ways counts as the first of: recent, given, random, picked.
    Just one of its equal entries gives way, as more are likely to be equal by chance.
    """
    how = labelled.how
    if (how == GIVEN).all():
        return np.arange(len(how))
    keys = RowHasher.fit(labelled.table).keys(labelled.table)
    place = np.select([labelled.is_recent, how == GIVEN, how == RANDOM], [0, 1, 2], 3)
    entries = pd.DataFrame({"key": keys, "label": labelled.labels, "place": place})
    first_place = entries.groupby(["key", "label"])["place"].transform("min").to_numpy()
    gives_way = (place > first_place) & ~entries.duplicated(keep="last").to_numpy()
    order = np.lexsort((np.where(place > 1, keys, 0), place, how != GIVEN))
    return order[~gives_way[order]]


def _on_labels(labelled: Labelled, is_class: Mask) -> Iterator[Finding]:
    """Say which names became classes, and which rows were left out."""
    names = labelled.names
    if len(rare := distinct_labels(names[~is_class & (_n_picked(labelled) > 0)])[0]):
        text = (
            f"Not learned, for having fewer than {FEWEST_IN_A_GROUP} rows: {listing(rare)}."
            f"{suggestion(rare[0], names[is_class])} Such rows stay new."
        )
        yield LEARNED("note", text, "Name more rows of such a class.")
    if labelled.believed is not None:  # a workspace lists its classes itself
        return
    later = slice(len(labelled.given_names), None)
    if len(learned := distinct_labels(names[later][is_class[later]])[0]):
        yield LEARNED("note", f"Learned as new classes: {listing(learned)}.")
        remedy = "If so, correct those labels."
        yield from on_near_names(learned.tolist(), labelled.given_names.tolist(), remedy)
    if labelled.blank is not None and labelled.blank.any():
        yield on_blanks(labelled.blank)
    recent = labelled.labels[labelled.is_recent]
    if len(new := names[recent[~is_class[recent]]]):
        yield on_new_classes(new, len(recent))


def derived(training: Training, labelled: Labelled) -> Training:
    """Return the training rows that follow from `labelled`. Of `training`, the settings stay."""
    is_class = _is_class(labelled)
    classes = _classes(labelled, is_class)
    rows = _each_row_once(labelled)
    rows = rows[is_class[labelled.labels[rows]]]
    marked = (labelled.is_recent if labelled.believed is None else labelled.believed)[rows]
    if not marked.any():
        marked = labelled.how[rows] == GIVEN
    if not marked.any():
        raise InputError(
            "These labels replace those of all the training rows, and leave none of them in a "
            f"class. A new name needs {FEWEST_IN_A_GROUP} rows. To start afresh, fit again."
        )
    learned = positions_in(labelled.given_names, classes) < 0
    table = labelled.table.take(rows)
    on_columns = (finding for finding in training.findings if finding.kind == FEATURES.name)
    return replace(
        training,
        labelled=labelled,
        rows=rows,
        table=table,
        labels=positions_in(classes, labelled.names)[labelled.labels[rows]],
        marked=marked,
        classes=classes,
        schema=training.schema.for_table(table),
        findings=(*on_columns, *_on_labels(labelled, is_class)),
        learned=learned if learned.any() and not learned.all() else None,
        is_as_released=False,
    )
