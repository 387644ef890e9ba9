"""Cluster the flagged rows into candidate new classes. Descriptive, with no guarantee."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.cluster import HDBSCAN
from sklearn.neighbors import NearestNeighbors

from csforest.conformal.split import choose_in_each
from csforest.features.geometry import layout
from csforest.features.neighbours import averaged, neighbour_graph
from csforest.features.table import RowSource, Table
from csforest.insight.traits import Trait, find_traits, shortlists

CAVEAT = "Groups are descriptive and carry no guarantee."
UNGROUPED = 0

_MOST_CLUSTERED = 4_000  # further flagged rows join the group of their nearest clustered row
_MOST_VALUES = 10_000_000  # flagged rows times columns; any beyond stay ungrouped
_TRAINING_ROWS = 4_000
_SMALLEST_GROUP, _SMALLEST_SHARE = 5, 0.012
_N_TYPICAL = 3


class Group(NamedTuple):
    """One candidate new class."""

    number: int  # from 1, largest first
    size: int
    typical: list[int]  # positions in the batch of the rows nearest its centre
    nearest_class: Any
    traits: tuple[Trait, ...]


@dataclass(frozen=True, eq=False)
class NovelGroups:
    """The groups among a batch's novel rows. They are descriptive and carry no guarantee.

    Attributes
    ----------
    labels : int ndarray of shape (n_rows,)
        Each batch row's group number; 0 for a straggler, and for a row that is not novel.
    groups : tuple of Group
    """

    labels: NDArray[np.intp]
    groups: tuple[Group, ...]

    def __len__(self) -> int:
        return len(self.groups)

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each group; `typical` holds row positions."""
        rows = [g._replace(traits=[trait.text for trait in g.traits]) for g in self.groups]  # type: ignore[arg-type]
        return pd.DataFrame(rows, columns=Group._fields).set_index("number")

    def __repr__(self) -> str:
        return f"<{len(self)} novel groups of {np.count_nonzero(self.labels):,} rows. {CAVEAT}>"


def cluster(points: NDArray[np.float32], rng: np.random.Generator) -> NDArray[np.intp]:
    """Return each point's group number, from 1 by falling size."""
    some = np.sort(rng.permutation(len(points))[:_MOST_CLUSTERED])
    smallest = max(_SMALLEST_GROUP, round(_SMALLEST_SHARE * len(some)))
    options = {"min_cluster_size": smallest, "min_samples": min(smallest, 5), "copy": True}
    found = HDBSCAN(**options).fit_predict(points[some])
    if found.max() < 0:  # no division at all: the rows may be of one kind
        found = HDBSCAN(**options, allow_single_cluster=True).fit_predict(points[some])
    if len(some) < len(points):
        search = NearestNeighbors(n_neighbors=1).fit(points[some])
        found = found[search.kneighbors(points, return_distance=False)[:, 0]]
    by_size = np.argsort(-np.bincount(found[found >= 0]), kind="stable")
    return np.append(np.argsort(by_size) + 1, UNGROUPED)[np.maximum(found, -1)]


def find_groups(
    train: Table,
    labels: NDArray[np.intp],
    classes: NDArray[Any],
    batch: RowSource,
    is_novel: NDArray[np.bool_],
    seed: int,
) -> NovelGroups:
    """Group the rows `is_novel` of `batch`, and describe each group against the training rows."""
    rng, numbers = np.random.default_rng(seed), np.full(len(is_novel), UNGROUPED)
    most = max(_MOST_VALUES // len(train.names), 1_000)
    flagged = np.sort(rng.permutation(np.flatnonzero(is_novel))[:most])
    if len(flagged) < _SMALLEST_GROUP:
        return NovelGroups(numbers, ())
    quota = np.full(len(classes), min(_TRAINING_ROWS, most) // len(classes) + 1)
    kept = np.flatnonzero(choose_in_each(labels, quota, rng))
    rows = batch.take(flagged)
    (known, _), (points, is_signal) = layout([train.take(kept), rows], seed)
    # In many dimensions clusters have no sharp edges until their points are drawn together.
    sharpened = averaged(points, neighbour_graph(points, 10)) if is_signal else points
    numbers[flagged] = found = cluster(sharpened, rng)
    grouped = np.flatnonzero(found)
    if not len(grouped):
        return NovelGroups(numbers, ())

    search, groups = NearestNeighbors(n_neighbors=min(5, len(known))).fit(known), []
    for number, columns in enumerate(shortlists(train, rows.take(grouped), found[grouped] - 1), 1):
        own = np.flatnonzero(found == number)
        central = own[np.argsort(np.linalg.norm(points[own] - points[own].mean(axis=0), axis=1))]
        near = search.kneighbors(points[central[:200]], return_distance=False)
        k = np.bincount(labels[kept[near]].ravel()).argmax()
        nearest = train.take(np.flatnonzero(labels == k))
        traits = find_traits(rows.take(own), train, nearest, str(classes[k]), columns)
        typical = flagged[central[:_N_TYPICAL]].tolist()
        groups.append(Group(number, len(own), typical, classes.tolist()[k], traits))
    return NovelGroups(numbers, tuple(groups))
