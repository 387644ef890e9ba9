"""Decide which of a result's guesses are accepted, by the best labels that there are for it."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from csforest.conformal.pools import DEFAULT_ALPHA, rows_needed
from csforest.conformal.selection import CheckedGuesses, ErrorCurve
from csforest.data.labels import is_blank, label_array, positions_in
from csforest.decisions.guessing import Guesses, check_guesses
from csforest.diagnostics.estimates import batch_shares
from csforest.diagnostics.recent import NEW_CLASSES
from csforest.diagnostics.remedies import is_of_a_workspace
from csforest.diagnostics.result import Result
from csforest.diagnostics.shares import estimate_shares
from csforest.diagnostics.testable import exceeds_chance, why_batch_is_untested
from csforest.errors import InputError, suggestion
from csforest.findings import Finding, any_unreliable
from csforest.runtime.arrays import Array, Floats, Mask


class Basis(Enum):
    """Which rows the guesses were checked on."""

    LABELS = auto()  # random rows of the batch, labelled after it was scored
    RECENT = auto()  # random rows that calibrate, with those of new classes
    PERIODS = auto()  # a workspace's labelled rows, reweighted; and its latest random new ones
    REWEIGHTED = auto()  # the training rows, weighted by the batch's estimated class shares
    TRAINING = auto()  # the training rows as they are

    @property
    def covers_new_classes(self) -> bool:
        """Whether the checked rows are random rows of the batch, of any class."""
        return self in (Basis.LABELS, Basis.RECENT, Basis.PERIODS)


class Decisions(NamedTuple):
    """Each row's guess, and whether it is accepted."""

    max_error: float
    guesses: Array  # labels
    confidence: Floats
    is_open: Mask  # the rows that may be accepted at all
    basis: Basis
    curve: ErrorCurve
    is_refused: bool  # nothing is accepted, as the sets should not be used

    def accepted_at(self, max_error: float) -> Mask:
        """Mark the rows that are accepted at some error."""
        is_sure = self.confidence >= self.curve.limit(max_error)
        return np.asarray(is_sure & self.is_open & (not self.is_refused))

    @property
    def accepted(self) -> Mask:
        """Whether each row is accepted."""
        return self.accepted_at(self.max_error)

    def of_further_rows(self, result: Result, guesses: Guesses) -> "Decisions":
        """Decide other rows of the same frozen model, whose limit does not depend on the rows."""
        return self._replace(
            guesses=result.classes[guesses.classes],
            confidence=np.where(_looks_new(result, guesses, self.basis)[0], 0, guesses.confidence),
            is_open=np.ones(len(result), bool),
        )

    def to_frame(self, index: pd.Index) -> pd.DataFrame:
        """Return the three columns that users get."""
        columns = {
            "best_guess": self.guesses,
            "confidence": self.confidence,
            "accepted": self.accepted,
        }
        return pd.DataFrame(columns, index=index)


def _looks_new(result: Result, guesses: Guesses, basis: Basis) -> tuple[Mask, float]:
    """Mark the rows that get no confidence, and return the p-value below which that is so.

    Random labels can vouch for a mild case, but none can for a row that is stranger than all
    calibration rows.
    """
    if not basis.covers_new_classes:
        return result.is_unmatched, result.alpha
    least_p = min(result.alpha, 1.5 / (result.n_calibration.min() + 1))
    return result.is_unmatched & (guesses.novelty_p < least_p), least_p


def _are_recent_rows_like_the_batch(result: Result) -> bool:
    """Say whether they can stand for its new rows too, as far as can be seen."""
    if not result.n_recent or result.checked is None:
        return False
    share_new = float((result.checked.labels < 0).mean())
    if not share_new and any(finding.kind == NEW_CLASSES.name for finding in result.raised):
        return False  # an estimator from an earlier release has dropped those of new classes
    # They may have been left out, or a class may have appeared since.
    return result.is_frozen or not exceeds_chance(result, result.is_unmatched.mean() - share_new)


def _basis(result: Result) -> Basis:
    # A handful of random rows would put the share of new rows at none, or at nearly all.
    is_sampled = (result.n_sampled or 0) >= rows_needed(DEFAULT_ALPHA)
    if is_sampled and not (result.is_frozen or why_batch_is_untested(result)):
        return Basis.PERIODS
    if not is_of_a_workspace(result) and _are_recent_rows_like_the_batch(result):
        return Basis.RECENT
    if result.is_frozen or why_batch_is_untested(result):
        return Basis.TRAINING
    return Basis.REWEIGHTED if np.nansum(result.shares.share[:-1]) > 0 else Basis.TRAINING


def _reweighted(checked: CheckedGuesses, result: Result) -> CheckedGuesses:
    """Give each class of each subgroup its share. Unequal weights are worth fewer rows (Kish)."""
    n_rows = len(result.reference.labels)
    weights = np.zeros(len(checked.labels))  # the calibration rows come first
    for stratum in result._strata:
        shares = np.nan_to_num(estimate_shares([stratum.usable()], 0.95).share)
        rows = stratum.members[stratum.members < n_rows]
        labels = checked.labels[rows]
        weights[rows] += len(stratum.rows) * shares[labels] / np.bincount(labels)[labels]
    if not weights.any():
        return checked
    weights *= weights.sum() / np.square(weights).sum()
    return checked._replace(weights=weights * checked.weights)


def _over_periods(checked: CheckedGuesses, result: Result) -> CheckedGuesses:
    """Give each class its share of the batch, and new rows their share of the last random rows."""
    is_new, n_classes = checked.labels < 0, len(result.classes)
    share_new = is_new.sum() / (result.n_sampled or 1)
    shares = batch_shares(result, 0.95).share[:-1]
    shares = shares / max(shares.sum(), 1e-9) * (1 - share_new)
    sizes = np.bincount(checked.labels[~is_new], minlength=n_classes)
    weights = np.append(shares / np.maximum(sizes, 1), 0)[checked.labels]
    worth = weights.sum() / max(np.square(weights).sum(), 1e-12)
    weights[is_new] = 1 / (result.n_sampled or 1)
    return checked._replace(weights=weights * worth * np.where(is_new, 1, checked.weights))


def _by_labels(
    result: Result, guesses: Guesses, confidence: Floats, labels: Any
) -> tuple[CheckedGuesses, Mask]:
    """Check the guesses of the rows that have labels. Also mark those rows."""
    if isinstance(labels, pd.Series) and not labels.index.equals(result.index):
        labels = _on_index(labels, result.index)
    given = label_array(labels)
    if len(given) != len(result):
        raise InputError(
            f"labels has {len(given):,} entries but the result has {len(result):,} rows. Give one "
            "for each row, with None where a row has no label; or a Series on the batch's index."
        )
    if not (has_label := ~is_blank(given)).any():
        raise InputError("No row has a label. Label some random rows, or leave out `labels`.")
    truth = positions_in(result.classes, given[has_label])
    if (truth < 0).all():
        first = given[has_label].tolist()[0]
        raise InputError(
            f"No label is of a known class: the first is {first!r}."
            f"{suggestion(first, result.classes)} Spell them as in training."
        )
    is_wrong = guesses.classes[has_label] != truth
    rest = truth, guesses.novelty_p[has_label], np.ones(len(truth))
    return CheckedGuesses(confidence[has_label], is_wrong, *rest), has_label


def _on_index(labels: pd.Series, index: pd.Index) -> pd.Series:
    if not (index.is_unique and labels.index.is_unique and labels.index.isin(index).all()):
        raise InputError(
            "The index of labels does not name rows of the batch, each once. Give a list with one "
            "entry for each row instead, and None where a row has no label."
        )
    return labels.astype(object).reindex(index)


def decide(
    result: Result,
    guesses: Guesses,
    findings: Sequence[Finding],
    max_error: float,
    labels: Any = None,
) -> Decisions:
    """Accept as many of the `guesses` as the bound on the error allows."""
    checked = result.checked or check_guesses(result, None)
    basis = _basis(result) if labels is None else Basis.LABELS
    is_new, least_p = _looks_new(result, guesses, basis)
    is_unreliable = any_unreliable(findings)
    confidence = guesses.confidence
    if labels is None or not is_unreliable:  # after drift, every row looks new
        confidence = np.where(is_new, 0, confidence)
    is_open = np.ones(len(result), bool)
    if labels is not None:
        checked, has_label = _by_labels(result, guesses, confidence, labels)
        is_open = ~has_label
    elif result.p_values is not None:
        checked = checked._replace(confidence=checked.confidence * (checked.novelty_p >= least_p))
    if basis is Basis.REWEIGHTED:
        checked = _reweighted(checked, result)
    elif basis is Basis.PERIODS:
        checked = _over_periods(checked, result)
    one_by_one = result.is_frozen and labels is None
    curve = ErrorCurve.of(checked, None if one_by_one else confidence[is_open])
    is_refused = is_unreliable and labels is None
    names = result.classes[guesses.classes]
    return Decisions(max_error, names, confidence, is_open, basis, curve, is_refused)
