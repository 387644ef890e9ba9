"""From users' files to features, labels and ids."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.data.annotated import Annotated
from csforest.data.kinds import DECLARED
from csforest.errors import InputError
from csforest.findings import notice
from csforest.io.arrays import spread_together
from csforest.io.columns import NamedColumns, Sorter, read_features
from csforest.io.grid import Grid, Reading
from csforest.io.joining import aligned, joined, with_block
from csforest.io.opening import read_grids
from csforest.io.output.results import unguarded
from csforest.io.review import NAME
from csforest.io.review_keys import restored
from csforest.io.values.cells import Cells
from csforest.io.values.spellings import (
    read_label_columns,
)
from csforest.runtime.arrays import Indices
from csforest.runtime.progress import stage
from csforest.runtime.text import counted


class FileTable(NamedTuple):
    """One file, read."""

    source: str
    X: Any  # the features under the first file's names: a frame, `Annotated` or `Partitions`
    y: NDArray[np.object_] | None  # None where a row has no label, or if the file has none
    ids: pd.DataFrame  # as they stand in the file
    columns: list[str]  # all of the first file's
    label: str
    roles: dict[str, str]  # of the columns that are not features
    rest: pd.DataFrame  # the columns that are not ids, if they were asked for
    group: str | None = None  # the column of `X` that is no feature but each row's group, if any
    rows_at: Callable[[Indices], Grid] | None = None  # fetches rows as the file has them
    value_labels: dict[str, dict[str, float]] | None = None
    split: Cells | None = None  # the column of --split-by
    within: tuple[str, ...] = ()  # the columns of `X` that are no features, but give the subgroups


def id_frame(grid: Grid, positions: Sequence[int]) -> pd.DataFrame:
    """Return columns untouched, to be carried to the output."""
    columns = {grid.names[at]: pd.arrays.ArrowExtensionArray(grid.columns[at]) for at in positions}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(grid)))


def features_frame(columns: dict[str, Any], grid: Grid) -> pd.DataFrame:
    """Gather a grid's features, and point out rows that have none, as a footer would."""
    empty = np.ones(len(grid), bool)
    for values in columns.values():
        if not (empty := empty & np.asarray(pd.isna(values))).any():
            break
    if empty.any():
        notice(
            f"{grid.place(int(empty.argmax()))}: no value in any feature "
            f"({counted(empty.sum(), 'such row')}). They are used as they are; "
            "remove them if they are not data."
        )
    return pd.DataFrame(columns, copy=False)


def with_columns(frame: pd.DataFrame, columns: dict[Any, Any]) -> pd.DataFrame:
    """Append columns. Unlike `assign`, this takes any name, and is quiet about wide frames."""
    more = [pd.Series(values, name=name) for name, values in columns.items()]
    return pd.concat([frame, *more], axis=1) if more else frame


def renumbered(grid: Grid, names: list[str], label: str) -> Grid:
    """Give a headerless file the training file's names, allowing for a label that it lacks."""
    for own in (names, [name for name in names if name != label]):
        if len(grid.names) == len(own):
            return replace(grid, names=own)
    raise InputError(
        f"{grid.source} has {len(grid.names)} columns and the training file has {len(names)}. "
        "Without a header they must be the same columns, with or without the label."
    )


def _prepared(
    grids: Sequence[Grid], roles: NamedColumns, reading: Reading
) -> tuple[list[Grid], NamedColumns]:
    """Join the labels, and match the features that are in blocks."""
    grids = [*grids[:2], *map(unguarded, grids[2:])]
    if len(roles.label_files) > min(len(grids), 2):
        raise InputError("Give --labels once for all rows, or once for each of the two files.")
    if roles.label_files:
        plain = replace(reading, transpose=False, no_header=False, separator=None, sheets=())
        files = read_grids(roles.label_files, plain, [roles.label])
        grids = joined(grids, files, roles.ids, roles.described)
    for at, sheet in enumerate(grids[2:], start=2):
        if NAME in sheet.names:
            label = grids[0].names[grids[0].require(roles.label, "--label")]
            grids[at] = sheet = replace(
                sheet, names=[label if n == NAME else n for n in sheet.names]
            )
        if grids[1].block and grids[1].key is not None and not sheet.block:
            grids[at] = with_block(sheet, grids[0], grids[1], roles.described, reading)
    spared = [*roles.described, *roles.ids, *roles.ignore, *reading.text, *reading.free_text]
    grids = spread_together(grids, spared)
    in_blocks = {name for grid in grids if grid.block for name in grid.block.names}
    grids = aligned(grids, roles.ignore)
    if not grids[0].block:
        return grids, roles
    if roles.keep:
        raise InputError(
            f"--keep: the features of {grids[0].source} are its matrix alone. Drop it."
        )
    return grids, replace(roles, ignore=[name for name in roles.ignore if name not in in_blocks])


def annotated(grid: Grid, facts: dict[str, Any]) -> Annotated:
    """Return a grid's block, with the names of its rows and some `facts` about them."""
    assert grid.block
    index = (
        None
        if grid.key is None
        else pd.Index(grid.columns[grid.key].to_pylist(), dtype=object).astype(str)
    )
    obs = pd.DataFrame(facts, pd.RangeIndex(len(grid)) if index is None else index)
    return Annotated(grid.block.matrix, grid.block.names, obs, grid.block.aliases or {})


def tables_from(grids: Sequence[Grid], roles: NamedColumns, reading: Reading) -> list[FileTable]:
    """Interpret grids together. The first has the label column, and decides the features.

    The second is the batch, and any others are sheets of labelled rows.
    """
    grids, roles = _prepared(grids, roles, reading)
    label_at = grids[0].require(roles.label, "--label")
    names, label = grids[0].names, grids[0].names[label_at]
    grids = [renumbered(grid, names, label) if grid.numbered else grid for grid in grids]
    grids[2:] = [restored(sheet, grids[1], label) for sheet in grids[2:]]
    sorter = Sorter(grids, roles, reading)
    labelled = sorter.across_files(label)
    columns = read_label_columns(list(labelled.values()), exact=(0, label_at) in sorter.exact)
    labels = dict(zip(labelled, columns, strict=True))
    group, groups = ("", {}) if roles.group is None else sorter.read_groups(roles.group)
    within = dict(map(sorter.read_subgroups, roles.within))
    features, tables = {} if grids[0].block else read_features(sorter), []
    for i, grid in enumerate(grids):
        facts = {group: groups[i]} if i in groups else {}
        facts |= {name: values[i] for name, values in within.items()}
        if grid.block:
            X = annotated(grid, facts)
        else:
            X = features_frame({name: values[i] for name, values in features.items()}, grid)
            X = with_columns(X, facts)
            if sorter.kinds:
                X.attrs[DECLARED] = sorter.kinds
        ids = id_frame(grid, sorted(at for file, at in sorter.ids if file == i))
        others = [at for at in range(len(grid.names)) if (i, at) not in sorter.ids]
        rest = id_frame(grid, others * (roles.copy_all and i == 1))
        own = sorter.roles_in(
            i, features, {label: "label", group: "group"} | dict.fromkeys(within, "subgroup")
        )
        tables.append(
            FileTable(
                grid.source,
                X,
                labels.get(i),
                ids,
                names,
                label,
                own,
                rest,
                group if i in groups else None,
                grid.take if i == 1 and roles.keep_cells else None,
                grid.value_labels,
                sorter.split,
                tuple(within),
            )
        )
    return tables


@stage("Reading the files")
def read_tables(
    paths: Sequence[Path], roles: NamedColumns, reading: Reading, sheets: Sequence[Grid] = ()
) -> list[FileTable]:
    """Read files together, so that each column has one type and one spelling in all of them."""
    return tables_from(
        [*read_grids(paths, reading, roles.expected(reading)), *sheets], roles, reading
    )
