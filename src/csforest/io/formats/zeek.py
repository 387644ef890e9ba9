"""Zeek's logs, in their tab-separated form."""

import re
from collections.abc import Iterator
from itertools import chain

from csforest.data.kinds import Categories
from csforest.errors import InputError
from csforest.io.formats.source import Source
from csforest.io.grid import Grid, Record
from csforest.io.headers import grid_of

_ESCAPES = re.compile(r"(?:\\x[0-9a-fA-F]{2})+|\\\\")
_CATEGORIES = "set[", "vector[", "enum"
_STRAY_SPACES = re.compile(" {2,}")  # some published logs part their label columns so


def _unescaped(text: str) -> str:
    def decoded(found: re.Match[str]) -> str:
        if found[0] == "\\\\":
            return "\\"
        return bytes.fromhex(found[0].replace("\\x", "")).decode(errors="backslashreplace")

    return _ESCAPES.sub(decoded, text) if "\\" in text else text


def recognises(source: Source) -> bool:
    """Look for the first directive."""
    return "".join(source.head[:1]).startswith("#separator ")


def _records(source: Source, names: list[str], types: list[str]) -> Iterator[Record]:
    """Yield the rows, and fill in `names` and `types`. Logs may be joined end to end."""
    separator, said, has_spaces = "\t", {"#unset_field": "-", "#empty_field": "(empty)"}, False
    for number, whole in enumerate(source.lines(), start=1):
        if (line := whole.rstrip("\r\n ")).startswith("#separator "):
            separator = _unescaped(line.removeprefix("#separator ")) or "\t"
            continue
        if line.startswith("#fields"):
            has_spaces = bool(_STRAY_SPACES.search(line))
        cells = (
            _STRAY_SPACES.sub(separator.replace("\\", "\\\\"), line) if has_spaces else line
        ).split(separator)
        if cells[0] == "#fields":
            if names and names != cells[1:]:
                raise source.error(number, "the fields change. Give logs of one kind.")
            names[:] = cells[1:]
        elif cells[0] == "#types":
            types[:] = cells[1:]
        elif line.startswith("#"):
            said[cells[0]] = "".join(cells[1:2])
        elif line and not names:
            raise source.error(number, "a row comes before #fields. Give the log with its header.")
        elif line:
            unset = said["#unset_field"]
            yield Record(number, ["" if cell == unset else _unescaped(cell) for cell in cells])


def read(source: Source) -> Grid:
    """Read the fields. An unset one is missing, and an empty one stays "(empty)"."""
    names: list[str] = []
    types: list[str] = []
    records = _records(source, names, types)
    first = next(records, None)
    if first is None:
        raise InputError(f"{source.name} has no rows of data. Give a log with at least one.")
    grid = grid_of(names, chain([first], records), source.name, ",", numbered=False)
    declared = zip(names, types, strict=False)
    grid.kinds = {n: Categories.kind for n, own in declared if own.startswith(_CATEGORIES)}
    return grid
