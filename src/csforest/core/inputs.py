"""From what users give to the labelled rows and the batch that the method takes."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from csforest.core.classes import derived
from csforest.core.partitions import Partitions, as_partitions
from csforest.data.annotated import Annotated, is_anndata
from csforest.data.forms import Form
from csforest.data.labelled import Labelled
from csforest.data.labels import read_labels
from csforest.data.names import in_common
from csforest.data.schema import Schema
from csforest.data.subgroups import read_subgroups, subgroup_columns
from csforest.data.table import Table, as_pandas, read_table, split_off_groups
from csforest.data.training import Training
from csforest.data.vectors import Vectorizer, encodable, suited_to, with_free_text
from csforest.diagnostics.columns import FEATURES
from csforest.embedding.encoders import embedder_of
from csforest.embedding.pictures import is_image
from csforest.errors import InputError
from csforest.findings import Finding
from csforest.prediction import Prediction
from csforest.runtime.arrays import sample_rows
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
    within: Any = None,
) -> Training:
    """Check and keep the labelled rows. For AnnData, `y` and the like may name columns of `obs`."""
    if is_anndata(X):
        X = Annotated.of(X, matrix)
        y, calibrate_on = (
            X[given] if isinstance(given, str) else given for given in (y, calibrate_on)
        )
    elif matrix != "X":
        raise InputError("layer and use_rep choose a matrix of an AnnData object. Drop them.")
    X = as_pandas(X)
    within = subgroup_columns(X, within)
    X, groups, group_column = split_off_groups(X, groups)
    if group_column in within:
        raise InputError(
            f"Column {group_column!r} cannot be both the subject and the subgroup. Keep --within "
            "for a promise within each of these values, or --subject (groups=) for one about a "
            "new value."
        )
    subgroups = read_subgroups(X, within)
    if within and isinstance(X, pd.DataFrame):
        X = X.drop(columns=list(within))
    table = replace(read_table(X, groups), subgroups=subgroups)
    classes, labels = read_labels(y, len(table))
    embedder = embedder_of(encoder)
    is_auto = isinstance(free_text, str) and free_text == "auto"
    table = suited_to(table if is_auto else with_free_text(table, free_text), embedder)
    marked = check_mask("calibrate_on", calibrate_on, len(labels))
    labelled = Labelled.of(table, labels, classes, recent=marked & ~marked.all())
    schema = replace(Schema.of(table, group_column, matrix), form=Form.of(X, table), within=within)
    notes: tuple[Finding, ...] = ()
    if isinstance(X, Annotated):
        schema = replace(schema, aliases=X.aliases)
        notes = tuple(FEATURES("note", note) for note in X.notes)
    rows = np.arange(len(labels))
    seed = seed_from(random_state)
    training = Training(
        labelled, rows, table, labels, marked, classes, schema, seed, notes, embedder
    )
    return training if marked.all() else derived(training, labelled)


def _with_columns(training: Training, table: Table) -> Training:
    """Put other columns in the place of those of all labelled rows."""
    own = table.take(training.rows)
    labelled = replace(training.labelled, table=table)
    return replace(training, labelled=labelled, table=own, schema=training.schema.for_table(own))


def with_encoder(training: Training, encoder: Any, free_text: Any) -> Training:
    """Follow a change of these two parameters."""
    embedder = embedder_of(encoder)
    table = suited_to(with_free_text(training.labelled.table, free_text), embedder)
    return replace(_with_columns(training, table), embedder=embedder)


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


def matched_to(training: Training, X: Any, any_cells: bool = False) -> Training:
    """For cells, keep only the genes that `X` has too, and say how many they are.

    The reader matches the cells of two files itself, so those count only with `any_cells`.
    """
    if not (is_anndata(X) or (any_cells and isinstance(X, Annotated))) or not training.schema.named:
        return training
    own, cells = training.table.names, training.schema.as_rows(X)
    shared, overlap = in_common(own, cells.names, "training", "the batch")
    notes = [*cells.notes, *[overlap] * (len(shared) < max(len(own), len(cells.names)))]
    found = dict.fromkeys([*(FEATURES("note", note) for note in notes), *training.findings])
    training = replace(training, findings=tuple(found))
    if len(shared) == len(own):
        return training
    return _with_columns(training, training.labelled.table.select(shared))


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
    if training and len(training.classes) != len(result.classes):
        raise InputError("The model's classes have changed since this result. Predict again.")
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
