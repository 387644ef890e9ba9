"""Weka's ARFF, dense or sparse. SciPy's reader has neither sparse rows nor strings."""

import re
from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from csforest.data.kinds import Categories
from csforest.io.formats.source import Source
from csforest.io.grid import Grid, Record
from csforest.io.headers import grid_of
from csforest.io.sources import MAX_BYTES, check_size
from csforest.io.values.cells import Cells

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.+)", re.I)
_TOKEN = re.compile(rf"{_QUOTED}|[{{}}%,]|[^\s{{}}%,]+")
_CONTROLS = {"n": "\n", "r": "\r", "t": "\t"}
_DIRECTIVES = {"yy": "%y", "MMM": "%b", "MMMM": "%B", "EEEE": "%A", "%": "%%"}
_DIRECTIVES |= {
    java: f"%{own}" for java, own in zip("yMdDHhmsSaEZXz", "YmdjHIMSfpazzZ", strict=True)
}


class _Attribute(NamedTuple):
    name: str
    default: str  # what a sparse row leaves out
    is_category: bool
    date_format: str | None  # in the letters of Java's SimpleDateFormat


def _value(token: str) -> str:
    if len(token) > 1 and token[0] == token[-1] and token[0] in "'\"":
        return re.sub(r"\\(.)", lambda found: _CONTROLS.get(found[1], found[1]), token[1:-1])
    return "" if token == "?" else token


def _tokens(text: str) -> list[str]:
    """Split a line up to any comment."""
    found = _TOKEN.findall(text)
    return found[: found.index("%")] if "%" in found else found


def _fields(tokens: list[str], width: int) -> list[str]:
    """Take the values between commas. Weka also parts them by spaces alone."""
    bare = [token for token in tokens if token != ","]
    if len(bare) == width or "," not in tokens:
        return list(map(_value, bare))
    fields = [""]
    for token in tokens:
        if token == ",":
            fields.append("")
        else:
            fields[-1] += " " * bool(fields[-1]) + _value(token)
    return fields


def recognises(source: Source) -> bool:
    """Look for @relation, below any comments."""
    first = next((line for line in source.lines() if line.strip()[:1] not in ("", "%")), "")
    return bool(re.match(r"\s*@relation\s", first, re.I))


def _attributes(lines: Iterator[tuple[int, str]], source: Source) -> list[_Attribute]:
    found = []
    for number, line in lines:
        if line.lower().startswith("@data"):
            break
        if declared := _ATTRIBUTE.match(line):
            kind = _tokens(declared[2]) or [""]
            if kind[0].lower() == "relational":
                raise source.error(number, "a relational attribute is not a column. Flatten it.")
            default = _value(kind[1]) if kind[0] == "{" and kind[1:] else "0"
            is_text = kind[0].lower() in ("string", "date")
            is_category = kind[0].lower() in ("{", "string")
            form = " ".join(map(_value, kind[1:])) if kind[0].lower() == "date" else None
            name = _value(declared[1])
            found.append(_Attribute(name, "" if is_text else default, is_category, form))
        elif line.startswith("@") and not line.lower().startswith("@relation"):
            raise source.error(number, "expected @attribute NAME TYPE, or @data. Correct it.")
    return found


def _sparse_row(
    tokens: list[str], attributes: list[_Attribute], number: int, source: Source
) -> list[str]:
    cells = [attribute.default for attribute in attributes]
    inside = (
        [token for token in tokens[1 : tokens.index("}")] if token != ","]
        if "}" in tokens
        else ["}"]
    )
    places = [int(at) if at.isdecimal() and len(at) < 9 else len(cells) for at in inside[::2]]
    if len(inside) % 2 or max(places, default=0) >= len(cells):
        raise source.error(
            number, f"expected {{index value, ...}} with indexes below {len(cells)}. Correct it."
        )
    for at, token in zip(places, inside[1::2], strict=True):
        cells[at] = _value(token)
    return cells


def _directive(found: re.Match[str]) -> str:
    if found[0].startswith("'"):
        return found[0][1:-1].replace("%", "%%") or "'"
    return _DIRECTIVES.get(found[0][:4]) or _DIRECTIVES.get(found[0][0], found[0])


def _iso_dates(cells: Cells, form: str) -> pa.Array:
    """Rewrite dates in the one form that needs no guessing."""
    pattern, written = re.sub(r"'[^']*'|([A-Za-z%])\1*", _directive, form), []
    for at, word in enumerate(cells.words.to_pylist()):
        try:
            written.append(word and datetime.strptime(word, pattern).isoformat(" "))
        except (ValueError, re.error) as error:
            problem = f"is not a date of the declared form {form}. Correct one of the two."
            raise cells.error(np.arange(len(cells.words)) == at, problem) from error
    return pa.array(written, pa.large_string()).take(cells.codes)


def read(source: Source) -> Grid:
    """Read the rows. Their weights, if they have any, are ignored."""
    lines = enumerate((line.strip() for line in source.lines()), start=1)
    if not (attributes := _attributes(lines, source)):
        raise source.error(1, "no @attribute is declared. Give a whole ARFF file.")

    def records() -> Iterator[Record]:
        for n_rows, (number, line) in enumerate(lines):
            check_size(16 * n_rows * len(attributes), MAX_BYTES, source.name)
            if (tokens := _tokens(line))[:1] == ["{"]:
                yield Record(number, _sparse_row(tokens, attributes, number, source))
            elif tokens:
                unweighted = tokens[:-4] if tokens[-4:-2] == [",", "{"] else tokens
                yield Record(number, _fields(unweighted, len(attributes)))

    grid = grid_of([attribute.name for attribute in attributes], records(), source.name, ",", False)
    for at, attribute in enumerate(attributes if len(attributes) == len(grid.names) else ()):
        if attribute.is_category:
            grid.kinds[grid.names[at]] = Categories.kind
        elif attribute.date_format:
            grid.columns[at] = _iso_dates(Cells(grid, at, source.reading), attribute.date_format)
    return grid
