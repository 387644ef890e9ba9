"""From a command's options to the rows that it works on."""

from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from csforest.analysis.batch import Analysis
from csforest.analysis.runs import analyse
from csforest.cli.options import FileOptions, ForestOptions, TrainingOptions
from csforest.core.inputs import matched_to, read_training
from csforest.core.settings import Settings
from csforest.data.annotated import matrix_name
from csforest.data.training import Training
from csforest.errors import InputError, listing
from csforest.experiments.protocols import Dataset
from csforest.findings import notice
from csforest.io.columns import NamedColumns
from csforest.io.grid import Reading
from csforest.io.opening import is_parquet_folder
from csforest.io.options import read_with_folder
from csforest.io.tables import FileTable, read_tables
from csforest.io.values.spellings import find_classes
from csforest.runtime.text import counted
from csforest.workflows.sheets import Sheets, read_with_sheets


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


def inputs_of(training: TrainingOptions, forest: ForestOptions, *tables: Path | None) -> list[Path]:
    """Return every file that is read, and so must not be written over."""
    encoder = Path(training.encoder) if training.encoder else None
    paths = [*tables, forest.calibrate_on, *(forest.learn or ()), *(training.labels or ()), encoder]
    return [path for path in paths if path]


def reading_from(files: FileOptions, training: TrainingOptions | None = None) -> Reading:
    """Return the reader's settings."""
    return Reading(
        no_header=files.no_header,
        encoding=files.encoding,
        decimal=files.decimal,
        missing=files.missing or (),
        sheets=(training and training.sheet) or (),
        text=(training and training.text) or (),
        free_text=(training and training.free_text) or (),
        separator=_separator(files.separator),
        transpose=files.transpose,
        matrix=matrix_name(files.layer, files.use_rep),
    )


def columns_from(training: TrainingOptions) -> NamedColumns:
    """Return the columns that the user named."""
    named = training.ids or (), training.ignore or (), training.keep or ()
    return NamedColumns(training.label, *named, training.group_by, training.labels or ())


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


def forest_parameters(forest: ForestOptions) -> dict[str, Any]:
    """Return the parameters that only CSForest has, where they are not the defaults."""
    own: dict[str, Any] = {"n_neighbors": 10} if forest.neighbors else {}
    own |= {"calibration": "exact"} if forest.calibration == "exact" else {}
    own |= {"align": True} if forest.align else {}
    return own | ({"evidence": "forest"} if forest.evidence == "forest" else {})


def method_from(name: str, forest: ForestOptions, training: TrainingOptions) -> Any:
    """Return the `Settings` of CSForest that the options describe, or a baseline's estimator."""
    own = forest_parameters(forest)
    coverage: dict[str, Any] = (
        {} if forest.coverage in (None, "class") else {"coverage": forest.coverage}
    )
    if name.lower() != "csforest":  # this imports scikit-learn, a third of a short run
        from csforest.estimators.catalogue import METHODS, make_method, method_name

        if method_name(name).startswith("CSForest"):
            own = METHODS[method_name(name)][1] | own
        elif (
            own
            or forest.scheduler
            or forest.calibrate_on
            or forest.learn
            or forest.within
            or training.group_by is not None
        ):
            raise InputError(
                "--neighbors, --calibration, --evidence, --calibrate-on, --learn, --subject "
                "(--group-by), --within, --align and --scheduler work with --method csforest only. "
                "Drop them, or the method."
            )
        else:
            model = make_method(name, forest.trees, n_jobs=forest.jobs, random_state=forest.seed)
            if coverage and "coverage" not in model.get_params():
                raise InputError(f"{name} always promises overall coverage. Drop --coverage.")
            return model.set_params(verbose=True, encoder=training.encoder, **coverage)
    return Settings(forest.trees or Settings.n_estimators, n_jobs=forest.jobs, **own | coverage)


def with_sheets(
    training: Training, sheets: Sheets, forest: ForestOptions
) -> tuple[Training, dict[str, Any]]:
    """Add the sheets' rows. Also return the settings that suit them, unless the user chose."""
    training, suited = sheets.added_to(training)
    return training, {} if forest.coverage else suited


class Files(NamedTuple):
    """What a command has read, and the method that is to run on it."""

    method: Any  # CSForest's `Settings`, or a fitted baseline
    training: Training
    known: FileTable
    batch: FileTable

    def analysed(self, alpha: float) -> Analysis:
        """Run the method on the batch."""
        if isinstance(self.method, Settings):
            return analyse(self.training, self.batch.X, self.batch.group, self.method, alpha)
        analysis: Analysis = self.method._analyse(self.batch.X, alpha)
        return analysis


def read_for_batch(
    method: Any,
    paths: Sequence[Path],
    chosen: TrainingOptions,
    files: FileOptions,
    forest: ForestOptions,
    **keeping: Any,
) -> Files:
    """Read the training file, the batch and any sheets; a baseline is fitted too.

    With Dask installed, a batch that is a Parquet folder stays on disk.
    """
    on_disk = isinstance(method, Settings) and not method.n_neighbors and bool(find_spec("dask"))
    on_disk = on_disk and not chosen.labels and not files.transpose and is_parquet_folder(paths[1])
    roles, reading = (
        replace(columns_from(chosen), within=forest.within or (), **keeping),
        reading_from(files, chosen),
    )
    reader = read_with_folder if on_disk else read_tables
    (known, new), sheets = read_with_sheets(
        paths, forest.learn or [], forest.calibrate_on, roles, reading, reader
    )
    X, y = chosen_classes(labelled(known), chosen)
    if not isinstance(method, Settings):
        return Files(method, matched_to(method.fit(X, y)._training, new.X), known, new)
    training = read_training(
        X, y, forest.seed, known.group, encoder=chosen.encoder, within=known.within or None
    )
    training, changes = with_sheets(training, sheets, forest)
    return Files(replace(method, **changes), matched_to(training, new.X), known, new)
