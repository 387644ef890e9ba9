"""Read a table in pieces as it arrives, in constant memory."""

import codecs
import io
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any, TypeVar

from csforest.errors import InputError, listing
from csforest.io.decoding import check_encoding, marked_encoding
from csforest.io.formats import BINARY_MARKS, grids_from_bytes, is_json, read_grids, text_lines
from csforest.io.grid import HEAD_RECORDS, Grid, Reading, grid_of, numbered_names, without_blanks
from csforest.io.records import delimited_records, find_delimiter, json_grid, json_rows
from csforest.io.sources import DAMAGE, damaged, decompressing, open_source, source_name
from csforest.runtime.text import folded

Row = TypeVar("Row")

_BYTES_AT_ONCE = 1 << 19
_LONGEST_LINE = 1 << 26


class _Arrivals:
    """The lines of a byte stream, and whether any that have arrived are still unread."""

    def __init__(self, pieces: Iterable[bytes], encoding: str, source: str) -> None:
        self._pieces, self._source = pieces, source
        self._decoder = codecs.getincrementaldecoder(encoding)()
        self._lines: deque[str] = deque()

    def any_waiting(self) -> bool:
        return any(line.strip() for line in self._lines)

    def __iter__(self) -> Iterator[str]:
        rest = ""
        for piece in self._pieces:
            text = rest + self._decoder.decode(piece)
            end = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1  # a last \r may precede \n
            self._lines.extend(io.StringIO(text[:end], newline=""))
            if len(rest := text[end:]) > _LONGEST_LINE:
                raise InputError(f"{self._source} has a line that never ends. Give a table.")
            while self._lines:
                yield self._lines.popleft()
        if rest := rest + self._decoder.decode(b"", final=True):
            yield rest

    def bunches(self, rows: Iterable[Row]) -> Iterator[list[Row]]:
        """Group rows, closing a group whenever the next row would have to be waited for."""
        bunch = []
        for row in rows:
            bunch.append(row)
            if not self.any_waiting():
                yield bunch
                bunch = []
        if bunch:
            yield bunch


def _pieces(stream: Any, source: str) -> Iterator[bytes]:
    read = getattr(stream, "read1", stream.read)  # read1 returns whatever has arrived
    try:
        while piece := read(_BYTES_AT_ONCE):
            yield piece
    except DAMAGE as error:
        raise damaged(source, error) from error


def _head(lines: Iterator[str], names: Sequence[str], no_header: bool, source: str) -> list[str]:
    """Read up to the header, which is known by its names: there is no looking ahead."""
    head = []
    for line in islice(lines, HEAD_RECORDS):
        head.append(line)
        words = {folded(word.strip(' "')) for word in re.split(r"[,;|\t]", line.strip())}
        is_header = any(folded(n) in words or f'"{n}"' in line for n in names)
        if line.strip() and (no_header or is_header or is_json([line])):
            return head
    raise InputError(
        f"{source} has no header with the model's columns, {listing(names)}. "
        "Add one, or pass --no-header."
    )


def _text_grids(
    pieces: Iterable[bytes], encoding: str, source: str, reading: Reading, names: Sequence[str]
) -> Iterator[Grid]:
    no_header = reading.no_header
    arrivals = _Arrivals(pieces, encoding, source)
    lines = text_lines(arrivals, encoding, source)
    head = _head(lines, names, no_header, source)
    every_line = chain([""] * (len(head) - 1), head[-1:], lines)  # titles keep their line numbers
    if is_json(head[-1:]):
        keys: Sequence[str] = ()
        for objects in arrivals.bunches(json_rows(every_line, source)):
            grid = json_grid(objects, source, keys)
            keys = keys or grid.names
            yield grid
        return
    delimiter = find_delimiter(head[-1:], set(map(folded, names)), reading.decimal)
    records = delimited_records(every_line, delimiter, source)
    if (first := next(without_blanks(records), None)) is None:
        return
    header = numbered_names(len(first.cells)) if no_header else first.cells
    marks = None
    for bunch in arrivals.bunches(chain([first] * no_header, records)):
        if rows := list(without_blanks(bunch)):
            grid = grid_of(header, rows, source, delimiter, no_header)
            grid.decimal_marks = marks
            yield grid
            marks = grid.decimal_marks or None


def stream_grids(path: Path, reading: Reading, names: Sequence[str]) -> Iterator[Grid]:
    """Yield a text table in pieces as they arrive; other formats come in one piece."""
    source = source_name(path)
    if path.is_dir():
        yield from read_grids([path], reading)
        return
    with open_source(path) as file:
        pieces = _pieces(
            decompressing(file, file.peek(8) if hasattr(file, "peek") else b""), source
        )
        first = next(pieces, b"")
        if first.startswith(BINARY_MARKS):
            yield from grids_from_bytes([b"".join([first, *pieces])], [source], reading, names)
        else:
            encoding = check_encoding(marked_encoding(first) or reading.encoding or "utf-8")
            yield from _text_grids(chain([first], pieces), encoding, source, reading, names)
