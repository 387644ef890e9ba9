"""Names, labels and bins as JSON can hold them."""

import ast
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from csforest.errors import InputError
from csforest.features.encoding import CategoryCoder, NumberCoder
from csforest.forest.records import N_CODES
from csforest.forest.validation import require


def plain(value: Any) -> Any:
    """Return a label or a column name as JSON can hold it."""
    value = value.item() if isinstance(value, np.generic) else value
    if type(value) in (str, int, float, bool, type(None)):
        return value
    try:
        if ast.literal_eval(repr(value)) == value:
            return {"literal": repr(value)}
    except (ValueError, SyntaxError):
        pass
    raise InputError(
        f"A model file cannot hold {value!r}. Use text or numbers as labels and names."
    )


def restored(values: Sequence[Any]) -> list[Any]:
    """Undo `plain`."""
    return [ast.literal_eval(v["literal"]) if isinstance(v, dict) else v for v in values]


def describe_numbers(values: NDArray[Any]) -> dict[str, Any]:
    """Describe ascending values of a column, at their own precision."""
    written = values.astype(str) if values.dtype.itemsize > 8 else values
    return {"dtype": values.dtype.name, "edges": written.tolist()}


def read_numbers(description: dict[str, Any]) -> NDArray[Any]:
    """Undo `describe_numbers`."""
    edges = np.array(description["edges"], description["dtype"])
    whole = edges.dtype == object and all(isinstance(edge, int) for edge in edges)
    require(edges.ndim == 1 and (whole or edges.dtype.kind in "iuf"), "bins")
    require(len(edges) < N_CODES - 1 and (edges[:-1] <= edges[1:]).all(), "bins")
    return edges


def describe_column(name: Any, coder: NumberCoder | CategoryCoder) -> dict[str, Any]:
    """Describe a column's name and its bins or categories."""
    if isinstance(coder, CategoryCoder):
        return {"name": plain(name), "levels": coder.levels}
    return {"name": plain(name), **describe_numbers(coder.edges)}


def read_column(column: dict[str, Any]) -> NumberCoder | CategoryCoder:
    """Return the coder that a column's description holds."""
    if "levels" in column:
        require(all(isinstance(level, str) for level in column["levels"]), "categories")
        return CategoryCoder(list(column["levels"]))
    return NumberCoder(read_numbers(column))
