"""Name a set of classes by their common parent: {CD4, CD8} is a "T cell"."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from csforest.errors import InputError, suggestion
from csforest.runtime.arrays import Array, Mask, distinct_rows


def _pairs(table: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(table, Mapping | pd.Series):
        return table.items()
    if not isinstance(table, pd.DataFrame) or table.shape[1] < 2:
        raise InputError(
            "parents takes a mapping from each class to its parent, or a table whose columns are "
            "the class, its parent and any further ancestors."
        )
    lines = (
        [name for name in line if not pd.isna(name) and name != ""]
        for line in table.to_numpy(object)
    )
    return (pair for line in lines for pair in pairwise(line))


class Parents(NamedTuple):
    """For each class, its own name and then those of its ancestors."""

    lines: list[list[str]]

    @classmethod
    def of(cls, table: Any, classes: Array) -> "Parents":
        """Read the table. Names are compared as text, and a class may have no parent."""
        parents: dict[str, str] = {}
        for child, parent in _pairs(table):
            if pd.isna(parent) or str(parent) in ("", str(child)):
                continue
            if parents.setdefault(str(child), str(parent)) != str(parent):
                raise InputError(
                    f"{str(child)!r} has two parents, {parents[str(child)]!r} and {str(parent)!r}. "
                    "Keep one."
                )
        names = [str(label) for label in classes]
        if not parents.keys() & set(names):
            raise InputError(
                f"No class has a parent: the first is {names[0]!r}.{suggestion(names[0], parents)} "
                "Put the classes first, spelt as in training, and their parents second."
            )
        lines = [[name] for name in names]
        for line in lines:
            while (parent := parents.get(line[-1])) is not None:
                if parent in line:
                    raise InputError(f"{parent!r} is among its own ancestors. Remove one of them.")
                line.append(parent)
        return cls(lines)

    def common(self, classes: Mask) -> str:
        """Return the narrowest name that holds all these classes; empty if there is none."""
        first, *others = [self.lines[k] for k in np.flatnonzero(classes)] or [[]]
        return next((name for name in first if all(name in line for line in others)), "")

    def of_sets(self, sets: Mask) -> Array:
        """Return that name for each row's set."""
        examples, kinds = distinct_rows(np.packbits(sets, axis=1))
        return np.array([self.common(sets[at]) for at in examples], object)[kinds]
