"""A file's cells under their column names, before any type is decided."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from csforest.data.kinds import Categories
from csforest.data.names import Aliases, distinct_names
from csforest.errors import InputError, listing, suggestion
from csforest.runtime.arrays import Indices
from csforest.runtime.text import folded

MAX_COLUMNS = 200_000
ROW_NUMBERS = "row", "sample_row"  # a sample gives them the first name that its batch lacks
HEAD_RECORDS = 200  # the header must be among these


class Record(NamedTuple):
    """One row of text, and the line on which it starts."""

    line: int
    cells: list[str]

    def filled(self) -> int:
        """Count the cells that are not blank."""
        return sum(bool(cell.strip()) for cell in self.cells)


@dataclass(frozen=True)
class Reading:
    """What the user says about the files. Anything left out is detected."""

    no_header: bool = False
    sheets: Sequence[str] = ()  # one for all workbooks, or one for each file
    encoding: str | None = None
    decimal: str | None = None  # "." or ","
    missing: Sequence[str] = ()  # further spellings of a missing value
    text: Sequence[str] = ()  # columns to take as categories, exactly as spelt
    free_text: Sequence[str] = ()  # columns of free text, beside those that are recognised
    separator: str | None = None  # a space stands for runs of spaces and tabs
    transpose: bool = False
    matrix: str = "X"  # of an AnnData file


class Block(NamedTuple):
    """Numeric features that are kept as one matrix, which may be sparse."""

    names: list[str]
    matrix: Any  # (n_rows, n_features)
    is_open: bool = False  # a feature that it does not name is zero
    aliases: Aliases | None = None


@dataclass(eq=False)
class Grid:
    """Columns of text, or of the file's own types where the format has any.

    If there is a `block`, it holds all the features.
    """

    source: str
    names: list[str]
    columns: list[pa.Array]
    lines: Indices | None = None  # where each row is in a text file or sheet
    delimiter: str | None = None
    numbered: bool = False  # the names are positions, as the file has no header
    decimal_marks: set[str] | None = field(default=None, repr=False)  # filled in when needed
    block: Block | None = None
    key: int | None = None  # the column that is known to name the rows
    n_aside: int = 0  # leading columns that are known not to be features
    repeated: list[str] = field(default_factory=list)  # names that had to be numbered
    header: list[str] = field(default_factory=list)  # all names as they were, if any had to be
    kinds: dict[str, str] = field(default_factory=dict)  # of columns, where the format knows them
    value_labels: dict[str, dict[str, float]] = field(default_factory=dict)  # each label's code
    omits_gaps: bool = False  # as in JSON, a column that is never filled does not occur

    def __post_init__(self) -> None:
        check_width(len(self.names), self.source)
        if not self.columns or not len(self):
            raise InputError(f"{self.source} has no rows of data. Give a table with at least one.")
        self.names = [name.strip() or f"Unnamed: {at}" for at, name in enumerate(self.names)]
        self.kinds = {name.strip(): kind for name, kind in self.kinds.items()}
        if twice := [name for name, n in Counter(self.names).items() if n > 1]:
            self.repeated, self.header = twice, self.names
            self.names = distinct_names(self.names, ".")

    def __len__(self) -> int:
        return len(self.columns[0])

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for at, name in enumerate(self.names):
            positions.setdefault(folded(name), []).append(at)
        return positions

    def find(self, name: str) -> int | None:
        """Return a column's position, ignoring case and padding unless they tell two apart."""
        near = self._positions.get(folded(name), [])
        exact = [at for at in near if self.names[at] == name.strip()]
        if len(near) > 1 and not exact:
            raise InputError(
                f"In {self.source}, {name!r} could be any of "
                f"{listing(self.names[at] for at in near)}. Rename one."
            )
        return next(iter(exact or near), None)

    def require(self, name: str, option: str) -> int:
        """Return the position of a column that the user named."""
        if self.numbered and name in ("-1", "last"):
            return len(self.names) - 1
        if folded(name) in map(folded, self.repeated):
            raise InputError(f"{option}: {self.source} has several columns {name!r}. Rename one.")
        if (at := self.find(name)) is not None:
            return at
        if name == "1" and (at := self.find("Unnamed: 0")) == 0:
            return at
        if "image" in self.kinds.values() and option == "--label":
            remedy = (
                "The classes of images are their subfolders. Make one for each, and drop --label."
            )
        elif self.numbered:
            remedy = f"Give a position from 1 to {len(self.names)}, or -1 for the last."
        else:
            remedy = suggestion(name, self.names).strip() or (
                f"Its columns are {listing(self.names)}. If it has no header, pass --no-header."
            )
        raise InputError(f"{option}: {self.source} has no column {name!r}. {remedy}")

    def may_omit(self, name: str, expected: Sequence[str]) -> bool:
        """Say whether a column may be absent for want of any value, and not by a misspelling."""
        return self.omits_gaps and not suggestion(name, set(self.names).difference(expected))

    def gaps_for(self, name: str) -> "Grid":
        """Return one empty column for these rows."""
        return Grid(self.source, [name], [pa.nulls(len(self), pa.string())], self.lines)

    def take(self, rows: Indices) -> "Grid":
        """Select rows."""
        lines = None if self.lines is None else self.lines[rows]
        block = self.block and self.block._replace(matrix=self.block.matrix[rows])
        return replace(self, columns=[c.take(rows) for c in self.columns], lines=lines, block=block)

    def place(self, row: int) -> str:
        """Say where a row is."""
        where = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.source}, {where}"


def check_width(n_columns: int, source: str) -> None:
    """Refuse a table with more columns than the limit."""
    if n_columns > MAX_COLUMNS:
        raise InputError(
            f"{source} has {n_columns:,} columns and the limit is {MAX_COLUMNS:,}. "
            "Check that rows and columns are not swapped, or reduce the columns."
        )


def numbered_names(n_columns: int) -> list[str]:
    """Name columns by position, from 1."""
    return [str(at + 1) for at in range(n_columns)]


def cell_text(value: Any) -> str:
    """Write a value from a typed format as a text file would hold it."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    if isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=False)
    return "" if value is None else str(value)


def arrow_grid(table: pa.Table, source: str) -> Grid:
    """Wrap a typed table."""
    names = [re.sub(r"^__index_level_(\d+)__$", r"Unnamed: \1", n) for n in table.column_names]
    columns = [column.combine_chunks() for column in table.columns]
    plain = [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in columns]
    return Grid(source, names, plain, kinds=declared_categories(table.schema))


def declared_categories(schema: pa.Schema) -> dict[str, str]:
    """Return the categorical columns. Ordered numbers are left as numbers, to keep their order.

    Parquet gives categories of numbers back as plain numbers, and says what they were beside them.
    """
    ordered = {own.name: own.type.ordered for own in schema if pa.types.is_dictionary(own.type)}
    with suppress(ValueError, TypeError, KeyError, AttributeError):  # the note may be anything
        for own in (schema.pandas_metadata or {}).get("columns", ()):
            if own["pandas_type"] == "categorical":
                ordered[own["field_name"]] = own["metadata"]["ordered"]
    return {name: Categories.kind for name, is_ordered in ordered.items() if not is_ordered}


def frame_grid(frame: pd.DataFrame, source: str) -> Grid:
    """Wrap what another library has read. A column of mixed types becomes text."""
    columns = []
    for _, column in frame.items():
        plain = column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column
        try:
            columns.append(pa.array(plain.infer_objects(), from_pandas=True))
        except pa.ArrowException:
            columns.append(pa.array([cell_text(None if pd.isna(v) else v) for v in plain]))
    return arrow_grid(pa.table(columns, [str(name) for name in frame.columns]), source)
