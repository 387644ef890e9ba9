"""Cluster the flagged rows into candidate new classes. Descriptive, with no guarantee.

Rows are placed by their ranks, with a further coordinate for lying outside the training range; or,
for pixels, embeddings and very wide tables, by the directions of their principal components. Each
flagged row is linked to its nearest neighbours, more strongly the more neighbours the two share.
The Leiden algorithm cuts that graph finely. Parts with enough links between them are joined again,
unless a wide gap separates them. A row with no fellow member among its nearest rows is left out.

To judge a group, the rows of both files that have a member among their nearest rows are counted.
Each such training row stands for as many batch rows as the share of its class allows.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from csforest.data.keys import RowHasher
from csforest.data.kinds import joined_columns
from csforest.data.labels import label_array
from csforest.data.near_copies import NearCopies
from csforest.data.table import Table
from csforest.data.training import Training
from csforest.diagnostics.count import FEWEST_IN_A_GROUP, far_rows, novel_count
from csforest.diagnostics.losses import explained_classes
from csforest.diagnostics.remedies import is_of_a_workspace
from csforest.diagnostics.units import REPEATS
from csforest.discovery.communities import communities
from csforest.discovery.maps import Files, Map
from csforest.discovery.names import Describer
from csforest.discovery.reasons import Trait
from csforest.prediction import Prediction
from csforest.runtime.arrays import Array, Floats, Indices, Mask, Matrix, distinct_rows, sample_rows
from csforest.runtime.neighbours import nearest_rows
from csforest.runtime.progress import stage
from csforest.runtime.text import counted

CAVEAT = "Groups are suggestions to look at, and carry no guarantee."
UNGROUPED = 0
_MOST_CLUSTERED = 8_000  # further flagged rows join the group of their nearest clustered row
_DRAWN_BY = 6  # a row is drawn to a group if so many nearest rows of it include a member
_EXCESS, _LEVEL = 3, 1e-3  # likely new: this many times the rows expected, with this chance in all
_N_TYPICAL, _FEWEST_ROWS = 3, 3
_JITTER = 1e-4


class Group(NamedTuple):
    """One novel group: flagged rows that are alike, and may be a new class.

    Attributes
    ----------
    number : int
        From 1, with the strongest evidence first.
    size : int
        The number of its rows.
    typical : list of int
        The positions in the batch of the rows nearest its centre.
    nearest_class : label
        The known class that it is most like.
    traits : tuple
        What sets it apart. Each item has a `text`, and the position of its `column`.
    likely_new : bool
        Whether the batch has far more rows like these than chance would give.
    found : int
        The batch rows that are like these, flagged or not.
    expected : float
        How many such rows the training rows would lead one to expect.
    name : str
        A few words, genes or values that set it apart.
    """

    number: int
    size: int
    typical: list[int]
    nearest_class: Any
    traits: tuple[Trait, ...]
    likely_new: bool = False
    found: int = 0
    expected: float = float("nan")
    name: str = ""

    @property
    def standing(self) -> str:
        """`likely_new` in words: "likely new" or "within chance"."""
        return "likely new" if self.likely_new else "within chance"


@dataclass(frozen=True, eq=False)
class NovelGroups:
    """The groups among a batch's novel rows. They are descriptive and carry no guarantee.

    Attributes
    ----------
    labels : int ndarray of shape (n_rows,)
        Each batch row's group number; 0 for a row in no group, or one that fits a known class.
        A class that is too small to be ruled out does not count as fitting.
    groups : tuple of Group
        Each has a `name`, `typical` rows, a `nearest_class`, `traits`, and `likely_new`.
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


def _units(place: Map, has_copies: bool) -> list[Array]:
    """Return for each file equal keys for the rows that are no separate evidence."""
    tables = place.training.table, place.batch
    near = None if place.batch.groups else NearCopies.of(*tables)

    def keys(table: Table) -> Indices:
        if table.groups is not None:
            return table.groups.codes
        if has_copies or near:
            return pd.factorize(RowHasher.fit(table).keys(table))[0]
        return np.arange(len(table))

    units = np.concatenate(list(map(keys, tables)))
    if near:
        units = np.where(near.is_new_form, len(units) + np.arange(len(units)), units)
        units = np.where(near.sets < 0, units, ~near.sets)
    return np.split(units, [len(place.known)])


def _clusters(points: Matrix, place: Map) -> tuple[Indices, Indices]:
    """Return each point's cluster, and the positions of a sample from which the clusters came."""
    seed, n_classes = place.training.seed, len(place.training.classes)
    some = sample_rows(len(points), _MOST_CLUSTERED, np.random.default_rng(seed))
    found = communities(points[some], place.is_signal, n_classes, seed)
    if len(some) < len(points):
        found = found[nearest_rows(points[some], 1, points)[1][:, 0]]
    return found, some


class _Counts(NamedTuple):
    """The rows of both files that are counted around the groups. Training rows come first."""

    n_known: int
    rows: Indices  # of the others, on the map
    drawn_to: Indices  # (n_rows, _DRAWN_BY): the clusters of each one's nearest rows; -1 for none
    weights: Floats  # how many batch rows each stands for; a training row, if nothing were new
    units: Array

    def n_units(self, rows: Indices) -> int:
        """Count the units among some batch rows on the map."""
        return len(np.unique(self.units[self.n_known :][np.isin(self.rows, rows)]))

    def weigh(self, cluster: int, usual: float) -> tuple[float, float, float]:
        """Return the batch rows that are drawn to a cluster, those expected, and the chance.

        If nothing were new, a training row there would stand for `usual` batch rows.
        """
        drawn = np.flatnonzero((self.drawn_to == cluster).any(axis=1))
        old, new = drawn[drawn < self.n_known], drawn[drawn >= self.n_known]
        if not len(new):
            return 0, 0, 1
        n_old, n_new = len(np.unique(self.units[old])), len(np.unique(self.units[new]))
        per_unit = self.n_known / len(np.unique(self.units[: self.n_known]))
        found, odds = self.weights[new].sum(), usual * per_unit * n_new / self.weights[new].sum()
        return found, usual * len(old), float(bdtrc(n_new - 1, n_new + n_old, odds / (1 + odds)))


def _cluster_and_count(place: Map, result: Prediction) -> tuple[Indices, _Counts]:
    """Return the cluster of each row on the map, -1 if it is not flagged; and the counts around."""
    has_copies, seed = any(f.kind == REPEATS.name for f in result.raised), place.training.seed
    rng, n_known = np.random.default_rng(seed), len(place.known)
    points = np.vstack([place.known, place.points])
    counted_rows = [np.arange(n_known), np.arange(len(place.points))]
    if has_copies:  # or a row's neighbours would all be its own copies
        counted_rows = [np.sort(distinct_rows(own)[0]) for own in (place.known, place.points)]
    # Rows that are equal by chance take their neighbours at random, and not by file.
    points += _JITTER * rng.standard_normal(points.shape, np.float32)
    flagged = counted_rows[1][place.is_flagged[counted_rows[1]]]
    clusters = np.full(len(place.points), -1)
    clusters[flagged], some = _clusters(points[n_known + flagged], place)
    if len(copies := np.setdiff1d(np.flatnonzero(place.is_flagged), flagged)):
        clusters[copies] = clusters[flagged][
            nearest_rows(place.points[flagged], 1, place.points[copies])[1][:, 0]
        ]

    old, new = (
        counted_rows[0],
        np.union1d(flagged[some], counted_rows[1][~place.is_flagged[counted_rows[1]]]),
    )
    nearest = nearest_rows(points[np.append(old, n_known + new)], _DRAWN_BY)[1]
    around = np.append(np.full(len(old), -1), clusters[new])[nearest]
    # The graph puts each flagged row into some cluster, even one that has no member near it. Such
    # a row is no member, but still draws rows, so that no place is picked for having few others.
    clusters[new[(around[len(old) :] != clusters[new, None]).all(axis=1)]] = -1
    is_flagged = place.is_flagged[new]
    thinning = (
        result.is_unmatched.sum() / is_flagged.sum(),
        (~result.is_unmatched).sum() / max((~is_flagged).sum(), 1),
    )
    of_training, of_batch = _units(place, has_copies)
    units = of_training[old], of_batch[new]
    return clusters, _Counts(
        len(old),
        new,
        around,
        np.append(np.zeros(len(old)), np.where(is_flagged, *thinning)),
        np.concatenate([pd.factorize(own)[0] for own in units]),
    )


class _Cluster(NamedTuple):
    group: Group  # without its number and its words
    members: Indices  # on the map, the most central first
    nearest_class: int
    drawn: Indices  # batch rows on the map
    chance: float


def _most_rows(result: Prediction) -> Floats:
    """Return the most batch rows that each class may have, by its share and by the sets."""
    accepted = result.sets.sum(axis=0) + 1
    by_share = np.nan_to_num(result.shares.high[:-1], nan=1) * len(result)
    return np.asarray(np.minimum(by_share, (accepted + 2 * np.sqrt(accepted)) / (1 - result.alpha)))


def _subgroup_growth(place: Map, result: Prediction) -> Floats:
    """Say for each training row how far its subgroup has grown, beside the rest of its class."""
    table, labels = place.training.table, place.training.labels
    if result.mix:
        at = [str(name) for name in table.names].index(result.mix.column)
        codes = joined_columns(table.columns[at], place.batch.columns[at]).ordinals()
    elif table.subgroups and place.batch.subgroups:
        codes = table.subgroups.joined(place.batch.subgroups).codes
    else:
        return np.ones(len(labels))
    own, new = np.split(codes, [len(labels)])
    growth = np.bincount(new, minlength=codes.max() + 1)[own] / np.bincount(own)[own] + 1e-9
    return np.asarray(growth / (np.bincount(labels, growth) / np.bincount(labels))[labels])


def _most_known(result: Prediction) -> float:
    """Return the most flagged rows that can be of known classes, by the count of new rows."""
    n_flagged, count = int(result.is_unmatched.sum()), novel_count(result, 0.95)
    return max(n_flagged - count, result.alpha * (len(result) - count)) if count else n_flagged


def _weighed(place: Map, result: Prediction) -> list[_Cluster]:
    """Cluster the flagged rows, and order the clusters by the evidence that they are new."""
    if place.is_flagged.sum() < _FEWEST_ROWS:
        return []
    clusters, counts = _cluster_and_count(place, result)
    labels, is_far = place.training.labels, far_rows(result)[place.rows]
    worth = _most_rows(result) / np.bincount(labels) * len(labels) / counts.n_known
    worth = worth[labels] * _subgroup_growth(place, result)
    most_known = _most_known(result)
    # A workspace tests again and again, so it asks for more unless the count shows new rows too.
    is_wary = is_of_a_workspace(result) and not novel_count(result, 0.95)
    found = []
    tested = np.flatnonzero(np.bincount(clusters + 1)[1:] >= _FEWEST_ROWS).tolist()
    for at in tested:
        own = np.flatnonzero(clusters == at)
        points = place.points[own]
        members = own[
            np.argsort(np.linalg.norm(points - points.mean(axis=0), axis=1), kind="stable")
        ]
        near = nearest_rows(place.known, 3, place.points[members[:100]])[1]
        votes = np.bincount(labels[near].ravel(), minlength=len(result.classes))
        n_found, expected, chance = counts.weigh(at, max(worth[near].mean(), 1e-3))
        if is_wary:  # a place between two classes may hold only rows of the one that has grown
            chance = counts.weigh(at, max(worth[near].max(), 1e-3))[2]
        is_new = chance < _LEVEL / len(tested) and n_found >= _EXCESS * expected
        # A class with no centre is nowhere dense, but the count shows most of its group to be new.
        is_new = is_new or counts.n_units(own) > 2 * most_known
        is_new = bool(is_new or is_far[own].sum() >= max(FEWEST_IN_A_GROUP, len(own) / 2))
        if is_new or len(own) >= FEWEST_IN_A_GROUP:
            distinct = members[np.sort(distinct_rows(place.points[members[:200]])[0])]
            typical, k = place.rows[distinct[:_N_TYPICAL]].tolist(), int(votes.argmax())
            group = Group(
                0,
                len(own),
                typical,
                result.classes.tolist()[k],
                (),
                is_new,
                round(n_found),
                expected,
            )
            drawn = counts.rows[(counts.drawn_to[counts.n_known :] == at).any(axis=1)]
            found.append(_Cluster(group, members, k, drawn, chance))
    return sorted(found, key=lambda own: (not own.group.likely_new, own.chance, -own.group.size))


class Clustering(NamedTuple):
    """The flagged rows in clusters, before these have numbers and words."""

    place: Map | None  # None if too few rows are flagged
    clusters: list[_Cluster]

    @classmethod
    def of(cls, files: Files, result: Prediction) -> "Clustering":
        """Cluster the batch's novel rows, and weigh each cluster against the training rows."""
        if len(flagged := np.flatnonzero(result.is_unmatched)) < _FEWEST_ROWS:
            return cls(None, [])
        with stage("Clustering the novel rows"):
            wanted = np.random.default_rng(files.training.seed).permutation(flagged)
            place = Map.of(files, result, wanted)
            return cls(place, _weighed(place, result))

    @property
    def likely_new(self) -> list[_Cluster]:
        """The clusters that are likely new."""
        return [own for own in self.clusters if own.group.likely_new]

    def points(self) -> list[Matrix]:
        """Return the places of each cluster's rows, in the batch's order."""
        return (
            [self.place.points[np.sort(own.members)] for own in self.clusters] if self.place else []
        )

    def described(self, training: Training, n_rows: int) -> NovelGroups:
        """Give the clusters numbers, and say what sets each apart."""
        numbers = np.full(n_rows, UNGROUPED)
        if self.place is None or not self.clusters:
            return NovelGroups(numbers, ())
        members = [own.members for own in self.clusters]
        # After aligning, what sets all of the batch apart says nothing of one group.
        others = np.flatnonzero(~self.place.is_flagged & self.place.is_aligned)
        describer = Describer(training, self.place.batch, members, others)
        groups = []
        for at, own in enumerate(self.clusters):
            numbers[self.place.rows[own.members]] = at + 1
            name, traits = describer.describe(at, own.nearest_class)
            groups.append(own.group._replace(number=at + 1, name=name, traits=traits))
        return NovelGroups(numbers, tuple(groups))

    def beside_new(self, result: Prediction) -> Mask | None:
        """Mark the classes that seem to have drifted only because new groups lie beside them."""
        if self.place is None or not self.likely_new:
            return None
        near = self.place.rows[np.concatenate([own.drawn for own in self.likely_new])]
        rest = np.setdiff1d(self.place.rows, near)
        return explained_classes(result, rest, np.asarray(result.sets[near].any(axis=0)))
