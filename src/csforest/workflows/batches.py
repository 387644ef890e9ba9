"""Take a workspace's batches from files, and write their results as tables."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from csforest.data.kinds import Categories, Column, Images
from csforest.io.grid import Grid, Reading
from csforest.io.opening import read_grids
from csforest.io.options import ReadingOptions
from csforest.io.output.results import result_table, with_ids
from csforest.io.values.parsing import Kind
from csforest.runtime.progress import stage
from csforest.workflows.keeping import KEPT_IMAGES
from csforest.workspace.batch import Batch
from csforest.workspace.database import FILE
from csforest.workspace.files import ENCODER, IMAGES, RESULTS, ROWS
from csforest.workspace.space import Workspace

_REMEMBERED = "encoding", "decimal", "separator"


def is_workspace(path: Path) -> bool:
    """Say whether a path is meant as one, and not as a folder of rows."""
    return (path / FILE).is_file()


def own_paths(folder: Path) -> list[Path]:
    """Return what no output may be written over, or into."""
    return [folder / name for name in (FILE, f"{FILE}-journal", ROWS, RESULTS, IMAGES, ENCODER)]


def reading_record(reading: Reading) -> dict[str, Any]:
    """Return what the user said of the training file, which holds for later files too."""
    return {name: getattr(reading, name) for name in _REMEMBERED}


def as_remembered(space: Workspace, reading: Reading) -> Reading:
    """Fill in from that record what the user has not said this time."""
    stored = space._records.setup.stored.get("reading", {})
    return replace(reading, **{name: getattr(reading, name) or stored[name] for name in stored})


def _kind(column: Column) -> Kind:
    if column.kind == Categories.kind and isinstance(column, Categories):
        return column.levels
    return column.reads_as


def _reading_options(space: Workspace, reading: Reading, ids: list[str]) -> ReadingOptions:
    setup = space._records.setup
    table, stored = setup.training.table, setup.stored.get("table", {})
    kinds: list[Kind] = ["number"] * len(table.names)
    if table.matrix is None:
        kinds = list(map(_kind, table))
    reading = as_remembered(space, reading)
    return ReadingOptions.for_schema(setup.training.schema, kinds, stored, reading, ids)


def with_kept_images(grid: Grid, how: ReadingOptions, folder: Path) -> Grid:
    """Find the images of rows that `serve --keep` wrote, wherever their folder has been moved."""
    if not (folder / KEPT_IMAGES).is_dir():
        return grid
    columns = list(grid.columns)
    places = (grid.find(name) for name, kind in how.features.items() if kind == Images.kind)
    for at in (at for at in places if at is not None):
        names = columns[at].to_pylist()
        columns[at] = pa.array([own and str(folder / own) for own in names], pa.string())
    return replace(grid, columns=columns)


class Added(NamedTuple):
    """A batch that came from a file."""

    batch: Batch
    truth: Any  # the file's label column, or None. The workspace is not given it.


def add_file(
    space: Workspace,
    path: Path,
    name: str | None,
    reading: Reading,
    ids: list[str],
    checked: Callable[[Grid], Grid] | None = None,
) -> Added:
    """Read a file as the training file was read, and add its rows, once they are `checked`."""
    how = _reading_options(space, reading, ids)
    with stage("Reading the batch"):
        expected = [how.label, *how.ids] if how.reading.transpose else how.features
        (grid,) = read_grids([path], how.reading, expected)
        grid = how.named(grid)
        grid = checked(grid) if checked else with_kept_images(grid, how, path)
        for column in ids:
            grid.require(column, "--id")
        rows = how.frame(grid, space._records.setup.training.schema.names)
    truth = how.labels(grid, space._names()) if how.label else None
    group = how.group if how.group is not None and how.group in rows else None
    return Added(space._add(rows, name, group, how.id_columns(grid)), truth)


def ids_of(batch: Batch) -> pd.DataFrame:
    """Return the columns that name a batch's rows. An index that says anything is one of them."""
    ids = batch._read()[0].ids
    is_plain = ids.index.equals(pd.RangeIndex(len(ids)))
    return ids.reset_index(drop=is_plain).rename(columns=str)


def results_of(batch: Batch, max_error: float | None = None) -> pd.DataFrame:
    """Return each row's set, group, decision and label, with all that is known by now."""
    decided = batch.decide(max_error).assign(label=batch.labels.map(str, na_action="ignore"))
    decided["label"] = decided["label"].astype("string")
    return result_table(ids_of(batch), batch.result, batch.novel_groups(), more=[decided])


def delivered_results(batch: Batch) -> pd.DataFrame:
    """Return them as they were when the batch was added."""
    return with_ids(ids_of(batch), batch.delivered)
