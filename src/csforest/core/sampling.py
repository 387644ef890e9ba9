"""Which rows of the two files are fitted on and which calibrate, and their codes.

Of a very large batch only a random sample is read. Rows are numbered as `Units` numbers them: the
training rows, and then that sample.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from csforest.conformal.pools import Pool, cohorts, pooled_classes
from csforest.conformal.split import choose_in_each
from csforest.core.settings import Settings
from csforest.data.encoding import Encoder
from csforest.data.keys import unrounded
from csforest.data.table import RowSource, Table
from csforest.data.training import Training
from csforest.data.units import NO_GROUP, Units, has_siblings
from csforest.forest.records import Binned, varying_in
from csforest.runtime.arrays import Bytes, Indices, Mask, sample_rows
from csforest.runtime.progress import stage

_MANY_GROUPS = 20  # enough for a promise about new groups, at alpha = 0.05
_BY_CHANCE = 0.01
_HELD_SHARE = 0.25
_MOST_OTHERS = 1_000  # of a class, that are scored though they do not calibrate
_OF_A_SUBGROUP = (
    300  # calibration rows of a class that it may keep, however many subgroups there are
)
_HELD_FOR_DEFAULT_ALPHA = 20  # so many are held if that is at most half of the class


class Sample(NamedTuple):
    """The training rows, the batch rows that were read, and the units of both."""

    training: Training
    batch: Table
    units: Units
    in_bags: Mask  # for each batch row, whether bags may draw it
    in_bins: Mask
    chance: float  # that a row of either file is sampled for one of those purposes
    sites: tuple[str, ...]  # the groups whose rows the promise is for, if not for new groups

    @property
    def expects_groups(self) -> bool:
        """Whether rows that come without groups must be taken for one."""
        return has_siblings(self.training.table)

    def tables(self, rows: Indices) -> list[Table]:
        """Return the training rows among `rows`, and the batch rows."""
        n_train = len(self.training.labels)
        own, new = rows[rows < n_train], rows[rows >= n_train] - n_train
        return [self.training.table.take(own), self.batch.take(new)]


def _by_chance(n_rows: int, chance: float, rng: np.random.Generator) -> Mask:
    marked = np.full(n_rows, chance == 1)
    if chance < 1:
        marked[sample_rows(n_rows, rng.binomial(n_rows, chance), rng)] = True
    return marked


def _sampled_sites(training: Training, batch: Table) -> tuple[str, ...]:
    """Return the batch's groups, if they are few and the recent rows come from just those.

    The recent rows are then a sample of the batch's own rows, and exchangeable with them one by
    one. The promise is for those rows, and says nothing of a further group.
    """
    if not training.n_recent or training.table.groups is None or batch.groups is None:
        return ()
    recent = training.table.groups.take(np.flatnonzero(training.marked)).counts()
    sizes, n_recent = batch.groups.counts(), int(training.marked.sum())
    # A small group may be missing from a random sample by chance.
    covered = sum(size for name, size in sizes.items() if name in recent) / len(batch)
    is_sample = recent.keys() <= sizes.keys() and covered**n_recent > _BY_CHANCE
    return tuple(sorted(sizes)) if is_sample and len(sizes) < min(_MANY_GROUPS, n_recent) else ()


@stage("Looking for copies")
def read_sample(
    training: Training, batch: RowSource, most: int, rng: np.random.Generator
) -> Sample:
    """Read the batch once, so that nothing depends on its giving the same order twice.

    The two samples are independent: a row's being in the bags says nothing of the bins.
    """
    chance = min(most / len(batch), 1)
    in_bags, in_bins = (_by_chance(len(batch), chance, rng) for _ in range(2))
    wanted = np.flatnonzero(in_bags | in_bins)
    table, rows = training.table, batch.take(wanted)
    if sites := _sampled_sites(training, rows):
        table, rows = replace(table, groups=None), replace(rows, groups=None)
    if len(from_sheets := np.flatnonzero(~training.is_given)):
        table = unrounded(table, from_sheets, rows)  # each is then one unit with its twin
    units = Units.of(training := replace(training, table=table), rows)
    return Sample(training, rows, units, in_bags[wanted], in_bins[wanted], chance, sites)


def rows_for_bins(sample: Sample, rng: np.random.Generator) -> Indices:
    """Return the rows of both files that bins, ranks and medians come from.

    No row counts for more by its file or by its copies.
    """
    own, new = sample.units.originals()
    new = sample.units.n_train + new[sample.in_bins[new]]
    return np.append(own[_by_chance(len(own), sample.chance, rng)], new)


def unlabelled_rows(sample: Sample, held: Indices, rng: np.random.Generator) -> Indices:
    """Return the rows that bags draw as "the batch".

    The `held` rows join it on the same terms, in a random order, so that nothing can tell them
    from batch rows. Nothing is drawn from a batch that is one unit, or may be one: the trees that
    drew it could score none of its rows.
    """
    units, new = sample.units, sample.units.originals()[1]
    new = units.n_train + new[sample.in_bags[new]]
    rows = np.append(new, held[_by_chance(len(held), sample.chance, rng)])
    groups_unknown = sample.expects_groups and sample.batch.groups is None
    if groups_unknown or len(np.unique(units.unit[rows])) < 2:
        return rows[:0]
    return rng.permutation(rows) if len(held) else rows


class Codes(NamedTuple):
    """The codes of all rows of a sample, kept once and in the order that trees need."""

    matrix: Bytes
    places: Indices  # of each row
    encoder: Encoder

    @classmethod
    def of(cls, sample: Sample, encoder: Encoder, first: Indices) -> "Codes":
        """Encode both tables, with the rows `first` at the top."""
        n_train, n_batch = len(sample.training.labels), len(sample.batch)
        places = np.argsort(np.append(first, np.setdiff1d(np.arange(n_train + n_batch), first)))
        matrix = np.empty((len(places), encoder.starts[-1]), np.uint8)
        encoder.encode_into(matrix, places[:n_train], sample.training.table)
        encoder.encode_into(matrix, places[n_train:], sample.batch)
        return cls(matrix, places, encoder)

    def at(self, rows: Indices) -> Bytes:
        """Return the codes of some rows; without a copy if they stand together."""
        places = self.places[rows]
        if len(places) and (np.diff(places) == 1).all():
            return self.matrix[places[0] : places[-1] + 1]
        return self.matrix[places]

    def for_trees(
        self, labels: Indices, binned: Indices, n_features: int, rng: np.random.Generator
    ) -> Binned:
        """Arrange the top rows and the first `n_features` to grow on.

        What varies is judged by the rows that were `binned`.
        """
        varies = varying_in(self.matrix, self.places[binned])
        varies[n_features:] = False
        return self.encoder.binned(self.matrix[: len(labels)], labels, rng, varies)

    def arranged_like(
        self, data: Binned, rows: Bytes, labels: Indices, rng: np.random.Generator
    ) -> Binned:
        """Arrange other rows of codes to grow on, with the features that `data` has."""
        is_used = np.isin(np.arange(rows.shape[1]), data.columns)
        return self.encoder.binned(rows, labels, rng, is_used)


class CalibrationSplit(NamedTuple):
    """Positions among the labelled rows."""

    fitting: Indices  # drawn with their labels; sorted by stratum
    sizes: Indices  # (n_classes, 2): the strata of rows that may calibrate, and the rest
    held: Indices  # the exact mode takes their labels away
    calibrating: Indices  # sorted by class
    pool: Pool | None  # its rows are among those that calibrate


def _can_spare(labels: Indices, strata: Indices, marked: Mask, picked: Mask) -> Mask:
    """Say for each row whether its stratum has enough to train on without its marked rows."""
    has_older = np.bincount(strata, ~marked & ~picked) > 0
    has_picked = np.bincount(strata, picked) >= np.bincount(strata, marked)
    would_vanish = np.bincount(labels, ~marked)[labels] == 0
    return np.asarray(((has_older | has_picked) & (np.bincount(strata, would_vanish) == 0))[strata])


def _hold_out(
    labels: Indices,
    marked: Mask,
    can_spare: Mask,
    groups: Indices,
    most: int,
    rng: np.random.Generator,
) -> Mask:
    """Hold out all marked rows of a class that can spare them, or else a share of them.

    Groups are held out whole. Classes that share groups are therefore chosen from together.
    """
    rows = np.flatnonzero(~can_spare & marked)
    own, positions = labels[rows], pd.factorize(groups[rows])[0]
    of_group = own[np.unique(positions, return_index=True)[1]]
    is_mixed = np.bincount(positions, own != of_group[positions]) > 0
    shares_groups = np.bincount(own, is_mixed[positions]) > 0
    strata = np.where(shares_groups[of_group], 0, of_group + 1)
    sizes = np.bincount(strata)
    share = np.maximum(sizes * _HELD_SHARE, np.minimum(sizes // 2, _HELD_FOR_DEFAULT_ALPHA))
    held = marked.copy()
    held[rows] = choose_in_each(strata, np.minimum(share.astype(np.intp), most), rng)[positions]
    return held


def _choose_evenly(
    labels: Indices, groups: Indices, most: int, rng: np.random.Generator
) -> Indices:
    """Return at most `most` random rows of each class, taking from its groups in turn."""
    if np.bincount(labels).max(initial=0) <= most:
        return np.arange(len(labels))
    rows = pd.DataFrame({"label": labels, "group": groups}).iloc[rng.permutation(len(labels))]
    turn = rows.groupby(["label", "group"]).cumcount().to_numpy()
    in_turn = rows.iloc[np.argsort(turn, kind="stable")]
    return np.sort(in_turn.groupby("label").head(most).index.to_numpy())


def split_rows(
    labels: Indices,
    marked: Mask,
    groups: Indices,
    exact: bool,
    coverage: str,
    most: int,
    rng: np.random.Generator,
    learned: Mask | None = None,
    picked: Mask | None = None,
    subgroups: Indices | None = None,
) -> CalibrationSplit:
    """Choose at most `most` random marked rows of each class to calibrate.

    The jackknife draws them like any others. The exact mode holds them out. A row that has no
    siblings is a group of its own. A pool's rows are chosen as if they were of one class. A
    `learned` class shares a pool until it has enough rows to calibrate alone. Each of the
    `subgroups` is chosen from by itself, so that a small one keeps its rows.
    """
    n_classes = int(labels.max()) + 1
    picked = np.zeros_like(marked) if picked is None else picked

    if subgroups is not None:
        most = max(most // (subgroups.max() + 1), min(most, _OF_A_SUBGROUP))

    def cells(strata: Indices) -> Indices:
        return strata if subgroups is None else strata * (subgroups.max() + 1) + subgroups

    def hold_out(strata: Indices) -> Mask:
        strata = cells(strata)
        can_spare = _can_spare(labels, strata, marked, picked)
        return _hold_out(strata, marked, can_spare, groups, most, rng)

    held = hold_out(labels) if exact else np.zeros(len(labels), bool)
    alone = np.bincount(labels[held if exact else marked], minlength=n_classes)
    pooled = pooled_classes(coverage, alone)
    if learned is not None:
        pooled |= learned & (alone < _HELD_FOR_DEFAULT_ALPHA)
    if exact and pooled.any():
        held = hold_out(cohorts(labels, pooled))
    able = np.flatnonzero(held if exact else marked)
    shared = able[pooled[labels[able]]]
    shared = shared[_choose_evenly(cells(0 * labels)[shared], groups[shared], most, rng)]
    chosen = np.union1d(able[_choose_evenly(cells(labels)[able], groups[able], most, rng)], shared)
    strata = 2 * labels + ~marked
    order = np.argsort(strata, kind="stable")
    fitting = order[~held[order]]
    sizes = np.bincount(strata[fitting], minlength=2 * n_classes).reshape(-1, 2)
    calibrating = chosen[np.argsort(labels[chosen], kind="stable")]
    pool = Pool.of(pooled, labels[calibrating], rng, np.isin(calibrating, shared))
    return CalibrationSplit(fitting, sizes, np.flatnonzero(held), calibrating, pool)


def split_training(
    sample: Sample, settings: Settings, rng: np.random.Generator
) -> CalibrationSplit:
    """Choose the calibration rows at random. A copy would be a second vote, so it is left out."""
    training, units, rows = sample.training, sample.units, sample.units.originals()[0]
    groups = np.where(units.groups[rows] == NO_GROUP, ~rows, units.unit[rows])
    subgroups = training.table.subgroups
    how = settings.exact, settings.coverage, settings.caps(len(training.classes)).calibration_rows
    fitting, sizes, held, calibrating, pool = split_rows(
        training.labels[rows],
        training.marked[rows],
        groups,
        *how,
        rng,
        training.may_share,
        training.is_picked[rows],
        None if subgroups is None else pd.factorize(subgroups.codes[rows])[0],
    )
    return CalibrationSplit(rows[fitting], sizes, rows[held], rows[calibrating], pool)


def other_rows(sample: Sample, rng: np.random.Generator) -> tuple[Indices, Indices]:
    """Return labelled rows that cannot calibrate, but are worth scoring.

    The older given and random rows serve the checks. The picked rows of a learned class show how
    its scores lie.
    """
    training, rows = sample.training, sample.units.originals()[0]
    rows = rows[~training.marked[rows]]
    is_picked = training.is_picked[rows]
    kinds = 2 * training.labels[rows] + is_picked
    is_taken = choose_in_each(kinds, np.full(2 * len(training.classes), _MOST_OTHERS), rng)
    is_learned = False if training.learned is None else training.learned[training.labels[rows]]
    return rows[is_taken & ~is_picked], rows[is_taken & is_picked & is_learned]
