"""Pair each subgroup of a batch with the labelled rows that the checks compare it with.

Without subgroups there is one such stratum, of all rows.
"""

from typing import NamedTuple

import numpy as np

from csforest.conformal.rows import ScoredRows
from csforest.conformal.split import LabelledScores
from csforest.diagnostics.shares import Samples, SampleSizes, region_sizes
from csforest.runtime.arrays import Floats, Indices, Mask

FEWEST_OF_A_CLASS = 10  # labelled rows, or subjects, for it to be tested
_RECOGNISED = 0.5  # at least so many of a small class's rows resemble it


class BatchScores(NamedTuple):
    """What the checks know of some batch rows."""

    scores: Floats
    fit: Floats
    resembled: Indices  # the class that each row is most like, whatever the other rows are
    subgroups: Indices  # as those of `ScoredRows`; -1 for one that no labelled row has
    worth: float  # of one row, in independent rows

    def take(self, rows: Indices | slice) -> "BatchScores":
        """Select rows."""
        return BatchScores(
            self.scores[rows],
            self.fit[rows],
            self.resembled[rows],
            self.subgroups[rows],
            self.worth,
        )


class Stratum(NamedTuple):
    """Some batch rows, and labelled rows that are like them."""

    rows: Indices  # in the batch
    batch: BatchScores
    members: Indices  # the positions of the next, among all labelled rows
    labelled: ScoredRows
    is_tested: Mask  # the classes that have enough labelled rows from this very subgroup

    def samples(self, classes: Mask | None = None, on_fit: bool = False) -> Samples:
        """Return the scores of both files, with the labelled rows of all classes or of some."""
        labelled = self.labelled
        if classes is not None and not classes.all():
            labelled = labelled.take(classes[labelled.labels])
        reference = LabelledScores(labelled.fit if on_fit else labelled.scores, labelled.labels)
        n_rows = len(self.rows)
        sizes = SampleSizes.of(n_rows, n_rows * self.batch.worth, reference, labelled.groups)
        return Samples(self.batch.fit if on_fit else self.batch.scores, reference, sizes)

    def most_rows(self) -> Floats:
        """Bound each class's share without its region: by the rows like it, and its usual share."""
        n_classes = len(self.is_tested)
        resembling = np.bincount(self.batch.resembled, minlength=n_classes) / len(self.rows)
        usual = np.bincount(self.labelled.labels, minlength=n_classes) / max(len(self.members), 1)
        return np.asarray(resembling / _RECOGNISED + usual)

    def usable(self) -> Samples:
        """Leave out each small class whose region takes in rows that are nothing like it.

        A class of one or two rows is hardly learned. It would account for any batch row at all.
        """
        everything = self.samples()
        is_small = everything.sizes.reference < FEWEST_OF_A_CLASS
        if not is_small.any():
            return everything
        return self.samples(~is_small | (region_sizes(everything) <= self.most_rows()))


def _has_enough(labelled: ScoredRows) -> Mask:
    sizes = SampleSizes.of(0, None, labelled.by_fit, labelled.groups)
    return np.asarray(sizes.reference >= FEWEST_OF_A_CLASS)


def strata_of(batch: BatchScores, labelled: ScoredRows, is_believed: Mask) -> list[Stratum]:
    """Return the strata. A class with too few rows in a subgroup brings those of all subgroups."""
    believed = np.flatnonzero(is_believed)
    everyone = labelled if is_believed.all() else labelled.take(believed)
    rows = np.arange(len(batch.scores))
    if not batch.subgroups.any() and not everyone.subgroups.any():
        return [Stratum(rows, batch, believed, everyone, _has_enough(everyone))]
    strata, is_left = [], np.ones(len(rows), bool)
    for subgroup in np.intersect1d(batch.subgroups, everyone.subgroups):
        is_own = everyone.subgroups == subgroup
        if (is_tested := _has_enough(everyone.take(is_own))).any():
            members = believed[is_own | ~is_tested[everyone.labels]]
            own = rows[batch.subgroups == subgroup]
            is_left[own] = False
            strata.append(Stratum(own, batch.take(own), members, labelled.take(members), is_tested))
    if len(left := rows[is_left]):
        is_tested = np.zeros(batch.scores.shape[1], bool)
        strata.append(Stratum(left, batch.take(left), believed, everyone, is_tested))
    return strata
