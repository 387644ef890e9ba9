"""JSON Lines, and a JSON array of objects."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from csforest.errors import InputError
from csforest.io.formats.source import Source
from csforest.io.grid import Grid, cell_text, check_width

_MARK = re.compile(r"\s*([\[,\]])\s*")  # around the items of an array


def is_json(head: Sequence[str]) -> bool:
    """Say whether the first lines of a text are JSON rather than delimited."""
    return bool(re.match(r'\s*(\[\s*)?\{\s*["}]', "".join(head[:20])))


def is_array(head: Sequence[str]) -> bool:
    """Say whether JSON is one array, which cannot be read as it arrives."""
    return "".join(head[:20]).lstrip().startswith("[")


def recognises(source: Source) -> bool:
    """Look for an object."""
    return is_json(source.head)


def read(source: Source) -> Grid:
    """Read the objects."""
    rows = _array_rows if is_array(source.head) else json_rows
    return json_grid(rows(source.lines(), source.name), source.name)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError(f"duplicate key {Counter(k for k, _ in pairs).most_common(1)[0][0]!r}")
    return found


# Numbers stay text, so no digit is lost.
_DECODER = json.JSONDecoder(
    object_pairs_hook=_object, parse_float=str, parse_int=str, parse_constant=str
)


def _array_rows(lines: Iterable[str], source: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield each object of an array, after the line on which it starts."""
    text, line, at = "".join(lines), 1, 0
    try:
        mark = _MARK.match(text)
        while mark and mark[1] == ("," if at else "["):
            line, at = line + text.count("\n", at, mark.end()), mark.end()
            row, end = _DECODER.raw_decode(text, at)
            if not isinstance(row, dict):
                raise ValueError("an item is not an object")
            yield line, row
            mark = _MARK.match(text, end)
        if not mark or mark[1] != "]" or mark.end() < len(text):
            raise ValueError("the array is not closed, or something follows it")
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{source}, line {line}: not a JSON array of objects ({error}). Give one such array, "
            "or one object on each line."
        ) from error


def json_rows(lines: Iterable[str], source: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield each line's number and object."""
    for number, line in enumerate(lines, start=1):
        try:
            row = _DECODER.decode(line) if line.strip() else None
            if line.strip() and not isinstance(row, dict):
                raise ValueError("not an object")
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{source}, line {number}: not JSON Lines ({error}). Write one object on each line."
            ) from error
        if row is not None:
            yield number, row


def json_grid(
    rows: Iterable[tuple[int, dict[str, Any]]], source: str, names: Sequence[str] = ()
) -> Grid:
    """Gather objects into columns. A key that a row lacks is a missing value."""
    columns: dict[str, list[pa.Array]] = {name: [] for name in names}
    lines: list[int] = []
    remaining = iter(rows)
    while some := list(islice(remaining, 10_000)):
        for key in dict.fromkeys(key for _, row in some for key in row):
            columns.setdefault(key, [pa.nulls(len(lines), pa.large_string())])
        check_width(len(columns), source)
        try:
            for key, pieces in columns.items():
                values = (row.get(key) for _, row in some)
                cells = [None if value is None else cell_text(value) for value in values]
                pieces.append(pa.array(cells, pa.large_string()))
        except UnicodeEncodeError as error:
            raise InputError(f"{source} holds a broken \\u escape. Correct it.") from error
        lines += (number for number, _ in some)
    joined = [pa.concat_arrays(pieces) for pieces in columns.values() if pieces]
    return Grid(source, list(columns), joined, np.array(lines), omits_gaps=True)
