"""Read a table in pieces as it arrives, in constant memory."""

import codecs
import io
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from csforest.errors import InputError, listing
from csforest.findings import notice
from csforest.io.formats import BINARY, TEXT, delimited, jsonl
from csforest.io.formats.delimited import (
    COMMENT,
    FENCE,
    RULE,
    SPACES,
    delimited_records,
    find_delimiter,
)
from csforest.io.formats.jsonl import is_json, json_grid, json_rows
from csforest.io.formats.source import Source, text_lines
from csforest.io.grid import HEAD_RECORDS, Grid, Reading, numbered_names
from csforest.io.headers import grid_of, has_units, with_row_names, without_blanks
from csforest.io.opening import grids_from_bytes, read_grids
from csforest.io.sources import (
    DAMAGE,
    check_encoding,
    damaged,
    decompressing,
    marked_encoding,
    open_source,
    source_name,
)
from csforest.runtime.text import folded

Row = TypeVar("Row")
Made = TypeVar("Made")

_BYTES_AT_ONCE = 1 << 19
_LONGEST_LINE = 1 << 26


def until_bad(make: Callable[[Any], Made], rows: Any) -> Iterator[Made]:
    """Yield what `make` gives for some rows. If one is bad, first yield it for those before."""
    try:
        made = make(rows)
    except InputError:
        if len(rows) > 1:
            yield from until_bad(make, rows[: len(rows) // 2])
            yield from until_bad(make, rows[len(rows) // 2 :])
        raise  # also if the rows are bad only together
    yield made


class _Arrivals:
    """The lines of a byte stream, and whether any that have arrived are still unread."""

    def __init__(self, pieces: Iterable[bytes], encoding: str, source: str) -> None:
        self._pieces, self._source = pieces, source
        self._decoder = codecs.getincrementaldecoder(encoding)()
        self._lines: deque[str] = deque()

    def any_waiting(self) -> bool:
        return any(line.strip() for line in self._lines)

    def _decoded(self, piece: bytes) -> tuple[str, UnicodeError | None]:
        """Return the text up to any bytes that cannot be decoded, and the error for those."""
        state = self._decoder.getstate()
        try:
            return self._decoder.decode(piece), None
        except UnicodeDecodeError as error:
            self._decoder.setstate(state)
            n_good = len(piece) - (len(error.object) - error.start)
            return self._decoder.decode(piece[: max(n_good, 0)]), error

    def __iter__(self) -> Iterator[str]:
        rest = ""
        for piece in self._pieces:
            text, error = self._decoded(piece)
            text = rest + text
            end = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1  # a last \r may precede \n
            self._lines.extend(io.StringIO(text[:end], newline=""))
            if len(rest := text[end:]) > _LONGEST_LINE:
                raise InputError(f"{self._source} has a line that never ends. Give a table.")
            while self._lines:
                yield self._lines.popleft()
            if error:
                raise error
        if rest := rest + self._decoder.decode(b"", final=True):
            yield rest

    def bunches(self, rows: Iterable[Row]) -> Iterator[list[Row]]:
        """Group rows, closing a group whenever the next row would have to be waited for."""
        bunch = []
        try:
            for row in rows:
                bunch.append(row)
                if not self.any_waiting():
                    yield bunch
                    bunch = []
        except InputError:
            yield from [bunch] * bool(bunch)
            raise
        if bunch:
            yield bunch


def _pieces(stream: Any, source: str) -> Iterator[bytes]:
    read = getattr(stream, "read1", stream.read)  # read1 returns whatever has arrived
    try:
        while piece := read(_BYTES_AT_ONCE):
            yield piece
    except DAMAGE as error:
        raise damaged(source, error) from error


def _head(lines: Iterator[str], names: Sequence[str], reading: Reading, source: str) -> list[str]:
    """Read up to the header, which is known by its names: there is no looking ahead."""
    head, no_header, separator = [], reading.no_header, reading.separator
    for line in islice(lines, HEAD_RECORDS):
        head.append(line)
        fields = re.split(f"[,;|\t{re.escape(separator or ',')}]", line.strip())
        words, spaced = (
            {folded(word.strip(' "')) for word in own} for own in (fields, line.split())
        )
        is_header = any(folded(n) in words or f'"{n}"' in line for n in names)
        # A title may mention a column, but a header that is parted by spaces has them all.
        is_header = is_header or all(folded(n) in spaced for n in names)
        if no_header and COMMENT.match(line) and max(len(fields), len(line.split())) < len(names):
            continue
        if line.strip() and (no_header or is_header or is_json([line])):
            return head
    raise InputError(
        f"{source} has no header with the model's columns, {listing(names)}. "
        "Add one, or pass --no-header."
    )


def _text_grids(
    pieces: Iterable[bytes],
    encoding: str,
    source: str,
    reading: Reading,
    names: Sequence[str],
    numeric: Sequence[str],
) -> Iterator[Grid]:
    no_header = reading.no_header
    arrivals = _Arrivals(pieces, encoding, source)
    lines = text_lines(arrivals, encoding, source)
    head = _head(lines, names, reading, source)
    if any(map(FENCE.fullmatch, head)):
        notice(f"{source} is Markdown. Only the table in it is read.")
        lines = takewhile(lambda line: not FENCE.fullmatch(line), lines)
    every_line = chain([""] * (len(head) - 1), head[-1:], lines)  # titles keep their line numbers
    if is_json(head[-1:]):
        keys: Sequence[str] = ()
        for objects in arrivals.bunches(json_rows(every_line, source)):
            for grid in until_bad(partial(json_grid, source=source, names=keys), objects):
                keys = keys or grid.names
                yield grid
        return
    delimiter = reading.separator or find_delimiter(
        head[-1:], set(map(folded, names)), reading.decimal
    )
    if names[1:] and delimiter not in head[-1] and not reading.separator:
        delimiter = SPACES
    records = delimited_records(every_line, delimiter, source)
    if (first := next(without_blanks(records), None)) is None:
        return
    header = numbered_names(len(first.cells)) if no_header else first.cells
    marks, is_first = None, not no_header
    for bunch in arrivals.bunches(chain([first] * no_header, records)):
        if rows := list(without_blanks(bunch)):
            header = with_row_names(header, rows) if is_first else header
            make = partial(grid_of, header, source=source, delimiter=delimiter, numbered=no_header)
            for grid in until_bad(make, rows):
                if is_first and has_units(grid, reading, numeric):
                    notice(
                        f"{grid.place(0)}: left out the row below the header, which holds units."
                    )
                    if len(grid) == 1:
                        is_first = False
                        continue
                    grid = grid.take(np.arange(1, len(grid)))
                grid.decimal_marks, is_first = marks, False
                yield grid
                marks = grid.decimal_marks or None


def _is_streamed(start: Source) -> bool:
    """Say from a file's first bytes whether it is in a format that can be read as it arrives."""
    if start.raw.startswith(b"PK\x03\x04"):  # its index is at the end
        return False
    if any(kind.recognises(start) for kind in BINARY):
        return False
    text = start.raw.decode(marked_encoding(start.raw) or "latin-1", "replace")
    start.raw = text.replace("\0", "").encode(errors="replace")
    if text.lstrip().startswith("%"):  # ARFF's comments may outlast the first piece
        return False
    if any(map(RULE.fullmatch, text.split("\n", HEAD_RECORDS)[:-1])):  # a Markdown table
        return False
    if is_json(start.head) and jsonl.is_array(start.head):
        return False
    return next(kind for kind in TEXT if kind.recognises(start)) in (jsonl, delimited)


def stream_grids(
    path: Path,
    reading: Reading,
    names: Sequence[str],
    others: Sequence[str] = (),
    numeric: Sequence[str] = (),
) -> Iterator[Grid]:
    """Yield a text table in pieces as they arrive; other formats come in one piece.

    `names` are the features, of which `numeric` hold numbers. `others` are any further columns that
    may hold text.
    """
    expected = others if reading.transpose else names
    source = source_name(path)
    if path.is_dir():
        yield from read_grids([path], reading)
        return
    with open_source(path) as file:
        pieces = _pieces(
            decompressing(file, file.peek(8) if hasattr(file, "peek") else b""), source
        )
        first = next(pieces, b"")
        if reading.transpose or not _is_streamed(Source(source, first, reading, set())):
            yield from grids_from_bytes([b"".join([first, *pieces])], [source], reading, expected)
        else:
            encoding = check_encoding(marked_encoding(first) or reading.encoding or "utf-8")
            yield from _text_grids(
                chain([first], pieces), encoding, source, reading, names, numeric
            )
