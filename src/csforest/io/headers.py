"""Find the header among rows of text, and gather the rows below it into columns."""

import re
from collections.abc import Collection, Iterable, Iterator
from itertools import chain, islice

import numpy as np
import pyarrow as pa

from csforest.errors import InputError
from csforest.io.grid import HEAD_RECORDS, Grid, Reading, Record, check_width, numbered_names
from csforest.io.values.cells import MISSING_WORDS
from csforest.runtime.text import counted, folded

_NUMBER = re.compile(r"\s*-?[\d.,]+\s*")
_ANY_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?")
_UNIT = re.compile(r"[^<>#].{0,24}")
_CELLS_AT_ONCE = 20_000  # few enough to stay in the cache, and out of the garbage collector's way
_ROW_NAMES = "Unnamed: 0 "  # the space, which a grid drops, shows that the name is ours
_NEARLY_ALL = 0.9
_TOTALS = {"total", "totals", "grand total", "sum", "summe", "gesamt", "totale", "totaal"}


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


def with_row_names(names: list[str], below: list[Record]) -> list[str]:
    """Add the name that R leaves out of a header, if the rows have one field more than it."""
    longer = [record for record in below if len(record.cells) == len(names) + 1]
    is_short = len(longer) >= _NEARLY_ALL * len(below) and any(r.cells[-1].strip() for r in longer)
    return [_ROW_NAMES, *names] if is_short else names


def _filled_out(rows: Iterable[Record], width: int, short: list[int]) -> Iterator[Record]:
    """Pad rows with missing values, as R does, and add their lines to `short`."""
    for line, cells in rows:
        short += [line] * (len(cells) < width)
        yield Record(line, cells + [""] * (width - len(cells)))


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
    return with_row_names(head[at].cells, head[at + 1 :]), chain(head[at + 1 :], rows), at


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


def _is_total(grid: Grid) -> bool:
    """Say whether the last row starts with a word such as "Total", which no other row has there."""
    for column in grid.columns:
        if word := column[-1].as_py().strip():
            is_sum = folded(word).rstrip(":") in _TOTALS
            return is_sum and len(grid) > 2 and column.index(column[-1]).as_py() == len(grid) - 1
    return False


def has_units(grid: Grid, reading: Reading, numeric: Collection[str] = ()) -> bool:
    """Say whether the first row has units, such as "kg", above columns of numbers.

    It must have no number in any column, since a row of data may have "<LOD" in some. The
    columns `numeric` are known to be of numbers, so no rows need have arrived to show it.
    """
    cells = {column[0].as_py().strip() for column in grid.columns}
    has_dashes = len(grid.names) > 2 and cells - {""} == {"-"}  # for "no unit"
    if has_dashes and (len(grid) > 1 or numeric):
        return True
    words, n_numeric = [], 0
    known = set(map(grid.find, numeric))
    for at, column in enumerate(grid.columns[:HEAD_RECORDS]):
        first, *below = (cell.strip() for cell in column[:HEAD_RECORDS].to_pylist())
        if _ANY_NUMBER.fullmatch(first):
            return False
        filled = [cell for cell in below if cell]
        n_numbers = sum(map(bool, map(_ANY_NUMBER.fullmatch, filled)))
        if at in known or n_numbers >= max(3, _NEARLY_ALL * len(filled)):
            n_numeric += 1
            words += [first] * bool(_UNIT.fullmatch(first) and first not in below)
    words = [
        word
        for word in words
        if folded(word) not in {*MISSING_WORDS, *map(folded, reading.missing)}
    ]
    return len(words) >= max(n_numeric / 2, 2) or any(word[0] in "[(%°" for word in words)


def under_header(
    records: Iterable[Record],
    source: str,
    delimiter: str | None,
    reading: Reading,
    expected: set[str],
) -> tuple[Grid, list[str]]:
    """Return the table, and remarks on the rows that were left out."""
    empty: list[int] = []
    filled = without_blanks(records, empty)
    header, rows, n_titles = split_header(filled, source, reading.no_header, expected)
    short: list[int] = []
    rows = _filled_out(rows, len(header), short) if header[:1] == [_ROW_NAMES] else rows
    grid = grid_of(header, rows, source, delimiter, reading.no_header)
    assert grid.lines is not None
    remarks = [f"{source}: skipped {counted(n_titles, 'title row')} above the header."] * bool(
        n_titles
    )
    if inside := [line for line in empty if grid.lines[0] < line < grid.lines[-1]]:
        remarks.append(
            f"{source}: skipped {counted(len(inside), 'row')} of empty cells, first on line "
            f"{inside[0]}. Row numbers in the output do not count them."
        )
    if short:
        remarks.append(
            f"{source}: {counted(len(short), 'row')} cut short, first on line {short[0]}. The "
            "values that are lacking count as missing."
        )
    if not (reading.transpose or reading.no_header) and has_units(grid, reading):
        remarks.append(f"{grid.place(0)}: left out the row below the header, which holds units.")
        grid = grid.take(np.arange(1, len(grid)))
    if not reading.transpose and _is_total(grid):
        remarks.append(f"{grid.place(len(grid) - 1)}: left out the last row, which is a total.")
        grid = grid.take(np.arange(len(grid) - 1))
    return grid, remarks
