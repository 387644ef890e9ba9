"""Read each row's subgroup: the site, sex or age band within which coverage is promised."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from csforest.data.annotated import Annotated
from csforest.data.kinds import Categories, column_of
from csforest.data.labels import column_behind
from csforest.errors import InputError, listing, suggestion
from csforest.runtime.arrays import Indices

NO_VALUE = "(missing)"
_BETWEEN = " / "  # the values of several columns


def _columns_of(X: Any) -> pd.DataFrame | None:
    if isinstance(X, Annotated):
        return X.obs
    return X if isinstance(X, pd.DataFrame) else None


def subgroup_columns(X: Any, within: Any) -> tuple[Hashable, ...]:
    """Return the names of the columns that the argument `within` means."""
    if within is None:
        return ()
    frame = _columns_of(X)
    if isinstance(within, pd.Series) and frame is not None:
        within = column_behind(frame, within)
    names = list(within) if isinstance(within, list | tuple) else [within]
    are_names = all(isinstance(name, str | int) for name in names)
    if frame is None or not are_names or len(names) >= max(len(frame), 10):
        raise InputError(
            "within takes the name of a column, or a list of names, so that each batch can bring "
            "its own. Give X as a frame with such a column; for cells, name a column of obs."
        )
    for name in names:
        if name not in frame:
            hint = suggestion(name, frame.columns) or f" There are {listing(frame.columns)}."
            raise InputError(f"within: there is no column {name!r}.{hint}")
    return tuple(dict.fromkeys(names))


def _values(frame: pd.DataFrame, name: Hashable) -> Categories:
    """Read one column as text, in which 1.0 is 1. A gap is a value like any other."""
    found = [at for at, own in enumerate(frame.columns) if str(own) == str(name)]
    if len(found) != 1:
        raise InputError(
            f"Coverage is promised within each value of {name!r}, so the rows need that column, "
            "once. Add it."
        )
    values = frame.iloc[:, found[0]]
    if pd.api.types.infer_dtype(values) == "boolean":  # as a file spells them
        values = values.astype(object).map({True: "True", False: "False"})
    column = Categories.conform(column_of(values, name), name)
    codes = np.where(column.missing, len(column.levels), column.codes)
    return Categories.of(codes, [*column.levels, NO_VALUE])


def crossed(first: Categories, second: Categories) -> Categories:
    """Return one category for each pair of values that occurs."""
    width = len(second.levels)
    pairs, codes = np.unique(first.codes * width + second.codes, return_inverse=True)
    places = (divmod(pair, width) for pair in pairs.tolist())
    return Categories.of(codes, [first.levels[a] + _BETWEEN + second.levels[b] for a, b in places])


def read_subgroups(X: Any, columns: Sequence[Hashable]) -> Categories | None:
    """Return each row's subgroup, from the `columns` of a frame or of the cells' `obs`."""
    if not columns:
        return None
    if (frame := _columns_of(X)) is None:
        raise InputError(
            f"Coverage is promised within each value of {listing(columns)}. Give the rows as a "
            "frame that has such a column."
        )
    subgroups = _values(frame, columns[0])
    for name in columns[1:]:
        subgroups = crossed(subgroups, _values(frame, name))
    return subgroups


def places_among(subgroups: Categories | None, names: Sequence[str]) -> Indices | None:
    """Return the position of each row's subgroup among `names`; -1 if it is none of them."""
    if subgroups is None:
        return None
    return subgroups.recoded({name: at for at, name in enumerate(names)}, -1)
