"""The table that the commands write."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.insight.groups import UNGROUPED, NovelGroups
from csforest.prediction import Prediction
from csforest.runtime.text import folded

_OUR_COLUMNS = ("status", "labels", "group", "discovery")


def row_names(ids: pd.DataFrame, first_row: int = 1) -> pd.Index:
    """Return the first id column that tells the rows apart, or else the row numbers."""
    for _, column in ids.items():
        if column.is_unique:
            return pd.Index(column)
    return pd.RangeIndex(first_row, first_row + len(ids), name="row")


def result_table(
    ids: pd.DataFrame,
    result: Prediction,
    groups: NovelGroups | None = None,
    discoveries: NDArray[np.bool_] | None = None,
    first_row: int = 1,
    group_column: object = None,
) -> pd.DataFrame:
    """Put the id columns, or else the row number, in front of the results.

    An id whose name could pass for a result's gets the prefix "id_". The column of groups
    does not tell rows apart, so it does not replace their numbers.
    """
    lead = {}
    if all(group_column is not None and folded(name) == folded(str(group_column)) for name in ids):
        lead["row"] = row_names(ids[[]], first_row)
    for original, column in ids.items():
        name = original
        taken = {*_OUR_COLUMNS, *lead, *ids.columns.drop(original)}
        while name in taken or name.startswith("p_"):
            name = f"id_{name}"
        lead[name] = column.array
    table = pd.concat([pd.DataFrame(lead), result.to_frame().reset_index(drop=True)], axis=1)
    if groups is not None:
        table["group"] = pd.arrays.IntegerArray(groups.labels, groups.labels == UNGROUPED)
    if discoveries is not None:
        table["discovery"] = discoveries
    return table
