"""Score one row with many bags at once, since each call costs far more than its arithmetic.

The bags' records are stacked into one, and the row is repeated. Row b then meets bag b's numbers,
by broadcasting, in the very code that scores many rows with one bag.
"""

from collections.abc import Hashable, Sequence
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from csforest.scorers.boxes import StackedLandmarks
from csforest.scorers.kernels import Affine, Landmarks


def _fields(record: Any) -> list[Any]:
    return list(vars(record).values() if is_dataclass(record) else record)


def form_of(part: Any) -> Hashable:
    """Return a key that is equal for parts that can be stacked."""
    if isinstance(part, Landmarks):
        return len(part.tiles) // len(part.factors), len(part.ends)
    if isinstance(part, np.ndarray):
        return part.shape
    if isinstance(part, bool):
        return part
    return type(part), *map(form_of, _fields(part))


def stacked(parts: Sequence[Any]) -> Any:
    """Give each array in some records of one form a first axis, for the bag."""
    first = parts[0]
    if isinstance(first, Affine | Landmarks):
        return Affine.stacked(parts) if isinstance(first, Affine) else StackedLandmarks.of(parts)
    if isinstance(first, np.ndarray | bool):
        return first if isinstance(first, bool) else np.array(parts)
    fields = [stacked(own) for own in zip(*map(_fields, parts), strict=True)]
    return type(first)(fields) if type(first) in (list, tuple) else type(first)(*fields)
