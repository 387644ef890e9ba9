"""Choose the rows to label: random ones, which keep the promises, and those that teach most."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import zip_longest

import numpy as np

from csforest.discovery.groups import Group
from csforest.runtime.arrays import Array, Indices, Mask, Matrix
from csforest.workspace.labels import BatchLabels

ENOUGH_LABELS, LABELS_AFTER_DRIFT = 40, 150  # for one batch
_OF_A_GROUP, _MOST_UNSURE = 3, 2_000  # rows


def far_apart(points: Matrix, n: int) -> list[int]:
    """Return the most central point, and then points that stand for the parts it does not."""
    distances = np.linalg.norm(points - points.mean(axis=0), axis=1)
    chosen = [int(distances.argmin())]
    nearest = np.linalg.norm(points - points[chosen[0]], axis=1)
    for _ in range(min(n, len(points)) - 1):
        # The very furthest point is mostly a stray one.
        chosen.append(int(np.argsort(nearest)[int(0.85 * (len(points) - 1) + 0.5)]))
        nearest = np.minimum(nearest, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return chosen


def _in_turn(*sources: Iterable[int]) -> Iterator[int]:
    return (row for rows in zip_longest(*sources) for row in rows if row is not None)


def teaching_order(
    groups: Sequence[Group], places: Indices, arrays: Mapping[str, Array]
) -> Indices:
    """Return rows of each likely-new group, other novel rows, and the least certain, in turn."""
    of_groups = [
        np.flatnonzero(places == place)[far_apart(arrays[f"points{place}"], _OF_A_GROUP)].tolist()
        for place, group in enumerate(groups, start=1)
        if group.likely_new
    ]
    is_likely = np.array([False, *(group.likely_new for group in groups)])[places]
    novel = arrays["to_review"][~is_likely[arrays["to_review"]]]
    unsure = np.argsort(arrays["margin"], kind="stable")[:_MOST_UNSURE]
    sources = _in_turn(*of_groups), novel.tolist(), unsure[::2].tolist(), unsure[1::2].tolist()
    return np.array(list(_in_turn(*sources)), np.intp)


def choose(
    n: int, order: Indices, teaching: Indices, labels: BatchLabels, n_drawn: int, all_random: bool
) -> tuple[Indices, int]:
    """Return `n` rows, and how many of the random `order` have then been offered.

    Random and picked rows take turns. Rows that the user chose to skip come last of all.
    """
    table = labels.table
    is_done: Mask = np.zeros(len(order), bool)
    is_done[labels.answered] = True
    is_done[labels.passed] = True
    random = map(int, np.flatnonzero(~is_done[order]))
    is_taken = is_done.copy()
    is_taken[table.index] = is_taken[order[:n_drawn]] = True
    # The turns depend on the answers so far, so asking for one row at a time gives the same rows.
    picked = iter(teaching.tolist() * (not all_random))
    lead = len(labels.sample) - int(is_done.sum() - len(labels.sample) - len(labels.skipped))
    rows: list[int] = []
    while len(rows) < n:
        row = next((own for own in picked if not is_taken[own]), None) if lead > 0 else None
        lead += 1 if row is None else -1
        if row is None:
            if (place := next(random, None)) is None:
                break
            row, n_drawn = int(order[place]), max(n_drawn, place + 1)
        if not is_done[row]:
            rows.append(row)
            is_done[row] = is_taken[row] = True
    return np.append(np.array(rows, np.intp), labels.passed[: n - len(rows)]), n_drawn
