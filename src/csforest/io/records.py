"""Read text as rows: delimited, or JSON Lines."""

import csv
import json
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from csforest.errors import InputError
from csforest.io.grid import HEAD_RECORDS, Grid, Record, check_width
from csforest.runtime.text import folded

_DELIMITERS = "\t;|,"  # a tie goes to the earlier, since commas also occur inside numbers
_LONGEST_FIELD = 1 << 24


def _agreement(lines: Sequence[str], delimiter: str) -> float:
    """Return the share of rows that have the usual number of fields, if that is more than one."""
    try:
        widths = [len(row) for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]
    except csv.Error:
        return 0
    several = Counter(width for width in widths if width > 1)
    return max(several.values()) / len(widths) if 2 * several.total() >= len(widths) else 0


def find_delimiter(head: Sequence[str], names: Collection[str], decimal: str | None) -> str:
    """Return the separator that splits the first lines most evenly. `names` are folded."""
    lines = [line for line in head[:HEAD_RECORDS] if line.strip()]
    if lines and lines[0].strip('"').lower().startswith("sep=") and len(lines[0].strip()) <= 7:
        return lines[0].strip('"')[4]
    csv.field_size_limit(_LONGEST_FIELD)
    bare_decimals = decimal == "," and all(re.fullmatch(r"[-\d.]+(,\d+)?\s*", s) for s in lines)
    if bare_decimals or (lines and folded(lines[0]) in names):
        return "\t"  # a single column, whose commas separate nothing
    scores = {d: _agreement(lines, d) for d in _DELIMITERS if any(d in s for s in lines)}
    best = max(scores, key=lambda delimiter: scores[delimiter], default=",")
    return best if scores.get(best) else ","


class _Padded(csv.excel):
    skipinitialspace = True
    strict = True


def delimited_records(lines: Iterable[str], delimiter: str, source: str) -> Iterator[Record]:
    """Yield rows, refusing a quote that is never closed: it would swallow the rows below."""
    reader, start = csv.reader(lines, _Padded, delimiter=delimiter), 1
    try:
        for cells in reader:
            if not (start == 1 and "".join(cells).lower().strip("|;\t,") == "sep="):
                yield Record(start, cells)
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{source}, line {start}: a quoted field is malformed ({error}). Close the quote "
            'right before the separator, and write a quote inside a field as "".'
        ) from error


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError(f"duplicate key {Counter(k for k, _ in pairs).most_common(1)[0][0]!r}")
    return found


def cell_text(value: Any) -> str:
    """Write a value from a typed format as a text file would hold it."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    if isinstance(value, dict | list):
        return json.dumps(value, ensure_ascii=False)
    return "" if value is None else str(value)


def json_rows(lines: Iterable[str], source: str) -> Iterator[tuple[int, dict[str, Any]]]:
    """Yield each line's number and object. Numbers stay text, so no digit is lost."""
    decoder = json.JSONDecoder(
        object_pairs_hook=_object, parse_float=str, parse_int=str, parse_constant=str
    )
    for number, line in enumerate(lines, start=1):
        try:
            row = decoder.decode(line) if line.strip() else None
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
                cells = [cell_text(row.get(key)) for _, row in some]
                pieces.append(pa.array(cells, pa.large_string()))
        except UnicodeEncodeError as error:
            raise InputError(f"{source} holds a broken \\u escape. Correct it.") from error
        lines += (number for number, _ in some)
    joined = [pa.concat_arrays(pieces) for pieces in columns.values() if pieces]
    return Grid(source, list(columns), joined, np.array(lines))
