"""Bring the rows of labelled sheets into training: those of --learn, and of --calibrate-on."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from csforest.core.learning import with_picked, with_recent
from csforest.data.annotated import Annotated
from csforest.data.labels import positions_in
from csforest.data.training import Training
from csforest.diagnostics.recent import LEARNED
from csforest.errors import InputError
from csforest.experiments.protocols import Dataset
from csforest.io.tables import FileTable

_FEWEST_RANDOM = 40  # of known classes: with fewer, their single worst row would set the threshold


def _labelled(table: FileTable, group: str | None) -> Dataset:
    if table.group != group:
        raise InputError(
            f"--subject (--group-by): the training file and {table.source} must both have the "
            f"column {group or table.group!r}, or neither. Add it to the one that lacks it."
        )
    if table.y is None:
        raise InputError(
            f"{table.source} has no column {table.label!r}. Give its label column that name."
        )
    return Dataset(table.X, table.y)


def calibrated_on(training: Training, table: FileTable, group: str | None) -> Training:
    """Let the rows of a sheet alone calibrate."""
    rows = _labelled(table, group)
    try:
        return with_recent(training, *rows)
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from error


def _stacked(parts: Sequence[Dataset]) -> Dataset:
    parts = [part for part in parts if len(part.y)] or parts[:1]
    y, first = np.concatenate([part.y for part in parts]), parts[0].X
    if not isinstance(first, Annotated):
        return Dataset(pd.concat([part.X for part in parts], ignore_index=True), y)
    from scipy import sparse

    matrix = sparse.vstack([sparse.csr_array(part.X.matrix) for part in parts])
    return Dataset(Annotated(matrix, first.names, pd.concat([part.X.obs for part in parts])), y)


def learned_from(
    training: Training,
    picked: Sequence[FileTable],
    random: Sequence[FileTable],
    group: str | None,
    may_calibrate: bool,
) -> Training:
    """Train on the picked rows of all sheets, and calibrate on the random rows of the last.

    Random rows that cannot calibrate train instead: those of earlier sheets, too few of them, and
    those whose name would not become a class otherwise.
    """
    parts, last = [_labelled(table, group) for table in [*picked, *random]], None
    if random and may_calibrate:
        trial = with_picked(training, *_stacked(parts[:-1])) if parts[:-1] else training
        is_known = positions_in(trial.classes, parts[-1].y) >= 0
        if is_known.sum() >= _FEWEST_RANDOM:
            last = random[-1]
            parts[-1] = parts[-1].take(np.flatnonzero(~is_known))
        else:
            note = LEARNED(
                "note",
                f"Only {is_known.sum()} random rows of {random[-1].source} are labelled with a "
                f"class, and calibrating needs {_FEWEST_RANDOM}. They train instead.",
                "Label more of them, in order, to get a promise for the learned classes.",
            )
            training = replace(training, findings=(*training.findings, note))
    training = with_picked(training, *_stacked(parts))
    if last is None:
        return training
    # Rows that now train must not calibrate too, but they were not skipped either.
    is_used = (
        ~pd.isna(last.y)
        & ~is_known
        & (positions_in(training.classes, _labelled(last, group).y) >= 0)
    )
    X, y = _labelled(last, group).take(np.flatnonzero(~is_used))
    return calibrated_on(training, last._replace(X=X, y=y), group)
