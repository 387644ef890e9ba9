"""Cluster the flagged rows into candidate new classes. Descriptive, with no guarantee."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from csforest.conformal.split import choose_in_each
from csforest.data.encoding import pooled_matrix
from csforest.data.geometry import averaged, layout, neighbour_graph
from csforest.data.keys import RowHasher
from csforest.data.labels import label_array
from csforest.data.table import RowSource, Table
from csforest.data.training import Training
from csforest.diagnostics.result import Result
from csforest.diagnostics.units import REPEATS
from csforest.discovery.examples import Examples
from csforest.discovery.reasons import Trait, find_traits, shortlists, telling_columns
from csforest.runtime.arrays import Array, Floats, Indices, Mask, Matrix, sample_rows
from csforest.runtime.text import counted

STRAY = -1
_SMALLEST_SHARE, SMALLEST_CLUSTER = 0.012, 5
_NEIGHBOUR = 4
_NO_GAP = 1.5  # times the spacing within the two clusters
_AMONG_KNOWN = 0.2  # a member this much nearer to known rows than its fellows is a false alarm
_STRAYING = 0.8  # a stray joins a cluster that is this much nearer than any known row
CAVEAT = "Groups are descriptive and carry no guarantee."
UNGROUPED = 0
_MOST_CLUSTERED = 4_000  # further flagged rows join the group of their nearest clustered row
_MOST_VALUES = 10_000_000  # flagged rows times columns; any beyond stay ungrouped
_TRAINING_ROWS = 12_000
_OTHER_ROWS = 2_000  # of the batch, not flagged
_LEVEL = 5e-3  # for all groups together
_LEVEL_IF_CLEAR = 1e-2  # for one whose rows were flagged by a wide margin
_LEVEL_IF_MIXED, _MOSTLY = 1e-6, 0.75  # for one in whose place fewer rows than this are flagged
_EXCESS = 4  # times the rows expected
_REACH = 0.6  # the share of a group's members that are within reach of another
_NEARBY = 0.1  # a class is beside a group if it has this share of the nearest class's votes
_N_TYPICAL = 3


def nearest_among(points: Matrix, others: Matrix) -> tuple[Indices, Matrix]:
    """Return the nearest of `others` to each point, and its distance."""
    from sklearn.metrics import pairwise_distances_argmin_min

    return pairwise_distances_argmin_min(points, others)  # type: ignore[no-any-return]


def search_among(points: Matrix, n_neighbours: int) -> Any:
    """Return an object whose `kneighbors` finds that many of `points`, or all."""
    from sklearn.neighbors import NearestNeighbors

    return NearestNeighbors(n_neighbors=min(n_neighbours, len(points))).fit(points)


def spacing(points: Matrix, neighbour: int) -> Matrix:
    """Return each point's distance to its n-th neighbour, leaving aside equal points."""
    distinct, position = np.unique(points, axis=0, return_inverse=True)
    if len(distinct) < 2:
        return np.zeros(len(points), np.float32)
    search = search_among(distinct, min(neighbour, len(distinct) - 1))
    return np.asarray(search.kneighbors()[0][position, -1])


def dense_parts(points: Matrix) -> Indices:
    """Return each point's cluster, from 0, or STRAY."""
    from sklearn.cluster import HDBSCAN

    smallest = max(SMALLEST_CLUSTER, round(_SMALLEST_SHARE * len(points)))
    options = {"min_cluster_size": smallest, "min_samples": min(smallest, 5), "copy": True}
    found = HDBSCAN(**options).fit_predict(points)
    if found.max() < 0:  # no division at all: the rows may be of one kind
        found = HDBSCAN(**options, allow_single_cluster=True).fit_predict(points)
    return np.asarray(np.maximum(found, STRAY), np.intp)


def far_apart(found: Indices, known: Floats, values: Floats) -> Mask:
    """Mark the pairs of clusters that one column's `values` put far apart. Ranks would hide that.

    The gap must be wider than either cluster, and than half of the range of the `known` rows.
    """
    ends = [
        np.quantile(values[found == at] / 2, [0.05, 0.95], axis=0) for at in range(found.max() + 1)
    ]
    if not ends:
        return np.zeros((0, 0), bool)
    (low, high), wide = np.swapaxes(ends, 0, 1), np.ptp(known / 4, axis=0)
    is_flag = np.array([len(np.unique(column)) == 2 for column in known.T])
    least = np.where(is_flag, np.inf, np.maximum(high - low, wide))
    above = np.array(
        [(low[at] - high > np.maximum(least[at], least)).any(axis=1) for at in range(len(ends))]
    )
    return np.asarray(above | above.T)


def merged(found: Indices, points: Matrix, to_known: Matrix, apart: Mask) -> Indices:
    """Merge clusters with no real gap between them, and take in the strays at their edges.

    A gap is real if it is wide for the spacing of the points, and wider than their distance
    `to_known` rows; or if the pair is marked as `apart`.
    """
    from scipy.sparse.csgraph import connected_components

    if not (n_parts := int(found.max()) + 1):
        return found
    among_flagged = spacing(points, 1) < to_known
    members = [found == at for at in range(n_parts)]
    to_part = np.column_stack([nearest_among(points, points[own])[1] for own in members])
    gaps = np.array([to_part[own].min(axis=0) for own in members])
    spaces = np.array([np.median(spacing(points[own], _NEIGHBOUR)) for own in members])
    away = np.array([np.median(to_known[own]) for own in members])
    close = np.maximum(_NO_GAP * np.minimum.outer(spaces, spaces), np.minimum.outer(away, away))
    whole = connected_components((gaps <= close) & ~apart, directed=False)[1]
    nearest, gap = to_part.argmin(axis=1), to_part.min(axis=1)
    at_edge = (gap <= _STRAYING * to_known) | ((gap <= _NO_GAP * spaces[nearest]) & among_flagged)
    is_member = (found != STRAY) & (to_known >= _AMONG_KNOWN * away[found])
    return np.where(
        is_member, whole[found], np.where(at_edge & (found == STRAY), whole[nearest], STRAY)
    )


class Group(NamedTuple):
    """One candidate new class."""

    number: int  # from 1, strongest evidence first
    size: int
    typical: list[int]  # positions in the batch of the rows nearest its centre
    nearest_class: Any
    traits: tuple[Trait, ...]
    likely_new: bool = False  # the batch has far more rows in its place than chance would give
    found: int = 0  # batch rows in its place, flagged or not
    expected: float = float("nan")  # what the training rows there would lead one to expect

    @property
    def standing(self) -> str:
        """The mark that it gets."""
        return "likely new" if self.likely_new else "within chance"


@dataclass(frozen=True, eq=False)
class NovelGroups:
    """The groups among a batch's novel rows. They are descriptive and carry no guarantee.

    Attributes
    ----------
    labels : int ndarray of shape (n_rows,)
        Each batch row's group number; 0 for a straggler, and for a row that fits a known class.
        A class that is too small to be ruled out does not count as fitting.
    groups : tuple of Group
    """

    labels: Indices
    groups: tuple[Group, ...]

    def __len__(self) -> int:
        return len(self.groups)

    def to_frame(self) -> pd.DataFrame:
        """Return one row for each group; `typical` holds row positions."""
        rows = [g._replace(traits=[trait.text for trait in g.traits]) for g in self.groups]  # type: ignore[arg-type]
        return pd.DataFrame(rows, columns=Group._fields).set_index("number")

    def true_labels(self, number: int, y_true: Any) -> str:
        """Count the commonest true labels of one group; empty if none is known."""
        if y_true is None:
            return ""
        sizes = pd.Series(label_array(y_true)[self.labels == number]).value_counts()
        named = ", ".join(f"{name} ({size:,})" for name, size in sizes.iloc[:_N_TYPICAL].items())
        return named + f", others ({sizes.iloc[_N_TYPICAL:].sum():,})" * (len(sizes) > _N_TYPICAL)

    def __repr__(self) -> str:
        rows = counted(int(np.count_nonzero(self.labels)), "row")
        return f"<{counted(len(self), 'novel group')} of {rows}. {CAVEAT}>"


class _Side(NamedTuple):
    """Some rows as points."""

    points: Matrix
    weights: Floats  # how many rows of its file each stands for
    units: Array  # equal for rows that are no separate evidence

    def within(self, reach: float, members: Matrix) -> tuple[Mask, int]:
        """Mark the rows within reach of `members`, and count their units."""
        inside = nearest_among(self.points, members)[1] <= reach
        return inside, len(np.unique(self.units[inside]))


def _units(table: Table, has_copies: bool) -> Array:
    if table.groups is not None:
        return table.groups.codes
    return RowHasher.fit(table).keys(table) if has_copies else np.arange(len(table))


def _weigh(members: Matrix, known: _Side, new: _Side, usual: float) -> tuple[float, int, float]:
    """Return the log p-value of a cluster, the batch rows in its place, and those expected.

    Its place is wherever a point is as near to a member as they are to one another. The weights
    of `known` are in batch rows, and `usual` is the largest of the classes nearby.
    """
    apart = spacing(members, 1)
    reach = float(np.quantile(apart, _REACH)) + 1e-3
    (own, n_known), (inside, n_new) = (side.within(reach, members) for side in (known, new))
    found, expected = new.weights[inside].sum(), known.weights[own].sum()
    # Whatever training rows lie there, the place may belong to the commonest class beside it.
    each = max(expected / max(n_known, 1), usual * len(own) / len(np.unique(known.units)))
    odds = each * n_new / found
    # A member must be near another one to count, as a training row must.
    n_new = round(n_new * (1 - (apart > reach).sum() / max(inside.sum(), 1)))
    from scipy.stats import binom

    log_p = binom.logsf(n_new - 1, n_new + n_known, odds / (1 + odds))
    return float(max(log_p, -1e3 - n_new)), round(found), float(expected)


def _is_clear(result: Result, rows: Indices) -> bool:
    """Say whether rows were flagged by a wide margin. False alarms spread evenly up to alpha."""
    if result.p_values is None:
        return False
    floor = 1 / (result.n_calibration.min() + 1)
    return bool(np.median(result.novelty_p[rows]) <= max(result.alpha / 3, 1.5 * floor))


def _clusters(
    points: Matrix,
    known: Matrix,
    is_signal: bool,
    tables: tuple[Table, Table],
    rng: np.random.Generator,
) -> Indices:
    some = sample_rows(len(points), _MOST_CLUSTERED, rng)
    own = points[some]
    # In many dimensions clusters have no sharp edges until their points are drawn together.
    sharpened = averaged(own, neighbour_graph(own, 10)) if is_signal else own
    found = dense_parts(sharpened)
    values = np.split(pooled_matrix([tables[0], tables[1].take(some)]), [len(known)])
    found = merged(found, own, nearest_among(own, known)[1], far_apart(found, *values))
    nearest, gap = nearest_among(points, own)
    return np.where(gap <= nearest_among(points, known)[1] + 1e-3, found[nearest], STRAY)


def find_groups(training: Training, batch: RowSource, result: Result) -> NovelGroups:
    """Group the novel rows of `batch`; weigh and describe each group against the training rows."""
    train, labels, seed = training.table, training.labels, training.seed
    rng, classes, is_novel = np.random.default_rng(seed), result.classes, result.is_unmatched
    numbers, most = np.full(len(result), UNGROUPED), max(_MOST_VALUES // len(train.names), 1_000)
    flagged = np.sort(rng.permutation(np.flatnonzero(is_novel))[:most])
    if len(flagged) < SMALLEST_CLUSTER:
        return NovelGroups(numbers, ())
    others = rng.permutation(np.flatnonzero(~is_novel))[: min(_OTHER_ROWS, most)]
    quota = np.full(len(classes), min(_TRAINING_ROWS, most) // len(classes) + 1)
    kept, read = np.flatnonzero(choose_in_each(labels, quota, rng)), np.union1d(flagged, others)
    tables, shown = [train.take(kept), batch.take(read)], np.flatnonzero(is_novel[read])
    (old, _), (fresh, is_signal) = layout(tables, seed, against_first=True)
    points, rows = fresh[shown], tables[1].take(shown)
    found = _clusters(points, old, is_signal, (tables[0], rows), rng)
    if not len(grouped := np.flatnonzero(found != STRAY)):
        return NovelGroups(numbers, ())

    # A class may be as common in the batch as the top of its interval.
    worth = np.nan_to_num(result.shares.high[:-1], nan=1) * len(result) / np.bincount(labels[kept])
    thinning = is_novel.sum() / len(flagged), (~is_novel).sum() / max(len(others), 1)
    has_copies = any(finding.kind == REPEATS.name for finding in result.raised)
    known = _Side(old, worth[labels[kept]], _units(tables[0], has_copies))
    new = _Side(fresh, np.where(is_novel[read], *thinning), _units(tables[1], has_copies))
    search = search_among(old, 5)
    names = telling_columns(train, examples := Examples.of(training))
    places = np.array(
        [train.names.index(name) for name in names] if examples else range(len(names)), np.intp
    )
    wanted, weighed = (
        places[shortlists(train.select(names), rows.take(grouped).select(names), found[grouped])],
        [],
    )
    for at, columns in enumerate(wanted):
        own = np.flatnonzero(found == at)
        central = own[np.argsort(np.linalg.norm(points[own] - points[own].mean(axis=0), axis=1))]
        near = search.kneighbors(points[central[:200]], return_distance=False)
        votes = np.bincount(labels[kept[near]].ravel(), minlength=len(classes))
        k, usual = votes.argmax(), worth[votes >= _NEARBY * votes.max()].max()
        members = points[own[sample_rows(len(own), _MOST_CLUSTERED, rng)]]
        log_p, n_found, expected = _weigh(members, known, new, usual)
        level = _LEVEL / len(wanted) if len(own) >= _MOSTLY * n_found else _LEVEL_IF_MIXED
        level = _LEVEL_IF_CLEAR if _is_clear(result, flagged[own]) else level
        is_new = bool(log_p < np.log(level) and n_found >= _EXCESS * expected)
        nearest = train.take(np.flatnonzero(labels == k))
        traits = find_traits(rows.take(own), train, nearest, str(classes[k]), columns)
        if examples:
            traits = (Trait(0, examples.phrases(rows.take(central[:1]))[0]), *traits)
        typical, name = flagged[central[:_N_TYPICAL]].tolist(), classes.tolist()[k]
        group = Group(at, len(own), typical, name, traits, is_new, n_found, expected)
        weighed.append(((not is_new, log_p), group))
    groups = [group for _, group in sorted(weighed, key=lambda pair: pair[0])]
    for number, group in enumerate(groups, start=1):
        numbers[flagged[found == group.number]] = number
    return NovelGroups(numbers, tuple(g._replace(number=n) for n, g in enumerate(groups, start=1)))
