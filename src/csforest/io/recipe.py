"""Read further rows whose columns and types are already decided."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.io.cells import Cells
from csforest.io.grid import Grid, Reading, numbered_names
from csforest.io.kinds import Kind, read_as
from csforest.io.spellings import label_key
from csforest.io.tables import FileTable, features_frame, id_frame, lacking, renumbered
from csforest.methods.frozen.model import FrozenCSForest


@dataclass(frozen=True)
class Recipe:
    """How to interpret a stream, or one partition, as the training file was."""

    features: Mapping[str, Kind]
    reading: Reading
    ids: Sequence[str] = ()  # carried to the output where they are present
    columns: Sequence[str] = ()  # the training file's, for rows without a header
    label: str = ""

    @classmethod
    def like(cls, tables: Sequence[FileTable], reading: Reading) -> "Recipe":
        """Read as `tables` were: a training file, a part of the batch, and any others."""
        train, batch = tables[:2]

        def kind(name: str) -> Kind:
            column = train.X[name]
            if isinstance(column.dtype, pd.CategoricalDtype):
                return [level for table in tables for level in table.X[name].cat.categories]
            if column.dtype.kind == "M":
                return "time"
            return "boolean" if column.dropna().isin([0, 1]).all() else "number"

        features = {name: kind(name) for name in train.X}
        return cls(features, reading, batch.ids.columns.tolist(), train.columns, train.label)

    @classmethod
    def for_model(cls, model: FrozenCSForest, reading: Reading, ids: Sequence[str]) -> "Recipe":
        """Read for a frozen model. One that was fitted on an array has columns 1, 2 and so on."""
        stored, names = model.metadata.get("table", {}), list(model.columns_)
        by_position = names == list(range(len(names)))
        texts = numbered_names(len(names)) if by_position else [str(name) for name in names]
        features = dict(zip(texts, model.columns_.values(), strict=True))
        reading = replace(reading, missing=[*stored.get("missing", ()), *reading.missing])
        carried = [*stored.get("ids", ()), *ids]
        return cls(features, reading, carried, stored.get("columns", ()), stored.get("label", ""))

    def named(self, grid: Grid) -> Grid:
        """Give a headerless grid the training file's names."""
        names = list(self.columns or self.features)
        return renumbered(grid, names, self.label) if grid.numbered else grid

    def frame(self, grid: Grid) -> pd.DataFrame:
        """Return the features."""
        places = {name: at for name in self.features if (at := grid.find(name)) is not None}
        if absent := [name for name in self.features if name not in places]:
            raise lacking(grid, absent, list(self.features))
        columns = {
            name: read_as(Cells(grid, at, self.reading), self.features[name])
            for name, at in places.items()
        }
        return features_frame(columns, grid)

    def id_columns(self, grid: Grid) -> pd.DataFrame:
        """Return the ids."""
        places = (grid.find(name) for name in self.ids)
        return id_frame(grid, list(dict.fromkeys(at for at in places if at is not None)))

    def labels(self, grid: Grid, classes: Sequence[Any]) -> NDArray[np.object_] | None:
        """Return the true labels, spelt as `classes` are, if the rows have any."""
        if (at := grid.find(self.label)) is None:
            return None
        cells = Cells(grid, at, self.reading)
        known = {label_key(str(c)): c for c in classes} | {str(c): c for c in classes}
        words = [known.get(w, known.get(label_key(w), w)) for w in cells.words.to_pylist()]
        return np.where(cells.blank, np.array(None), np.array(words, object))[cells.codes]
