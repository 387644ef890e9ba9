"""A file's cells under their column names, before any type is decided."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from csforest.errors import InputError, listing, suggestion
from csforest.runtime.text import counted, folded

_NUMBER = re.compile(r"\s*-?[\d.,]+\s*")

MAX_COLUMNS = 200_000
HEAD_RECORDS = 200  # the header must be among these
_CELLS_AT_ONCE = 20_000  # few enough to stay in the cache, and out of the garbage collector's way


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


@dataclass(eq=False)
class Grid:
    """Columns of text, or of the file's own types where the format has any."""

    source: str
    names: list[str]
    columns: list[pa.Array]
    lines: NDArray[np.intp] | None = None  # where each row is in a text file or sheet
    delimiter: str | None = None
    numbered: bool = False  # the names are positions, as the file has no header
    decimal_marks: set[str] | None = field(default=None, repr=False)  # filled in when needed

    def __post_init__(self) -> None:
        check_width(len(self.names), self.source)
        if not self.columns or not len(self):
            raise InputError(f"{self.source} has no rows of data. Give a table with at least one.")
        self.names = [name.strip() or f"Unnamed: {at}" for at, name in enumerate(self.names)]
        if twice := [name for name, n in Counter(self.names).items() if n > 1]:
            places = [at + 1 for at, name in enumerate(self.names) if name == twice[0]]
            raise InputError(
                f"{self.source} has the duplicate column name {twice[0]!r} (columns {places[0]} "
                f"and {places[1]}). Rename one; or, if the file has no header, pass --no-header."
            )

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
        if (at := self.find(name)) is not None:
            return at
        if self.numbered:
            remedy = f"Give a position from 1 to {len(self.names)}, or -1 for the last."
        else:
            remedy = suggestion(name, self.names).strip() or (
                f"Its columns are {listing(self.names)}. If it has no header, pass --no-header."
            )
        raise InputError(f"{option}: {self.source} has no column {name!r}. {remedy}")

    def take(self, rows: NDArray[np.intp]) -> "Grid":
        """Select rows."""
        lines = None if self.lines is None else self.lines[rows]
        return replace(self, columns=[column.take(rows) for column in self.columns], lines=lines)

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


def without_blanks(records: Iterable[Record], empty: list[int] | None = None) -> Iterator[Record]:
    """Drop the rows that hold nothing. The lines of those that have cells are added to `empty`."""
    for record in records:
        if record.cells and (record.cells[0].strip() or "".join(record.cells).strip()):
            yield record
        elif record.cells and empty is not None:
            empty.append(record.line)


def _header_position(head: list[Record], expected: set[str]) -> int:
    """Find the header below any title: the first full row, or the one with the expected names."""
    usual = np.median([record.filled() for record in head[len(head) // 2 :]])
    full = [at for at, record in enumerate(head) if record.filled() > usual / 2]
    # A row that holds a number is data, even if one of its cells happens to be an expected name.
    wordy = full[:1] + [at for at in full[1:30] if not any(map(_NUMBER.fullmatch, head[at].cells))]
    return max(wordy, key=lambda at: len(expected.intersection(map(folded, head[at].cells))))


def split_header(
    records: Iterable[Record], source: str, no_header: bool, expected: set[str]
) -> tuple[list[str], Iterator[Record], int]:
    """Return the column names, the rows below them, and the number of title rows above."""
    rows = iter(records)
    head = list(islice(rows, 1))
    if not head:
        raise InputError(f"{source} is empty. Give a table with at least one row.")
    check_width(len(head[0].cells), source)
    head += islice(rows, max(min(HEAD_RECORDS, 10**6 // len(head[0].cells)), 5))
    if no_header:
        return numbered_names(len(head[0].cells)), chain(head, rows), 0
    at = _header_position(head, expected)
    return head[at].cells, chain(head[at + 1 :], rows), at


def _fitted(record: Record, names: list[str], source: str) -> list[str]:
    """Return a row of the header's length, if it differs only by empty cells at the end."""
    cells, width = record.cells, len(names)
    if "".join(cells[width:] + names[len(cells) :]).strip():
        raise InputError(
            f"{source}, line {record.line}: {counted(len(cells), 'field')} where {width} "
            f"{'is' if width == 1 else 'are'} expected. Correct the row or the header, and "
            "quote any field that holds the separator."
        )
    return (cells + [""] * width)[:width]


def grid_of(
    names: list[str], records: Iterable[Record], source: str, delimiter: str | None, numbered: bool
) -> Grid:
    """Gather rows of text into columns."""
    width, rows, pieces, lines = len(names), iter(records), [], []
    while some := list(islice(rows, _CELLS_AT_ONCE // width + 1)):
        cells = [r.cells if len(r.cells) == width else _fitted(r, names, source) for r in some]
        pieces.append(pa.array(list(chain.from_iterable(cells)), pa.large_string()))
        lines.append(np.array([record.line for record in some]))
    flat = pa.chunked_array(pieces, pa.large_string()).combine_chunks()
    del pieces
    columns = [flat.take(np.arange(at, len(flat), width)) for at in range(width)]
    kept = [at for at in range(width) if names[at].strip() or not _is_blank(columns[at])]
    return Grid(
        source,
        [names[at] for at in kept],
        [columns[at] for at in kept],
        np.concatenate(lines) if lines else None,
        delimiter,
        numbered,
    )


def _is_blank(column: pa.Array) -> bool:
    return not any(cell.strip() for cell in column.unique().to_pylist())
