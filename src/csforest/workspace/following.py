"""Know a group again in a later batch, so that it keeps its number."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from csforest.data.keys import joined
from csforest.data.table import Table
from csforest.data.training import Training
from csforest.discovery.groups import UNGROUPED, NovelGroups
from csforest.discovery.maps import Files, placed
from csforest.runtime.arrays import Indices, Matrix, sample_rows
from csforest.runtime.neighbours import nearest_rows
from csforest.workspace.state import Period
from csforest.workspace.store import Scoring
from csforest.workspace.tables import read_rows

_RECENT = 3  # batches: after that, a group that was within chance is forgotten
_MOST_GROUPS, _OF_A_GROUP, _OTHER_ROWS = 100, 100, 1_000
_MOST, _SOME = 0.5, 0.25  # shares of a group's rows
_NEAR = 2  # times the distance from a row to the nearest of its own group


def earlier_rows(period: Period, rows: Indices, training: Training) -> Table | None:
    """Fetch rows of an earlier batch, as the training rows are; None if they lack some genes."""
    table = read_rows(period.latest.folder, period.entry.token, rows)
    names = training.table.names[: training.table.n_given]
    if table.names != names and not set(names) <= set(table.names):
        return None
    table = table if table.names == names else table.select(names)
    return training.schema.vectorizer(table) if training.schema.vectorizer else table


class Known(NamedTuple):
    """Some rows of the groups of other batches."""

    table: Table
    numbers: Indices

    @classmethod
    def of(cls, periods: Sequence[Period], training: Training) -> "Known | None":
        """Take each group from the last of `periods` that has it."""
        tables, numbers = [], list[int]()
        for age, period in enumerate(reversed(periods)):
            rows = list[int]()
            own = list[int]()
            for scoring in (period.latest, period.delivered):
                for group, examples in zip(scoring.groups, scoring.examples, strict=True):
                    seen = {*numbers, *own}
                    is_kept = (group.likely_new or age < _RECENT) and len(seen) < _MOST_GROUPS
                    if is_kept and group.number not in seen:
                        rows += examples.tolist()
                        own += [group.number] * len(examples)
            if rows and (table := earlier_rows(period, np.array(rows), training)):
                tables.append(table)
                numbers += own
        return cls(reduce(joined, tables), np.array(numbers)) if tables else None


def _shares(own: Indices, other: Indices) -> pd.Series:
    """Say for each pair of groups what share of the first's rows are matched with the second."""
    pairs = pd.DataFrame({"own": own, "other": other})
    return pairs.groupby("own")["other"].value_counts(normalize=True)


def _nearest_groups(points: Matrix, groups: Indices, others: Matrix, theirs: Indices) -> Indices:
    """Return the group of each point's nearest among the `others`, if that is near at all."""
    distances, nearest = nearest_rows(others, 1, points)
    found = theirs[nearest[:, 0]]
    for number in np.unique(groups):
        rows = np.flatnonzero(groups == number)
        if len(rows) > 1:
            spacing = nearest_rows(points[rows], 1)[0]
            spread = np.linalg.norm(points[rows] - points[rows].mean(axis=0), axis=1)
            reach = max(_NEAR * np.median(spacing), np.median(spread))
            found[rows[distances[rows, 0] > reach]] = UNGROUPED
    return found


def _by_neighbours(files: Files, groups: NovelGroups, known: Known) -> list[tuple[float, int, int]]:
    """Return the pairs of a group and an earlier number whose rows lie among each other."""
    rng, labels = np.random.default_rng(0), groups.labels
    parts = (np.flatnonzero(labels == number) for number in range(len(groups) + 1))
    rows = np.sort(
        np.concatenate(
            [
                own[sample_rows(len(own), _OF_A_GROUP if at else _OTHER_ROWS, rng)]
                for at, own in enumerate(parts)
            ]
        )
    )
    new = replace(files.batch.take(rows).as_given(True), groups=None)
    points, earlier = placed([new, known.table], files.training.seed)
    back = _shares(known.numbers, _nearest_groups(earlier, known.numbers, points, labels[rows]))
    is_member = labels[rows] != UNGROUPED
    own = labels[rows][is_member]
    nearest = known.numbers[nearest_rows(earlier, 1, points[is_member])[1][:, 0]]
    forth = _shares(own, nearest)
    return [
        (share * forth[place, number], place, number)
        for (number, place), share in back.items()
        if share >= _SOME
        and forth.get((place, number), 0) >= _SOME
        and max(share, forth[place, number]) >= _MOST
    ]


def lasting_numbers(
    files: Files, groups: NovelGroups, others: Sequence[Period], before: Sequence[Scoring]
) -> list[int | None]:
    """Return each group's earlier number, or None. The batch's own scorings are `before`."""
    pairs: list[tuple[float, int, int]] = []
    if not groups:
        return []
    for weight, scoring in enumerate(before, start=1):  # the last one counts most
        shared = _shares(groups.labels, scoring.numbers).items()
        pairs += [(weight + share, *pair) for pair, share in shared if share >= _MOST]
    if known := Known.of(others, files.training):
        pairs += _by_neighbours(files, groups, known)
    numbers: dict[int, int] = {}
    sizes = np.bincount(groups.labels)
    # When a group has split, its largest part keeps the number.
    for _, place, number in sorted(pairs, key=lambda own: (own[0] < 1, -own[0] * sizes[own[1]])):
        if (
            UNGROUPED not in (place, number)
            and place not in numbers
            and number not in numbers.values()
        ):
            numbers[place] = int(number)
    return [numbers.get(group.number) for group in groups.groups]
