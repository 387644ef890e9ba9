"""The group of each row: the subject, site or day that it came from."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from csforest.errors import InputError, suggestion
from csforest.features.columns import Categories, as_categories, column_of


def is_column_name(groups: Any) -> bool:
    """Say whether `groups` names a column, rather than holding a value for each row."""
    return isinstance(groups, str | int | np.integer)


def column_behind(X: Any, groups: Any) -> Hashable | None:
    """Return the name of the column of `X` that `groups` names, or is; or else None."""
    columns = X.columns.tolist() if isinstance(X, pd.DataFrame) else []
    if is_column_name(groups):
        if columns.count(groups) != 1:
            raise InputError(
                f"groups={groups!r} must name one column of a frame.{suggestion(groups, columns)} "
                "Or else give one group for each row."
            )
        return groups  # type: ignore[no-any-return]
    name = getattr(groups, "name", None)
    if name is None or columns.count(name) != 1 or np.shape(groups) != (len(X),):
        return None
    own, given = (pd.factorize(np.asarray(values, object))[0] for values in (X[name], groups))
    return name if np.array_equal(own, given) else None


def read_groups(groups: Any, n_rows: int) -> Categories:
    """Check one group for each row. Names are compared as text, in which 1.0 is 1."""
    if isinstance(groups, list | tuple | range):
        groups = np.fromiter(groups, object, len(groups))
    if not isinstance(groups, pd.Series):
        groups = np.asarray(groups)
        groups = groups[:, 0] if groups.shape[1:] == (1,) else groups
    if groups.shape != (n_rows,):
        raise InputError(
            f"X has {n_rows:,} rows but groups has the shape {groups.shape}. Give one group for "
            "each row, or the name of a column."
        )
    column = as_categories(column_of(pd.Series(groups), "groups"), [])
    if (missing := column.missing).any():
        raise InputError(
            f"The group is missing in {missing.sum():,} of {n_rows:,} rows, first at row position "
            f"{missing.argmax()}. Fill it in; a row that stands alone needs a name of its own."
        )
    return column
