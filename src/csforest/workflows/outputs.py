"""Write what the analysis of a batch has found: each row's results, and the review sheet."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from csforest.analysis.batch import Analysis
from csforest.decisions.summary import DEFAULT_MAX_ERROR
from csforest.io.grid import Grid, Reading
from csforest.io.output.results import (
    check_cells,
    is_h5ad,
    joined_details,
    result_table,
    write_cells,
)
from csforest.io.output.writing import check_fits, check_output, output_format, write_table
from csforest.io.review import features_of, review_sheet, with_keys, write_review
from csforest.io.tables import FileTable
from csforest.labelling.parents import Parents
from csforest.prediction import Prediction
from csforest.runtime.arrays import Array, Mask
from csforest.runtime.atomic import check_writable
from csforest.runtime.text import folded


def with_decisions(
    details: pd.DataFrame | None, result: Prediction, max_error: float | None
) -> pd.DataFrame | None:
    """Add the columns of `decide` to any details, if there is an error to decide at."""
    if max_error is None:
        return details
    return joined_details(details, result._decisions(max_error).to_frame(result.index))


class ResultsFile(NamedTuple):
    """Where the rows' results go, and which further columns they get."""

    path: Path | None  # None is standard output
    with_groups: bool
    with_details: bool
    max_error: float | None  # None for no decisions, unless the output is cells
    clusters: str | None = None  # a column of the batch
    parents: pd.DataFrame | None = None

    def check(self, inputs: list[Path]) -> None:
        """Fail before anything is read if the file cannot be written, or is an input."""
        (check_writable if is_h5ad(self.path) else check_output)(self.path, inputs)

    def check_room(self, batch: FileTable, classes: Array) -> None:
        """Fail before the work starts if it cannot hold this batch, or the parents are amiss."""
        if self.parents is not None:
            Parents.of(self.parents, classes)
        check_cells(self.path, batch.X)
        if not is_h5ad(self.path):
            check_fits(self.path, len(batch.X), len(classes) + batch.rest.shape[1])

    def clusters_of(self, batch: FileTable) -> Array | None:
        """Return each row's cluster as text, and None where it has none."""
        if self.clusters is None:
            return None
        name = next(own for own in batch.ids if folded(own) == folded(self.clusters))
        names = batch.ids[name].astype("string").str.strip()
        return np.asarray(names.mask(names == "").to_numpy(object, na_value=None))

    def write(
        self, analysis: Analysis, batch: FileTable, source: Path, discoveries: Mask | None
    ) -> None:
        """Write a table; or the cells of `source`, with the results in their `obs`."""
        result = analysis.result
        groups = analysis.groups if self.with_groups else None
        details = analysis.reasons if self.with_details else None
        max_error = self.max_error or (DEFAULT_MAX_ERROR if is_h5ad(self.path) else None)
        details = with_decisions(details, result, max_error)
        if further := result._further_labels(self.clusters_of(batch), self.parents):
            details = joined_details(details, pd.DataFrame(further))
        if self.path and is_h5ad(self.path):
            table = result_table(batch.ids[[]], result, groups, discoveries, more=[details])
            facts = pd.concat([batch.ids, batch.rest], axis=1)
            is_index = [
                own.astype(str).tolist() == batch.X.obs.index.tolist() for _, own in facts.items()
            ]
            facts = facts.loc[:, ~np.array(is_index, bool)]
            write_cells(table.drop(columns="row"), batch.X, facts, source, self.path)
            return
        more = [details, batch.rest]
        table = result_table(
            batch.ids, result, groups, discoveries, group_column=batch.group, more=more
        )
        write_table(table, self.path)


class ReviewSheet(NamedTuple):
    """A sheet in which to name new classes, with the batch's cells as its file has them."""

    table: pd.DataFrame
    cells: Grid

    @classmethod
    def of(
        cls, analysis: Analysis, batch: FileTable, label: str, reading: Reading, path: Path | None
    ) -> "ReviewSheet":
        """Lay it out for the format of `path`. The column `label` is left out."""
        assert batch.rows_at
        cells = batch.rows_at(analysis.review.rows)
        features = features_of(cells, label, reading, typed=output_format(path) == "xlsx")
        table = review_sheet(analysis.review, features)
        return cls(with_keys(table, analysis.review, cells, label), cells)

    def write(self, path: Path) -> Path | None:
        """Write it. If its features need a file of their own, return that file's path."""
        return write_review(self.table, self.cells, path)
