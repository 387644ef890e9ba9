"""What is known of a scored batch. The checks read this; `Prediction` adds what users call."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from csforest.conformal.pools import check_level, rows_needed
from csforest.conformal.record import CalibrationRecord
from csforest.conformal.rows import ScoredRows
from csforest.conformal.split import LabelledScores
from csforest.data.encoding import Encoder
from csforest.data.table import Table
from csforest.data.training import Training
from csforest.data.units import Units
from csforest.diagnostics.older import outdated_classes, ranks_among_older, unchanged_classes
from csforest.diagnostics.shares import Drift, SampleSizes, Shares, check_drift, estimate_shares
from csforest.diagnostics.strata import FEWEST_OF_A_CLASS, BatchScores, Stratum, strata_of
from csforest.errors import InputError
from csforest.findings import Finding
from csforest.runtime.arrays import Array, Floats, Indices, Mask

STATUSES = ("novel", "single", "multiple")  # by the size of the set


def count_statuses(sets: Mask) -> dict[str, int]:
    """Return the number of rows with each status."""
    counts = np.bincount(np.minimum(sets.sum(axis=1), 2), minlength=3).tolist()
    return {STATUSES[size]: counts[size] for size in (1, 2, 0)}


def _best_of(scores: Floats, near_copies: Indices | None) -> Floats:
    """Let near copies share their best scores. What sets a reply apart is no sign of news."""
    if near_copies is None or len(near_copies) != len(scores):
        return scores
    return np.asarray(pd.DataFrame(scores).groupby(near_copies).transform("max"))


class Mix(NamedTuple):
    """A column whose changed mix of values explains why known rows are being lost."""

    column: str
    change: str  # in words
    labelled: Indices  # the subgroups that it makes, of the calibration rows and the older ones
    batch: Indices


@dataclass(frozen=True, eq=False, repr=False)
class Result(CalibrationRecord):
    """See `Prediction` for the meaning of each field."""

    p_values: Floats | None
    alpha: float
    _: KW_ONLY
    index: pd.Index
    scores: Floats
    n_calibration: Indices
    rule: Callable[[float], Mask] | None = None  # alpha to sets, without p-values
    evidence: Floats | None = None
    chances: Floats | None = None
    subgroups: Array | None = None
    subjects: Array | None = None
    unread: Mask | None = None
    near_copies: Indices | None = None
    sites: tuple[str, ...] = ()
    is_frozen: bool = False
    beside_new: Mask | None = None
    mix: Mix | None = None
    may_align: bool = False
    n_new_groups: int | None = None
    supervised_share: float | None = None
    n_independent: float | None = None
    raised: tuple[Finding, ...] = ()
    sets: Mask = field(init=False)

    def __post_init__(self) -> None:
        alpha = check_level(self.alpha)
        sets = self.defined_p_values >= alpha if self.rule is None else self.rule(alpha)
        vars(self).update(alpha=alpha, sets=sets)
        super().__post_init__()

    def __len__(self) -> int:
        return len(self.sets)

    @property
    def defined_p_values(self) -> Floats:
        """`p_values`, or an error that says why there are none."""
        if self.p_values is None:
            method = self.settings.get("method", "This method")
            raise InputError(
                f"{method} gives sets but no p-values. Use CSForest, BCOPS, CRF or DC."
            )
        return self.p_values

    @property
    def is_novel(self) -> Mask:
        """Whether each row's set is empty."""
        return np.asarray(~self.sets.any(axis=1))

    @property
    def can_flag(self) -> bool:
        """Whether every class has enough calibration rows to be ruled out."""
        return self.p_values is None or bool(self.n_calibration.min() >= rows_needed(self.alpha))

    @property
    def is_unmatched(self) -> Mask:
        """Whether each row fits none of the classes that have enough rows to be ruled out.

        This is `is_novel`, unless a class is so small that it is in every set.
        """
        testable = self.n_calibration >= rows_needed(self.alpha)
        if self.can_flag or not testable.any():
            return self.is_novel
        return np.asarray(~self.sets[:, testable].any(axis=1))

    @property
    def novelty_p(self) -> Floats:
        """Each row's largest p-value: small when no known class fits."""
        return np.asarray(self.defined_p_values.max(axis=1))

    @property
    def fit(self) -> Floats:
        """The scores behind the p-values: `evidence` if there is any, and otherwise `scores`."""
        has_evidence = self.evidence is not None and self.evidence.shape == self.scores.shape
        return np.asarray(self.evidence if has_evidence else self.scores)

    @property
    def reference_fit(self) -> LabelledScores:
        """The scores of the calibration rows, on the scale of `fit`."""
        if self.reference_evidence is None or self.fit is not self.evidence:
            return self.reference
        return self.reference._replace(scores=self.reference_evidence)

    @property
    def n_groups(self) -> Indices:
        """The number of subjects that calibrate each class. Without subjects, each row is one."""
        if self.reference_groups is None:
            return self.n_calibration
        return np.asarray(self._sizes(self.reference_groups).min(axis=0))

    @cached_property
    def _batch(self) -> BatchScores:
        resembled = self.fit.argmax(axis=1)
        if self.chances is not None and self.chances.shape == self.fit.shape:
            resembled = self._lifted(self.fit, self.chances).argmax(axis=1)
            # The chances stand up to drift, but hardly ever favour a class of few rows.
            has_few = self._labelled.by_fit.counts() < FEWEST_OF_A_CLASS
            resembled = np.where(has_few[resembled], resembled, self.chances.argmax(axis=1))
        places = self._places(self.subgroups)
        subgroups = np.zeros(len(self), np.intp) if places is None else places
        worth = (self.n_independent or len(self)) / max(len(self), 1)
        scores, fit = (_best_of(own, self.near_copies) for own in (self.scores, self.fit))
        return BatchScores(scores, fit, resembled, subgroups, worth)

    @cached_property
    def _labelled(self) -> ScoredRows:
        """The calibration rows, and then any older ones."""
        rows = self._calibration_rows()._replace(fit=self.reference_fit.scores)
        return rows.joined(self.older) if self.older else rows

    @cached_property
    def _is_believed(self) -> Mask:
        """Which of those the checks compare the batch with."""
        labelled = self._labelled
        calibrates = np.arange(len(labelled.labels)) < len(self.reference.labels)
        if not self.older:
            return calibrates
        recent = labelled.take(calibrates)
        ranks = ranks_among_older(recent, self.older)
        classes = unchanged_classes(ranks, recent, self.older)
        if len(self) and classes.any():
            strata = strata_of(self._batch, labelled, calibrates | classes[labelled.labels])
            classes &= ~outdated_classes(ranks, recent, self._drift_in(strata))
        return calibrates | classes[labelled.labels]

    def _strata_of(self, batch: BatchScores, mix: Mix | None = None) -> list[Stratum]:
        labelled = self._labelled
        if mix:
            batch = batch._replace(subgroups=mix.batch)
            labelled = labelled._replace(subgroups=mix.labelled)
        return strata_of(batch, labelled, self._is_believed)

    @cached_property
    def _strata(self) -> list[Stratum]:
        """The strata of the shares and the count, which allow for any changed `mix`."""
        return self._strata_of(self._batch, self.mix)

    def _drift_in(self, strata: list[Stratum]) -> Drift:
        counts = self.reference.counts()
        return check_drift([own.usable() for own in strata], counts / max(counts.sum(), 1))

    @cached_property
    def drift_test(self) -> Drift:
        """The drift test of each class, as arrays. `drift` gives it as a table."""
        # The sets do not allow for a changed mix, so this test must not either.
        return self._drift_in(self._strata_of(self._batch) if self.mix else self._strata)

    @cached_property
    def shares(self) -> Shares:
        """The estimated class shares, as arrays. `prevalence` gives them as a table."""
        return estimate_shares([own.usable() for own in self._strata], 0.95)

    @property
    def sample_sizes(self) -> SampleSizes:
        """How many independent rows each of the two files is worth."""
        return SampleSizes.of(len(self), self.n_independent, self.reference, self.reference_groups)

    def _is_reordered(self, index: Any) -> bool:
        """Say whether `index` names this result's rows, but in another order."""
        if not isinstance(index, pd.Index) or isinstance(index, pd.RangeIndex):
            return False  # plain positions may have been set anew
        if len(index) != len(self) or index.equals(self.index) or not index.is_unique:
            return False
        return not index.equals(pd.RangeIndex(len(self))) and bool(index.isin(self.index).all())

    def _check_order(self, index: Any) -> None:
        """Refuse rows that are in another order than they were scored in."""
        if self._is_reordered(index):
            raise InputError(
                "These are the rows of the result, but in another order. Put them back, as with "
                ".loc[result.index]."
            )

    def counts(self) -> dict[str, int]:
        """Return the number of rows with each status.

        Returns
        -------
        dict
            With the keys "single", "multiple" and "novel".
        """
        return count_statuses(self.sets)


def class_names(classes: Array) -> list[str]:
    """Return a distinct text for each class; 1 and "1" are told apart by their quotes."""
    names = [str(label) for label in classes]
    return names if len(set(names)) == len(names) else [repr(label) for label in classes.tolist()]


class Inputs(NamedTuple):
    """What the checks of the rows themselves are given. They may use labels."""

    training: Training
    batch: Table  # or a sample of it
    n_batch: int
    units: Units
    encoder: Encoder | None = None
    n_trees: int | None = None  # of CSForest
    baseline: str | None = None  # its name, if the method is not CSForest
    learns_from_batch: bool = True
    scored: Indices | None = None  # the training rows that calibrate, and then the older ones
