"""From what users give to the labelled rows and the batch that the method takes."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from csforest.core.partitions import Partitions, as_partitions
from csforest.data.annotated import Annotated, in_common, is_anndata
from csforest.data.keys import given_once, joined
from csforest.data.labels import label_array, positions_in, read_labels
from csforest.data.table import Table, read_table, split_off_groups
from csforest.data.training import Schema, Training
from csforest.data.vectors import Vectorizer, encodable, suited_to, with_free_text
from csforest.diagnostics.columns import FEATURES
from csforest.diagnostics.recent import on_recent_labels
from csforest.embedding.encoders import embedder_of
from csforest.embedding.pictures import is_image
from csforest.errors import InputError, suggestion
from csforest.findings import Finding
from csforest.prediction import Prediction
from csforest.runtime.arrays import Array, Indices, sample_rows
from csforest.runtime.parameters import RandomState, check_mask, seed_from

_ROWS_FOR_NGRAMS = 30_000


def read_training(
    X: Any,
    y: Any,
    random_state: RandomState,
    groups: Any = None,
    calibrate_on: Any = None,
    matrix: str = "X",
    encoder: Any = None,
    free_text: Any = "auto",
) -> Training:
    """Check and keep the labelled rows. For AnnData, `y` and the like may name columns of `obs`."""
    if is_anndata(X):
        X = Annotated.of(X, matrix)
        y, calibrate_on = (
            X[given] if isinstance(given, str) else given for given in (y, calibrate_on)
        )
    elif matrix != "X":
        raise InputError("layer and use_rep choose a matrix of an AnnData object. Drop them.")
    X, groups, group_column = split_off_groups(X, groups)
    table = read_table(X, groups)
    classes, labels = read_labels(y, len(table))
    is_auto, embedder = isinstance(free_text, str) and free_text == "auto", embedder_of(encoder)
    table = suited_to(table if is_auto else with_free_text(table, free_text), embedder)
    schema, seed = Schema.of(table, group_column, matrix), seed_from(random_state)
    marked = check_mask("calibrate_on", calibrate_on, len(labels))
    training = Training(table, labels, marked, classes, schema, seed, embedder=embedder)
    return training.take(given_once(table, labels, marked, earlier=np.zeros_like(marked)))


def _with_table(training: Training, table: Table, **changes: Any) -> Training:
    schema = Schema.of(table, training.schema.group_column, training.schema.matrix)
    return replace(training, table=table, schema=schema, **changes)


def with_encoder(training: Training, encoder: Any, free_text: Any) -> Training:
    """Follow a change of these two parameters."""
    embedder, table = embedder_of(encoder), with_free_text(training.table.as_given(), free_text)
    return _with_table(training, suited_to(table, embedder), embedder=embedder)


def with_vectorizer(training: Training, seen: Sequence[Table]) -> Training:
    """Encode the texts and images of the training rows, and of any rows that its schema reads."""
    vectorizer = Vectorizer.fit(training.table, training.embedder, seen)
    if vectorizer is None:
        return training
    schema = replace(training.schema, vectorizer=vectorizer)
    return replace(training, table=vectorizer(training.table), schema=schema)


def with_vectors(
    training: Training, batch: Table | Partitions, freezing: bool = False
) -> tuple[Training, Table | Partitions]:
    """Encode the texts and images of both files, unless that is done.

    N-grams are fitted on rows of both files, each with the same chance. A frozen model's later rows
    cannot be among them, so neither are its calibration rows.
    """
    if not encodable(training.table):
        return training, batch
    if not training.schema.vectorizer:
        rng, n_train = np.random.default_rng([training.seed, 3]), len(training.labels)
        own = np.flatnonzero(~training.marked) if freezing else np.arange(n_train)
        rows = sample_rows(len(own) + len(batch), _ROWS_FOR_NGRAMS, rng)
        own, new = own[rows[rows < len(own)]], rows[rows >= len(own)] - len(own)
        seen = [training.table.take(own), *([batch.take(new)] if len(new) else [])]
        training = with_vectorizer(training, seen)
    if isinstance(batch, Partitions):
        return training, replace(batch, schema=training.schema)
    vectorizer = training.schema.vectorizer
    return training, vectorizer(batch) if vectorizer and not batch.n_encoded else batch


def matched_to(training: Training, X: Any) -> Training:
    """For cells, keep only the genes that `X` has too, and say how many they are."""
    if not is_anndata(X) or not training.schema.named:
        return training
    own, names = training.table.names, training.schema.as_rows(X).names
    shared, overlap = in_common(own, names, "training", "the batch")
    if len(shared) == len(own) == len(names):
        return training
    training = replace(training, findings=(FEATURES("note", overlap), *training.findings))
    return (
        _with_table(training, training.table.select(shared)) if len(shared) < len(own) else training
    )


def _recent_labels(y: Any, n_rows: int, classes: Array) -> tuple[Indices, tuple[Finding, ...]]:
    """Return each row's class, or -1 if it has no label or a new one; and what to say of those."""
    given = label_array(y)
    if len(given) != n_rows:
        raise InputError(f"X has {n_rows:,} rows but y has {len(given):,}. Give one label a row.")
    blank = pd.isna(given) | [isinstance(label, str) and not label.strip() for label in given]
    if blank.all():
        raise InputError("No recent row has a label. Fill in the label column, from the top.")
    labels = np.full(n_rows, -1)
    labels[~blank] = positions_in(classes, given[~blank])
    if (labels < 0).all():
        first = given[~blank].tolist()[0]
        raise InputError(
            f"No recent row is of a training class: the first label is {first!r}, and the first "
            f"class {classes.tolist()[0]!r}.{suggestion(first, classes)} Spell them alike."
        )
    return labels, tuple(on_recent_labels(given, blank, labels))


def with_recent(training: Training, X: Any, y: Any, groups: Any = None) -> Training:
    """Add labelled rows from the batch's own period, and let them alone calibrate."""
    training = matched_to(training, X)
    if not training.schema.named and isinstance(X, pd.DataFrame) and isinstance(y, pd.Series):
        # A sheet from `sample` has the labels beside an array's columns.
        X = X.drop(columns=[y.name] if isinstance(y.name, str) else [], errors="ignore")
    recent = training.schema.read(X, "CSForest", groups)
    y = training.schema.as_rows(X)[y] if is_anndata(X) and isinstance(y, str) else y
    if (recent.groups is None) != (training.table.groups is None):
        raise InputError("The training rows and the recent rows must both have groups, or neither.")
    labels, findings = _recent_labels(y, len(recent), training.classes)
    rows = np.flatnonzero(labels >= 0)
    table, labels = (
        joined(training.table, recent.take(rows)),
        np.append(training.labels, labels[rows]),
    )
    marked = np.arange(len(labels)) >= len(training.labels)
    earlier = np.pad(training.marked & bool(training.n_recent), (0, len(rows)))
    kept = given_once(table, labels, marked, earlier)
    return _with_table(
        training, table.take(kept), labels=labels[kept], marked=marked[kept], findings=findings
    )


def read_batch(schema: Schema, X: Any, owner: str, groups: Any = None) -> Table | Partitions:
    """Read rows with the training columns. A Dask frame or a Parquet folder stays where it is."""
    if isinstance(X, Table):
        return X
    is_item = isinstance(X, str | os.PathLike) and list(schema.kinds) in (["text"], ["image"])
    if is_item and (is_image(X) or not os.path.exists(X)):  # noqa: PTH110
        raise InputError(
            f"{str(X)[:60]!r} is no Parquet file. To score one text or image, put it in a list."
        )
    return as_partitions(X, schema, groups) or schema.read(X, owner, groups)


def require_prediction(result: object) -> None:
    """Refuse anything but what `predict_batch` returns."""
    if not isinstance(result, Prediction):
        raise InputError(f"Expected a Prediction, not {type(result).__name__}. Use predict_batch.")


def batch_rows(X: Any, result: Prediction, training: Training | None = None) -> Table | Partitions:
    """Return the rows behind a result, with the columns of `training` if it is given."""
    require_prediction(result)
    if isinstance(X, Table):
        rows: Table | Partitions = X
    elif training:
        rows = read_batch(training.schema, X, str(result.settings.get("method")))
    else:
        rows = X if isinstance(X, Partitions) and X.schema else read_table(X)
    if len(rows) != len(result):
        raise InputError(
            f"X has {len(rows):,} rows but the result has {len(result):,}. Give its batch."
        )
    if isinstance(rows, Partitions) and not isinstance(X, Partitions):  # the user's own frame
        rows.check_order(result.index)
    elif isinstance(rows, Table):
        result._check_order(rows.index)
    return rows


def both_files(
    X: Any, result: Prediction, training: Training
) -> tuple[Training, Table | Partitions]:
    """Return the training rows and the rows behind a result, with any vectors."""
    return with_vectors(training, batch_rows(X, result, training))
