"""The report's table of rows to look at first."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.features.columns import Categories, Column
from csforest.features.table import RowSource
from csforest.insight.groups import NovelGroups
from csforest.prediction import Prediction

_MOST_ROWS, _PLACES_FOR_MULTIPLE, _MOST_FEATURES = 1_000, 250, 5


class Review(NamedTuple):
    """A table of text."""

    header: list[str]
    rows: list[Sequence[str]]
    total: int  # rows that are not "single"


def _chosen(result: Prediction, groups: NovelGroups | None) -> NDArray[np.intp]:
    """Put each group's typical rows first, then the least plausible; keep room for "multiple"."""
    sizes = result.sets.sum(axis=1)
    order = np.argsort(-result.novelty, kind="stable")
    typical = np.array([row for g in (groups.groups if groups else ()) for row in g.typical], int)
    novel, multiple = pd.unique(np.r_[typical, order[sizes[order] == 0]]), np.flatnonzero(sizes > 1)
    novel = novel[: _MOST_ROWS - min(len(multiple), _PLACES_FOR_MULTIPLE)]
    return np.concatenate([novel, multiple[: _MOST_ROWS - len(novel)]])


def _shown(column: Column) -> list[str]:
    if isinstance(column, Categories):
        return ["" if code < 0 else column.levels[code] for code in column.codes]
    return [
        "" if gap else column.show(v) for v, gap in zip(column.values, column.missing, strict=True)
    ]


def _features(
    batch: RowSource, rows: NDArray[np.intp], groups: NovelGroups
) -> list[tuple[str, Any]]:
    """Return the columns that best describe the largest groups."""
    leading = dict.fromkeys(group.traits[0].column for group in groups.groups if group.traits)
    table = batch.take(np.sort(rows)).take(np.argsort(np.argsort(rows)))
    return [
        (str(table.names[at]), _shown(table.columns[at])) for at in list(leading)[:_MOST_FEATURES]
    ]


def rows_to_review(
    result: Prediction,
    names: pd.Index,
    batch: RowSource | None,
    groups: NovelGroups | None,
    extra: dict[str, NDArray[Any]],
) -> Review:
    """Return a bounded table of the novel and ambiguous rows, with the columns `extra`."""
    rows = _chosen(result, groups)
    labels = np.array([str(label) for label in result.classes], object)
    columns: list[tuple[str, Any]] = [
        (str(names.name or "row"), names[rows]),
        ("status", result.status[rows]),
    ]
    if groups:
        columns.append(("group", [number or "" for number in groups.labels[rows]]))
    columns.append(("plausible classes", [", ".join(labels[own]) for own in result.sets[rows]]))
    if result.p_values is not None:
        columns.append(("best p-value", [f"{p:.4f}" for p in result.novelty_p[rows]]))
    columns += [
        (name, np.where(pd.isna(v[rows]), "", v[rows].astype(object))) for name, v in extra.items()
    ]
    if batch is not None and groups and len(rows):
        columns += _features(batch, rows, groups)
    cells = zip(*(map(str, values) for _, values in columns), strict=True)
    return Review(
        [name for name, _ in columns], list(cells), len(result) - result.counts()["single"]
    )
