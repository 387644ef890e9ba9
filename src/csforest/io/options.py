"""Read further rows, of a stream or a Parquet folder, whose columns and types are decided."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.core.partitions import Partitions
from csforest.data.arrays import widths_in
from csforest.data.kinds import DECLARED, Images, Texts, column_of
from csforest.data.schema import Schema
from csforest.errors import InputError
from csforest.estimators.frozen import FrozenCSForest
from csforest.io.arrays import spread
from csforest.io.columns import NamedColumns, lacking
from csforest.io.grid import Grid, Reading, arrow_grid, cell_text, numbered_names
from csforest.io.joining import as_columns, selected
from csforest.io.opening import read_grids
from csforest.io.output.results import are_keys
from csforest.io.repeats import check_repeats
from csforest.io.streaming import stream_grids
from csforest.io.tables import (
    FileTable,
    annotated,
    features_frame,
    id_frame,
    renumbered,
    tables_from,
    with_columns,
)
from csforest.io.values.cells import Cells
from csforest.io.values.lists import out_of_lists
from csforest.io.values.parsing import Kind, read_as
from csforest.io.values.spellings import label_key, read_group_names, read_names
from csforest.runtime.arrays import Indices
from csforest.runtime.parallel import Parcel, delayed, shipped
from csforest.runtime.parquet import parquet_dataset

_CELLS_AT_ONCE = 20_000_000  # a larger file is read one row group at a time
_CELLS_FOR_TYPES = 4_000_000


@dataclass(frozen=True)
class ReadingOptions:
    """How to interpret a stream, or one partition, as the training file was."""

    features: Mapping[str, Kind]
    reading: Reading
    ids: Sequence[str] = ()  # carried to the output where they are present
    columns: Sequence[str] = ()  # the training file's, for rows without a header
    label: str = ""
    group: Any = None  # the column of groups, which rows may lack
    optional: Sequence[str] = ()  # features that have gaps in training
    value_labels: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # of training
    within: Sequence[Any] = ()  # the columns of subgroups

    @classmethod
    def like(cls, tables: Sequence[FileTable], reading: Reading) -> "ReadingOptions":
        """Read as `tables` were: a training file, a part of the batch, and any others."""
        train, batch = tables[:2]

        def kind(name: str) -> Kind:
            column, declared = train.X[name], train.X.attrs.get(DECLARED, {}).get(name)
            if declared in (Texts.kind, Images.kind):
                return str(declared)
            if isinstance(column.dtype, pd.CategoricalDtype):
                return [level for table in tables for level in table.X[name].cat.categories]
            return column_of(column, name).reads_as

        features = {
            name: kind(name) for name in train.X if name not in (train.group, *train.within)
        }
        ids = batch.ids.columns.tolist()
        return cls(
            features, reading, ids, train.columns, train.label, batch.group, within=train.within
        )

    @classmethod
    def for_model(
        cls, model: FrozenCSForest, reading: Reading, ids: Sequence[str]
    ) -> "ReadingOptions":
        """Read for a frozen model. One that was fitted on an array has columns 1, 2 and so on."""
        stored, schema = model.metadata.get("table", {}), model._model.schema
        return cls.for_schema(schema, list(model.columns_.values()), stored, reading, ids)

    @classmethod
    def for_schema(
        cls,
        schema: Schema,
        kinds: Sequence[Kind],
        stored: Mapping[str, Any],
        reading: Reading,
        ids: Sequence[str],
    ) -> "ReadingOptions":
        """Read features of these `kinds`. `stored` is from `table_record`, or empty."""
        texts = list(map(str, schema.names)) if schema.named else numbered_names(len(kinds))
        features = dict(zip(texts, kinds, strict=True))
        reading = replace(
            reading,
            missing=[*stored.get("missing", ()), *reading.missing],
            no_header=reading.no_header or stored.get("no_header", False),
            transpose=reading.transpose or stored.get("transpose", False),
            matrix=stored.get("matrix", schema.matrix) if reading.matrix == "X" else reading.matrix,
        )
        group = stored.get("group") or schema.group_column
        carried = [*stored.get("ids", ()), *ids, *([] if group is None else [str(group)])]
        carried += map(str, schema.within)
        columns, label = stored.get("columns", ()), stored.get("label", "")
        declared = stored.get("optional", ()), stored.get("value_labels", {})
        return cls(features, reading, carried, columns, label, group, *declared, schema.within)

    @cached_property
    def arrays(self) -> Mapping[str, int]:
        """The columns of arrays that features may come as, each with its width."""
        return widths_in(self.features)

    def streamed(self, path: Path) -> Iterator[Grid]:
        """Yield a file's rows in pieces, as they arrive."""
        names = [*self.features, *self.arrays]
        numeric = [name for name, kind in self.features.items() if kind == "number"]
        return stream_grids(path, self.reading, names, [self.label, *self.ids], numeric)

    def named(self, grid: Grid) -> Grid:
        """Give a headerless grid the training file's names."""
        names = list(self.columns or self.features)
        return renumbered(grid, names, self.label) if grid.numbered else grid

    def with_value_labels(self, cells: Cells, name: str) -> Cells:
        """Spell a feature's values as the training file did: by their codes, or by their labels."""
        labels: Mapping[str, Any] = self.value_labels.get(name, {})
        if not isinstance(kind := self.features.get(name, ""), str):
            labels = {cell_text(code): word for word, code in labels.items() if word in kind}
        return cells.decoded(labels) if labels else cells

    def _cells(self, grid: Grid, name: str) -> Cells | None:
        if (at := grid.find(name)) is not None:
            check_repeats(grid, at, self.features)
            return self.with_value_labels(Cells(grid, at, self.reading), name)
        is_empty = name in self.optional and grid.may_omit(name, [*self.columns, *self.features])
        return Cells(grid.gaps_for(name), 0, self.reading) if is_empty else None

    def frame(self, grid: Grid, names: Sequence[Any] | None = None) -> Any:
        """Return the features, under any other `names`, and then the groups and subgroups."""
        wanted, at = list(self.features), None if self.group is None else grid.find(str(self.group))
        facts = {} if at is None else {self.group: read_group_names(Cells(grid, at, self.reading))}
        for name in self.within:
            facts[name] = read_names(Cells(grid, grid.require(str(name), "--within"), self.reading))
        if grid.block and grid.block.is_open:
            grid = replace(grid, block=selected(grid.block, wanted))
        if grid.block and list(map(str, names or wanted)) == wanted:
            return annotated(grid, facts)
        grid = spread(as_columns(grid), self.arrays)
        cells = {name: own for name in wanted if (own := self._cells(grid, name))}
        if absent := [name for name in wanted if name not in cells]:
            raise lacking(grid, absent, wanted)
        columns = {name: read_as(own, self.features[name]) for name, own in cells.items()}
        frame = features_frame(columns, grid)
        frame = frame if names is None else frame.set_axis(names, axis=1)
        return with_columns(frame, facts)

    def id_columns(self, grid: Grid) -> pd.DataFrame:
        """Return the ids."""
        places = (grid.key, *map(grid.find, self.ids))
        return id_frame(grid, list(dict.fromkeys(at for at in places if at is not None)))

    def labels(self, grid: Grid, classes: Sequence[Any]) -> NDArray[np.object_] | None:
        """Return the true labels, spelt as `classes` are, if the rows have any."""
        if (at := grid.find(self.label)) is None:
            return None
        cells = out_of_lists(Cells(grid, at, self.reading))
        known = {label_key(str(c)): c for c in classes} | {str(c): c for c in classes}
        words = [known.get(w, known.get(label_key(w), w)) for w in cells.words.to_pylist()]
        return np.where(cells.blank, np.array(None), np.array(words, object))[cells.codes]


def table_record(train: FileTable, batch: FileTable, reading: Reading) -> dict[str, Any]:
    """Return what later rows need to be read as these files were. JSON can hold it."""
    is_frame = isinstance(train.X, pd.DataFrame)
    return {
        "columns": train.columns,
        "label": train.label,
        "missing": list(reading.missing),
        "ids": batch.ids.columns.tolist(),
        "group": train.group or batch.group,
        "keyed": are_keys(batch.ids),
        "optional": train.X.columns[train.X.isna().any()].tolist() if is_frame else [],
        "value_labels": train.value_labels,
        "no_header": reading.no_header,
        "transpose": reading.transpose,
        "matrix": reading.matrix,
    }


def _pieces(dataset: Any) -> Iterator[Any]:
    for file in dataset.get_fragments():
        large = file.count_rows() * len(dataset.schema) > _CELLS_AT_ONCE
        yield from file.split_by_row_group() if large else [file]


def _features(piece: Parcel, common: Parcel) -> pd.DataFrame:
    schema, options = common.content
    return options.frame(arrow_grid(piece.content.to_table(schema=schema), piece.content.path))


def read_with_folder(
    paths: Sequence[Path], roles: NamedColumns, reading: Reading, sheets: Sequence[Grid] = ()
) -> list[FileTable]:
    """Read as `read_tables` does, but leave the second file's features on disk as `Partitions`.

    Types are decided on the training file and the batch's first rows. The ids and labels of the
    batch are read into memory.
    """
    train, folder, *others = paths
    dataset = parquet_dataset(folder.resolve())
    pieces = [piece for piece in _pieces(dataset) if piece.count_rows()]
    if not pieces:
        raise InputError(f"{folder} has no rows of data. Give a table with at least one.")
    first = arrow_grid(dataset.head(_CELLS_FOR_TYPES // len(dataset.schema) + 1), str(folder))
    grids = read_grids([train, *others], reading, [roles.label])
    if grids[0].block:
        grids[0] = as_columns(grids[0], first.names)
    known, sample, *rest = tables_from([grids[0], first, *grids[1:], *sheets], roles, reading)
    options, schema = ReadingOptions.like([known, sample, *rest], reading), dataset.schema

    task, common = delayed(_features), shipped((schema, options))
    parts = [task(shipped(piece), common) for piece in pieces]
    batch = Partitions(parts, [piece.count_rows() for piece in pieces])

    places = (first.find(name) for name in [*options.ids, options.label])
    wanted = list(dict.fromkeys(at for at in places if at is not None))
    ids, labels = pd.DataFrame(index=pd.RangeIndex(len(batch))), None
    if wanted:
        table = dataset.to_table(columns=[schema.names[at] for at in wanted])
        grid = replace(arrow_grid(table, str(folder)), names=[first.names[at] for at in wanted])
        classes = pd.Series(np.asarray(known.y)).dropna().unique().tolist()
        ids, labels = options.id_columns(grid), options.labels(grid, classes)
    others = pd.DataFrame(index=ids.index)
    if roles.copy_all:
        whole = spread(arrow_grid(dataset.to_table(), str(folder)), options.arrays)
        others = id_frame(whole, [whole.names.index(name) for name in sample.rest])

    def rows_at(rows: Indices) -> Grid:
        return spread(arrow_grid(dataset.take(rows), str(folder)), options.arrays)

    return [known, sample._replace(X=batch, y=labels, ids=ids, rest=others, rows_at=rows_at), *rest]
