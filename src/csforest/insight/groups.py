"""Cluster the flagged rows into candidate new classes. Descriptive, with no guarantee."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.conformal.split import choose_in_each
from csforest.features.design import pooled_matrix
from csforest.features.geometry import layout
from csforest.features.keys import RowHasher
from csforest.features.labels import label_array
from csforest.features.neighbours import averaged, neighbour_graph
from csforest.features.table import RowSource, Table
from csforest.insight.clustering import (
    SMALLEST_CLUSTER,
    STRAY,
    Points,
    dense_parts,
    far_apart,
    joined,
    nearest_among,
    search_among,
    spacing,
)
from csforest.insight.result import Result
from csforest.insight.traits import Trait, find_traits, shortlists
from csforest.runtime.rows import sample_rows
from csforest.runtime.text import counted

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

    labels: NDArray[np.intp]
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

    points: Points
    weights: NDArray[np.float64]  # how many rows of its file each stands for
    units: NDArray[Any]  # equal for rows that are no separate evidence

    def within(self, reach: float, members: Points) -> tuple[NDArray[np.bool_], int]:
        """Mark the rows within reach of `members`, and count their units."""
        inside = nearest_among(self.points, members)[1] <= reach
        return inside, len(np.unique(self.units[inside]))


def _units(table: Table, has_copies: bool) -> NDArray[Any]:
    if table.groups is not None:
        return table.groups.codes
    return RowHasher.fit(table).keys(table) if has_copies else np.arange(len(table))


def _weigh(members: Points, known: _Side, new: _Side, usual: float) -> tuple[float, int, float]:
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


def _is_clear(result: Result, rows: NDArray[np.intp]) -> bool:
    """Say whether rows were flagged by a wide margin. False alarms spread evenly up to alpha."""
    if result.p_values is None:
        return False
    floor = 1 / (result.n_calibration.min() + 1)
    return bool(np.median(result.novelty_p[rows]) <= max(result.alpha / 3, 1.5 * floor))


def _clusters(
    points: Points,
    known: Points,
    is_signal: bool,
    tables: tuple[Table, Table],
    rng: np.random.Generator,
) -> NDArray[np.intp]:
    some = sample_rows(len(points), _MOST_CLUSTERED, rng)
    own = points[some]
    # In many dimensions clusters have no sharp edges until their points are drawn together.
    sharpened = averaged(own, neighbour_graph(own, 10)) if is_signal else own
    found = dense_parts(sharpened)
    values = np.split(pooled_matrix([tables[0], tables[1].take(some)]), [len(known)])
    found = joined(found, own, nearest_among(own, known)[1], far_apart(found, *values))
    nearest, gap = nearest_among(points, own)
    return np.where(gap <= nearest_among(points, known)[1] + 1e-3, found[nearest], STRAY)


def find_groups(
    train: Table, labels: NDArray[np.intp], batch: RowSource, result: Result, seed: int
) -> NovelGroups:
    """Group the novel rows of `batch`; weigh and describe each group against the training rows."""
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
    has_copies = any(finding.kind == "repeats" for finding in result.raised)
    known = _Side(old, worth[labels[kept]], _units(tables[0], has_copies))
    new = _Side(fresh, np.where(is_novel[read], *thinning), _units(tables[1], has_copies))
    search = search_among(old, 5)
    wanted, weighed = shortlists(train, rows.take(grouped), found[grouped]), []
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
        typical, name = flagged[central[:_N_TYPICAL]].tolist(), classes.tolist()[k]
        group = Group(at, len(own), typical, name, traits, is_new, n_found, expected)
        weighed.append(((not is_new, log_p), group))
    groups = [group for _, group in sorted(weighed, key=lambda pair: pair[0])]
    for number, group in enumerate(groups, start=1):
        numbers[flagged[found == group.number]] = number
    return NovelGroups(numbers, tuple(g._replace(number=n) for n, g in enumerate(groups, start=1)))
