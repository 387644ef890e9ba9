"""JSON Lines."""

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


def is_json(head: Sequence[str]) -> bool:
    """Say whether the first lines of a text are JSON rather than delimited."""
    return bool(re.match(r'\s*(\[\s*)?\{\s*["}]', "".join(head[:20])))


def recognises(source: Source) -> bool:
    """Look for an object."""
    return is_json(source.head)


def read(source: Source) -> Grid:
    """Read one object from each line."""
    return json_grid(json_rows(source.lines(), source.name), source.name)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(found := dict(pairs)) < len(pairs):
        raise ValueError(f"duplicate key {Counter(k for k, _ in pairs).most_common(1)[0][0]!r}")
    return found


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
    return Grid(source, list(columns), joined, np.array(lines), omits_gaps=True)
