"""The table that the commands write."""

from collections.abc import Container, Sequence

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


def are_keys(ids: pd.DataFrame) -> bool:
    """Say whether the columns together tell all rows apart."""
    return not ids.astype(str).duplicated().any()


def unused_name(name: str, taken: Container[str], prefix: str) -> str:
    """Prefix a name until it is free, and cannot pass for a column of p-values."""
    while name in taken or name.startswith("p_"):
        name = prefix + name
    return name


def result_table(
    ids: pd.DataFrame,
    result: Prediction,
    groups: NovelGroups | None = None,
    discoveries: NDArray[np.bool_] | None = None,
    first_row: int = 1,
    group_column: object = None,
    more: Sequence[pd.DataFrame | None] = (),
    keyed: bool | None = None,
) -> pd.DataFrame:
    """Put the id columns, or else the row number, in front of the results, and `more` behind them.

    An id whose name could pass for a result's gets the prefix "id_". Ids that repeat,
    and the column of groups, do not replace the numbers. For a stream, `keyed` settles that.
    """
    lead = {}
    is_group = (
        group_column is not None and folded(name) == folded(str(group_column)) for name in ids
    )
    if all(is_group) or not (are_keys(ids) if keyed is None else keyed):
        lead["row"] = row_names(ids[[]], first_row)
    for original, column in ids.items():
        taken = {*_OUR_COLUMNS, *lead, *ids.columns.drop(original)}
        lead[unused_name(original, taken, "id_")] = column.array
    table = pd.concat([pd.DataFrame(lead), result.to_frame().reset_index(drop=True)], axis=1)
    if groups is not None:
        table["group"] = pd.arrays.IntegerArray(groups.labels, groups.labels == UNGROUPED)
    if discoveries is not None:
        table["discovery"] = discoveries
    taken, behind = {*_OUR_COLUMNS, *table.columns}, {}
    for name, column in (pair for frame in more if frame is not None for pair in frame.items()):
        taken.add(own := unused_name(name, taken, "input_"))
        is_mixed = column.dtype == object and column.map(type).nunique() > 1
        behind[own] = (column.astype(str) if is_mixed else column).array
    return pd.concat([table, pd.DataFrame(behind)], axis=1) if behind else table
