"""Bring the rows of labelled sheets into training: those of --learn, and of --calibrate-on."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from csforest.core.learning import with_picked, with_random, with_recent
from csforest.data.labels import positions_in
from csforest.data.training import Training
from csforest.diagnostics.recent import LEARNED
from csforest.errors import InputError
from csforest.findings import notice
from csforest.io.columns import NamedColumns
from csforest.io.grid import Reading
from csforest.io.review import read_sheet
from csforest.io.tables import FileTable
from csforest.runtime.arrays import Array

_FEWEST_RANDOM = 40  # of known classes: with fewer, their single worst row would set the threshold


class SheetPart(NamedTuple):
    """The picked rows of a sheet, or its random rows."""

    rows: FileTable
    is_random: bool


class Sheets(NamedTuple):
    """The labelled rows that are added to the training rows."""

    parts: Sequence[SheetPart]  # in the order in which they were labelled
    recent: FileTable | None  # of --calibrate-on
    group: str | None  # the training file's column of groups

    def _labels(self, table: FileTable) -> Array:
        if table.group != self.group:
            raise InputError(
                f"--subject (--group-by): the training file and {table.source} must both have the "
                f"column {self.group or table.group!r}, or neither. Add it to the one that lacks "
                "it."
            )
        if table.y is None:
            raise InputError(
                f"{table.source} has no column {table.label!r}. Give its label column that name."
            )
        return table.y

    def _learned(self, training: Training, part: SheetPart) -> Training:
        X, y = part.rows.X, self._labels(part.rows)
        if not part.is_random:
            return with_picked(training, X, y)
        # To write a new name into a review sheet is to ask that it be learned.
        is_new = positions_in(training.labelled.given_names, y) < 0
        training = with_picked(training, X, np.where(is_new, y.astype(object), ""))
        return with_random(training, X, y)

    def _calibrated(self, training: Training, table: FileTable) -> Training:
        y = self._labels(table)
        try:
            return with_recent(training, table.X, y)
        except InputError as error:
            raise InputError(f"{table.source}: {error}") from error

    def added_to(self, training: Training) -> tuple[Training, dict[str, Any]]:
        """Return the training rows with these, and the settings that suit them.

        All rows train. Those of --calibrate-on calibrate, or else the last random rows.
        """
        for part in self.parts:
            training = self._learned(training, part)
        if self.recent:
            return self._calibrated(training, self.recent), {}
        if not (random := [part.rows for part in self.parts if part.is_random]):
            return training, {}
        last = random[-1]
        n_known = int((positions_in(training.classes, self._labels(last)) >= 0).sum())
        if n_known >= _FEWEST_RANDOM:  # so few rows do not go round the classes
            return self._calibrated(training, last), {"coverage": "overall"}
        note = LEARNED(
            "note",
            f"Only {n_known} random rows of {last.source} are labelled with a class, and "
            f"calibrating needs {_FEWEST_RANDOM}. They train instead.",
            "Label more of them, in order, to get a promise for the learned classes.",
        )
        return replace(training, findings=(*training.findings, note)), {}


def read_with_sheets(
    paths: Sequence[Path],
    learn: Sequence[Path],
    calibrate_on: Path | None,
    roles: NamedColumns,
    reading: Reading,
    reader: Callable[..., list[FileTable]],
) -> tuple[list[FileTable], Sheets]:
    """Read the training file, any batch and the sheets together, so that their columns agree."""
    # A sheet that is given twice counts at its last place.
    last_first = {path.resolve(): path for path in reversed(learn)}
    grids, kinds = [], []
    for path in reversed(last_first.values()):
        sheet = read_sheet(path, reading, roles.label)
        if not any(sheet):
            notice(f"{path} has no name filled in, so nothing is learned from it.")
        for grid, is_random in ((sheet.picked, False), (sheet.random, True)):
            if grid:
                grids.append(grid)
                kinds.append(is_random)
    files = [*paths, calibrate_on] if calibrate_on else list(paths)
    tables = reader(files, roles, reading, grids)
    parts = list(map(SheetPart, tables[len(files) :], kinds))
    recent = tables[len(paths)] if calibrate_on else None
    return tables[: len(paths)], Sheets(parts, recent, tables[0].group)
