"""A batch's rows as a person reads them: their ids, their values, and a search among both."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from csforest.data.kinds import Images, Texts
from csforest.data.kinds.categories import Coded
from csforest.data.vectors import encodable
from csforest.discovery.excerpts import Excerpts
from csforest.discovery.groups import Group
from csforest.discovery.reasons import column_name
from csforest.embedding.pictures import Picture
from csforest.io.output.results import row_names
from csforest.runtime.arrays import Indices, Mask, Matrix
from csforest.runtime.text import as_unicode
from csforest.workflows.batches import ids_of
from csforest.workspace.batch import Batch
from csforest.workspace.details import kept_map
from csforest.workspace.files import IMAGES
from csforest.workspace.tables import read_rows

_MOST_COLUMNS = 200  # nobody reads more of one row
_HIGHEST = 30  # values that are shown of a wider row, such as a cell's genes
_MOST_WORDS = 20  # of a search


class Value(NamedTuple):
    """What one row has in one column."""

    column: int  # its position; -1 for an id
    name: str
    kind: str
    text: str


def _searchable(texts: Sequence[object]) -> pa.Array:
    """Write texts so that neither case nor the form of a letter counts."""
    words = pa.array(list(map(as_unicode, texts)), pa.large_string())
    return pc.utf8_lower(pc.utf8_normalize(words, "NFKC"))


class Contents:
    """The rows of one batch, in memory. They never change."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self.table = read_rows(batch._folder, batch._entry.token)
        self.excerpts = Excerpts.of_table(self.table)
        self.items = [at for at, _ in encodable(self.table)]  # the columns of text or images
        texts = {str(self.table.names[at]) for at in self.items}
        ids = ids_of(batch)
        self._ids = ids[[name for name in ids if name not in texts]]
        self._row_names = row_names(self._ids)
        self._places: Matrix | None = None

    @property
    def places(self) -> Matrix | None:
        """Each row's place on the map, once that has been drawn."""
        if self._places is None:
            self._places = kept_map(self._batch._folder, self._batch._entry)
        return self._places

    def name_of(self, row: int) -> str:
        """Return a row's id, or else its number."""
        name = str(self._row_names[row])
        return f"row {name}" if self._row_names.name == "row" else name

    def _column_name(self, at: int) -> str:
        table = self.table
        if table.named:
            return column_name(table.names[at])
        return table.columns[at].kind if at in self.items else column_name(at + 1)

    def values(self, rows: Indices, columns: Sequence[int]) -> list[list[Value]]:
        """Return what each of some rows has in some columns."""
        found: list[list[Value]] = [[] for _ in rows]
        for at in columns:
            column = self.table.columns[at].take(rows)
            for own, text in zip(found, column.texts(), strict=True):
                own.append(Value(at, self._column_name(at), column.kind, text))
        return found

    def telling(self, groups: Sequence[Group], most: int) -> list[int]:
        """Return the texts and images, and then the columns that set `groups` apart, or any."""
        names = self.table.names
        of_groups = (
            trait.column
            for group in groups
            for trait in group.traits
            # A batch of cells may have other genes than were scored, and so other positions.
            if 0 <= trait.column < len(names)
            and trait.text.startswith(column_name(names[trait.column]))
        )
        chosen = list(dict.fromkeys([*self.items, *of_groups, *range(min(most, len(names)))]))
        return chosen[: max(most, len(self.items))]

    @property
    def is_wide(self) -> bool:
        """Whether the rows are more numbers than anyone reads."""
        return self.table.matrix is not None and len(self.table.names) > _MOST_COLUMNS

    def highest(self, row: int, most: int) -> list[Value]:
        """Return the highest values of such a row."""
        rows = np.array([row])
        own = self.table.matrix[rows]
        own = np.nan_to_num(own.toarray() if hasattr(own, "toarray") else own)[0]
        return self.values(rows, np.argsort(-own.astype(float), kind="stable")[:most].tolist())[0]

    def whole_row(self, row: int) -> list[Value]:
        """Return all of a row, or its highest values if it is wide; and then its further ids."""
        if self.is_wide:
            values = self.highest(row, _HIGHEST)
        else:
            (values,) = self.values(np.array([row]), self.telling((), _MOST_COLUMNS))
        ids = [
            Value(-1, name, "id", str(column.iloc[row]))
            for name, column in self._ids.items()
            if name != self._row_names.name and column.notna().iloc[row]
        ]
        return [*values, *ids]

    def picture(self, row: int, column: int) -> Picture | None:
        """Return one of the workspace's own images, and no file that a link there leads out to."""
        images = self.table.columns[column] if column in self.items else None
        if not isinstance(images, Images) or images.missing[row]:
            return None
        picture = images.item(images.levels[images.codes[row]])
        inside = self._batch._folder.resolve() / IMAGES
        return picture if inside in picture.source.resolve().parents else None

    @cached_property
    def _id_words(self) -> list[pa.Array]:
        columns = [own.tolist() for _, own in self._ids.items()]
        if self._row_names.name == "row":
            columns.append(self._row_names.tolist())
        return list(map(_searchable, columns))

    @cached_property
    def _levels(self) -> list[tuple[pa.Array, Indices]]:
        """The distinct texts of each column that has any, and which of them each row has."""
        columns = self.table if self.table.matrix is None else ()
        return [
            (_searchable(own.levels), own.codes)
            for own in columns
            if isinstance(own, Coded) and not isinstance(own, Images)
        ]

    @property
    def has_texts(self) -> bool:
        """Whether any column is free text."""
        return any(isinstance(self.table.columns[at], Texts) for at in self.items)

    def with_id(self, typed: str) -> Mask:
        """Mark the rows that have exactly this id."""
        text = _searchable([typed.strip()])[0].as_py()
        if self._row_names.name == "row":
            text = text.removeprefix("row ")
        return np.asarray(np.any([pc.equal(own, text) for own in self._id_words], axis=0))

    def with_words(self, typed: str) -> Mask:
        """Mark the rows that have each of some words, in an id, a text or a category."""
        found = np.ones(len(self.table), bool)
        for word in _searchable(typed.split()[:_MOST_WORDS]).to_pylist():
            has_it = np.zeros(len(found), bool)
            for ids in self._id_words:
                has_it |= np.asarray(pc.match_substring(ids, word))
            for levels, codes in self._levels:
                has_it |= np.append(pc.match_substring(levels, word), False)[codes]
            found &= has_it
        return found
