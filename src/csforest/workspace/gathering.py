"""Add up the evidence of several batches, for a new class that is too rare to show in one.

The flagged rows of the last few batches are clustered together, as if they were one batch. All were
compared with the same training rows, so a mere gap among those fills up with flagged rows too. A
cluster therefore counts only if most of it is stranger than nearly all calibration rows. It then
becomes a likely-new group of the latest batch, however few rows that has.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from csforest.analysis.batch import Analysis
from csforest.data.keys import joined
from csforest.data.table import Table
from csforest.discovery.groups import UNGROUPED, Clustering, Group, NovelGroups
from csforest.findings import any_unreliable
from csforest.prediction import Prediction
from csforest.runtime.arrays import Indices, Mask, Matrix
from csforest.workspace.following import earlier_rows
from csforest.workspace.state import Period

_BATCHES, _MOST_ROWS = 5, 40_000  # earlier ones; in all
_STRANGE, _FEWEST_STRANGE = 0.005, 6  # a quantile of the calibration rows' fit; rows below it


@dataclass(frozen=True)
class Stacked:
    """Several batches as one. Rows are fetched only when they are wanted."""

    sources: Sequence[Callable[[Indices], Any]]
    lengths: Sequence[int]

    def __len__(self) -> int:
        return sum(self.lengths)

    def take(self, rows: Indices) -> Table:
        """Fetch rows by ascending position."""
        starts = np.cumsum([0, *self.lengths])
        parts = zip(
            self.sources, np.split(rows, rows.searchsorted(starts[1:-1])), starts, strict=False
        )
        return reduce(joined, [fetch(own - start) for fetch, own, start in parts if len(own)])


def stacked_result(results: Sequence[Prediction]) -> Prediction:
    """Put the rows of some results with the same classes under those of the first."""
    first = results[0]
    names = (
        name
        for name in ("p_values", "scores", "evidence", "chances", "subgroups")
        if getattr(first, name) is not None
    )
    changes: dict[str, Any] = {
        name: np.concatenate([getattr(own, name) for own in results]) for name in names
    }
    return replace(
        first,
        **changes,
        index=pd.RangeIndex(sum(map(len, results))),
        n_independent=sum(own.sample_sizes.batch for own in results),
        near_copies=None,
    )


def _comparable(analysis: Analysis, earlier: Sequence[Period]) -> list[Period]:
    """Return the last few batches that were scored against the same classes, without drift."""
    result, found = analysis.ungrouped, list[Period]()
    is_unreliable = any_unreliable(result.all_findings())
    if analysis.alignment or result.mix or is_unreliable:
        return []
    for period in earlier[: -_BATCHES - 1 : -1]:
        summary, n_rows = period.latest.summary, sum(own.entry.n_rows for own in [period, *found])
        if not summary["is_plain"] or n_rows + len(result) > _MOST_ROWS:
            break
        if period.latest.result.classes.tolist() != result.classes.tolist():
            break
        if earlier_rows(period, np.zeros(1, np.intp), analysis.training) is None:
            break
        found.append(period)
    return found


def with_earlier_evidence(
    analysis: Analysis, earlier: Sequence[Period]
) -> tuple[NovelGroups, list[Matrix]]:
    """Return the batch's groups, and the places of each one's rows."""
    groups, points = analysis.groups, analysis.clustering.points()
    if not analysis.ungrouped.is_unmatched.any() or not (periods := _comparable(analysis, earlier)):
        return groups, points
    results = [analysis.ungrouped, *(period.latest.result for period in periods)]
    is_strange = np.concatenate(list(map(_strange_rows, results)))
    if is_strange.sum() < _FEWEST_STRANGE:
        return groups, points
    sources: list[Callable[[Indices], Any]] = [analysis.batch.take]
    sources += [partial(earlier_rows, own, training=analysis.training) for own in periods]
    files = analysis.files._replace(batch=Stacked(sources, list(map(len, results))))
    place, clusters = Clustering.of(files, stacked_result(results))
    likely = []
    for own in clusters:
        assert place
        n_strange = is_strange[place.rows[own.members]].sum()
        if n_strange >= max(_FEWEST_STRANGE, len(own.members) / 2):
            likely.append(own._replace(group=own.group._replace(likely_new=True)))
    clustering = Clustering(place, likely)
    gathered = clustering.described(analysis.training, len(files.batch))
    return _merged(groups, points, gathered, clustering.points())


def _strange_rows(result: Prediction) -> Mask:
    limit = np.quantile(result.reference_fit.of_own_class(), _STRANGE, method="lower")
    return np.asarray(result.is_unmatched & (result.fit.max(axis=1) < limit))


def _merged(
    own: NovelGroups, own_points: list[Matrix], gathered: NovelGroups, points: list[Matrix]
) -> tuple[NovelGroups, list[Matrix]]:
    """Add the gathered groups that the batch's own likely-new ones lack. They take their rows."""
    labels, n_rows = own.labels.copy(), len(own.labels)
    is_likely = np.array([False, *(group.likely_new for group in own.groups)])[own.labels]
    found = [
        (group, np.flatnonzero(own.labels == group.number), at)
        for group, at in zip(own.groups, own_points, strict=True)
    ]
    for group, places in zip(gathered.groups, points, strict=True):
        rows = np.flatnonzero(gathered.labels[:n_rows] == group.number)
        if len(rows) and not is_likely[rows].any():
            labels[rows] = number = len(found) + 1
            found.append((group._replace(number=number), rows, places[: len(rows)]))
    numbers, kept_points = np.full(n_rows, UNGROUPED), []
    groups: list[Group] = []
    for group, rows, places in sorted(found, key=lambda each: not each[0].likely_new):
        if (is_kept := labels[rows] == group.number).mean() < 0.5:
            continue
        rows, places = rows[is_kept], places[is_kept]
        central = rows[np.argsort(np.linalg.norm(places - places.mean(axis=0), axis=1))].tolist()
        typical = [row for row in group.typical if row in central] or central[:3]
        numbers[rows] = len(groups) + 1
        groups.append(group._replace(number=len(groups) + 1, size=len(rows), typical=typical))
        kept_points.append(places)
    return NovelGroups(numbers, tuple(groups)), kept_points
