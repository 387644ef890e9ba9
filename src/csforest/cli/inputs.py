"""From a command's options to the rows that it works on."""

from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from csforest.cli.options import FileOptions, ForestOptions, TrainingOptions
from csforest.errors import InputError, listing, notice
from csforest.experiments.protocols import Dataset
from csforest.features.annotated import matrix_name
from csforest.io.folders import read_with_folder
from csforest.io.formats.matrix_market import is_matrix_folder
from csforest.io.grid import Reading
from csforest.io.tables import FileTable, NamedColumns, read_tables
from csforest.io.values.spellings import find_classes
from csforest.methods.engine import Engine
from csforest.runtime.text import counted


def _separator(typed: str | None) -> str | None:
    names = {
        "tab": "\t",
        "\\t": "\t",
        "space": " ",
        "spaces": " ",
        "whitespace": " ",
        "comma": ",",
        "semicolon": ";",
    }
    separator = None if typed is None else names.get(typed.lower(), typed)
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f"--separator takes one character, or tab or space; got {typed!r}.")
    return separator


def paths_of(training: TrainingOptions, *tables: Path | None) -> tuple[list[Path], list[Path]]:
    """Return the tables to read, and every file that must not be written over."""
    paths = [path for path in tables if path]
    return paths, [*paths, *(training.labels or ())]


def reading_from(files: FileOptions, training: TrainingOptions | None = None) -> Reading:
    """Return the reader's settings."""
    return Reading(
        no_header=files.no_header,
        encoding=files.encoding,
        decimal=files.decimal,
        missing=files.missing or (),
        sheets=(training and training.sheet) or (),
        text=(training and training.text) or (),
        separator=_separator(files.separator),
        transpose=files.transpose,
        matrix=matrix_name(files.layer, files.use_rep),
    )


def columns_from(training: TrainingOptions) -> NamedColumns:
    """Return the columns that the user named."""
    named = training.ids or (), training.ignore or (), training.keep or ()
    return NamedColumns(training.label, *named, training.group_by, training.labels or ())


def read(paths: Sequence[Path], training: TrainingOptions, files: FileOptions) -> list[FileTable]:
    """Read the training file and those that go with it."""
    return read_tables(paths, columns_from(training), reading_from(files, training))


def labelled(table: FileTable) -> Dataset:
    """Return the rows that have a label, and report the others."""
    if table.y is None or (unlabelled := pd.isna(table.y)).all():
        raise InputError(f"{table.source} has no labels. Give it the label column, filled in.")
    if unlabelled.any():
        notice(f"{table.source}: left out {counted(unlabelled.sum(), 'row')} with no label.")
    return Dataset(table.X, table.y).take(np.flatnonzero(~unlabelled))


def chosen_classes(data: Dataset, training: TrainingOptions) -> Dataset:
    """Apply --classes and --min-class-size."""
    sizes = pd.Series(data.y).value_counts()
    kept = sizes[sizes >= training.min_class_size].index
    if training.classes:
        whole = set(map(str, sizes.index))  # a class may have a comma in its name
        typed = [
            n for text in training.classes for n in ([text] if text in whole else text.split(","))
        ]
        kept = kept.intersection(find_classes(typed, data.y, "--classes"), sort=False)
    if kept.empty:
        raise InputError(
            "No class is left to train on. Lower --min-class-size, or widen --classes."
        )
    if len(dropped := sizes.drop(kept)):
        notice(
            f"Left out of training: {listing(dropped.index)} ({counted(dropped.sum(), 'row')}). "
            "Their rows in the batch count as new."
        )
    return data.take(np.flatnonzero(pd.Series(data.y).isin(kept)))


def _new_model(method: str, forest: ForestOptions) -> Any:
    if method.lower() == "csforest":
        trees = [] if forest.trees is None else [forest.trees]
        return Engine(*trees, n_jobs=forest.jobs, random_state=forest.seed)
    from csforest.methods.catalogue import make_method

    return make_method(method, forest.trees, n_jobs=forest.jobs, random_state=forest.seed)


def model_from(method: str, forest: ForestOptions, training: TrainingOptions) -> Any:
    """Return the estimator that the options describe."""
    model = _new_model(method, forest)
    own: dict[str, Any] = {"n_neighbors": 10} if forest.neighbors else {}
    own |= {"calibration": "exact"} if forest.calibration == "exact" else {}
    own |= {"evidence": "forest"} if forest.evidence == "forest" else {}
    special = own or forest.scheduler or forest.calibrate_on or training.group_by is not None
    if special and not isinstance(model, Engine):
        raise InputError(
            "--neighbors, --calibration, --evidence, --calibrate-on, --group-by and --scheduler "
            "work with --method csforest only. Drop them, or the method."
        )
    if forest.coverage != "class":
        if "coverage" not in model._parameters():
            raise InputError(f"{method} always promises overall coverage. Drop --coverage.")
        own["coverage"] = forest.coverage
    vars(model).update(own, verbose=True)
    return model


def _calibrate(model: Engine, table: FileTable, group: str | None) -> None:
    if table.group != group:
        raise InputError(
            f"--group-by: the training file and {table.source} must both have the column "
            f"{group or table.group!r}, or neither. Add it to the one that lacks it."
        )
    if table.y is None:
        raise InputError(
            f"{table.source} has no column {table.label!r}. Give its label column that name."
        )
    try:
        model.calibrate(table.X, table.y)
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from error


def fit_for_batch(
    model: Any,
    paths: Sequence[Path],
    training: TrainingOptions,
    files: FileOptions,
    copying: bool = False,
) -> list[FileTable]:
    """Read the training file, the batch and any recent rows; fit `model`; return the first two.

    With Dask installed, a batch that is a Parquet folder stays on disk.
    """
    on_disk = isinstance(model, Engine) and not model.n_neighbors and find_spec("dask")
    is_parquet = paths[1].is_dir() and not is_matrix_folder(paths[1])
    is_plain = not training.labels and not files.transpose
    reader = read_with_folder if on_disk and is_parquet and is_plain else read_tables
    roles = replace(columns_from(training), copy_all=copying)
    known, new, *recent = reader(paths, roles, reading_from(files, training))
    data = chosen_classes(labelled(known), training)
    model.fit(*data, **({"groups": known.group} if known.group else {}))
    if recent:
        _calibrate(model, recent[0], known.group)
    return [known, new]
