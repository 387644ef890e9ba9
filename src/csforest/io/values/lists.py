"""Labels in lists, as labelling tools export them: ["billing"], or [] for a row without one."""

import ast
import json
from contextlib import suppress
from typing import Any

import pyarrow as pa

from csforest.findings import notice
from csforest.io.grid import cell_text
from csforest.io.values.cells import Cells, matching

_LONGEST = 10_000  # characters; Python's parser is not safe on much more


def _items(word: str) -> list[Any] | None:
    """Read a list in JSON's form, or in Python's, which pandas writes into a CSV file."""
    for parse in (json.loads, ast.literal_eval):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            if isinstance(found := parse(word[:_LONGEST]), list):
                return found
    return None


def out_of_lists(cells: Cells) -> Cells:
    """Return a column of labels without its lists, if all of its cells are lists."""
    if pa.types.is_nested(cells.raw.type):
        values = cells.raw.to_pylist()
        if not all(value is None or isinstance(value, list) for value in values):
            return cells
        cells = cells.with_column(pa.array(list(map(cell_text, values)), pa.large_string()))
    if cells.is_typed_number or not (cells.blank | matching(cells.words, r"(?s)\[.*\]")).all():
        return cells
    words = zip(cells.words.to_pylist(), cells.blank, strict=True)
    lists = [[] if blank else _items(word) for word, blank in words]
    if None in lists:  # such as the band [0, 10)
        return cells
    names = [sorted({cell_text(item) for item in own or ()}) for own in lists]
    if any(len(own) > 1 for own in names):
        if all(len(own) != 1 for own in names):  # pairs, such as the band [0, 10]
            return cells
        longest = max(names, key=len)
        notice(
            f"{cells.grid.source}: some rows have several labels in {cells.name!r}. Each such "
            f"combination is a class of its own, such as {' + '.join(longest)!r}."
        )
    joined = pa.array([" + ".join(own) for own in names], pa.large_string())
    return cells.with_column(joined.take(cells.codes))
