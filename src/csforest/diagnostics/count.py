"""Bound the number of new rows from below, and find the rows that lie far beyond all training rows.

The bound is the larger of two, which each get half of the chance of error. One goes by ranks, and
serves small batches and small classes. The other goes by the shares of the known classes, and sees
new rows that lie too near a class to be flagged. A class with hardly any labelled rows could
account for any row by those two, so it is also tried with only the rows that resemble it.

For the bound by ranks, an envelope is simulated over several thresholds, with the known rows given
to the smallest classes that could hold them. Each class is ranked among its own rows here, even in
a pool, because label shift breaks a pool's threshold.
"""

import bisect
import math
from typing import NamedTuple

import numpy as np

from csforest.diagnostics.result import Result
from csforest.diagnostics.shares import estimate_shares
from csforest.diagnostics.strata import Stratum
from csforest.diagnostics.testable import why_batch_is_untested
from csforest.runtime.arrays import Floats, Indices, Mask

FEWEST_IN_A_GROUP = 5  # rows
_THRESHOLDS = np.array([0.01, 0.05, 0.2, 0.4])  # on the p-values
_DRAWS_PER_ERROR, _MOST_DRAWS = 50, 200_000  # simulated batches for each one that errs; in all
_CORE_TAIL = 1 / 3  # of a class: leaving out so much keeps look-alike new rows out of its region
_FAR = 2  # times the distance from a usual calibration row's evidence to the worst one's


def _worst_mix(p_values: Floats, sizes: Floats) -> Floats:
    """Give the known rows to the classes whose thresholds are least sure, as far as there is room.

    Half of a class's rows have a p-value above one half for it, which limits how many it has.
    """
    in_core = (p_values > 0.5).sum(axis=0)
    room = 2 * (in_core + 2 * np.sqrt(in_core + 1)) * (1 + 2 / np.sqrt(sizes + 1))
    order, mix = np.argsort(sizes, kind="stable"), np.zeros(len(sizes))
    mix[order] = np.diff(np.minimum(np.cumsum([0, *room[order]]), len(p_values)))
    return np.asarray(mix / mix.sum())


class _Ranked(NamedTuple):
    """The rows of a stratum, each ranked among the labelled rows of some classes."""

    p_values: Floats
    n_rows: Indices  # of each class
    sizes: Floats  # what those are worth

    @classmethod
    def of(cls, stratum: Stratum, classes: Mask) -> "_Ranked":
        scores, reference, sizes = stratum.samples(on_fit=True)
        p_values = reference.p_values(scores)
        return cls(p_values[:, classes], reference.counts()[classes], sizes.reference[classes])

    def levels(self) -> Floats:
        """Return each class's thresholds, as near to the nominal ones as its rows allow."""
        levels = np.maximum(np.floor(_THRESHOLDS[:, None] * (self.n_rows + 1)), 1) / (
            self.n_rows + 1
        )
        return np.asarray(np.maximum(levels, 1 / (self.sizes + 1)))

    def n_below(self) -> Indices:
        """Count the rows that are at or below each threshold for all classes."""
        return np.array([(self.p_values <= own + 1e-9).all(axis=1).sum() for own in self.levels()])

    def chances(self, n_draws: int, rng: np.random.Generator) -> Floats:
        """Simulate a known row's chances of lying between two thresholds."""
        steps = np.diff(self.levels(), axis=0, prepend=0, append=1) * (self.sizes + 1)
        chances = np.zeros((n_draws, len(steps)))
        for own, share in zip(steps.T, _worst_mix(self.p_values, self.sizes), strict=True):
            if share:
                chances += share * rng.dirichlet(own + 1e-9, n_draws)
        return chances


def _by_ranks(strata: list[_Ranked], worth: float, error: float) -> float:
    """Return the fewest new rows with which the batch's small p-values are no surprise.

    The share of a class at or below its j-th lowest of n labelled rows is Beta(j, n + 1 - j). A
    known row can be at or below a threshold for all classes only if it is so for its own.
    """
    n_rows = sum(len(own.p_values) for own in strata)
    n_batch = max(round(worth * n_rows), 1)
    found = np.sum([own.n_below() for own in strata], axis=0) / n_rows * n_batch
    rng, n_draws = np.random.default_rng(0), min(math.ceil(_DRAWS_PER_ERROR / error), _MOST_DRAWS)
    chances = np.sum([len(own.p_values) * own.chances(n_draws, rng) for own in strata], axis=0)
    chances /= chances.sum(axis=1, keepdims=True)

    def is_enough(n_new: int) -> bool:
        simulated = np.random.default_rng(1).multinomial(n_batch - n_new, chances).cumsum(axis=1)
        counts = np.vstack([simulated[:, :-1], np.floor(found + 1e-9) - n_new])
        # One envelope for all thresholds: a batch is as odd as its oddest count.
        as_many = [len(own) - np.sort(own).searchsorted(own) for own in counts.T]
        oddness = np.min(as_many, axis=0)
        return bool((oddness <= oddness[-1]).mean() > error)

    return bisect.bisect_left(range(n_batch), True, key=is_enough) / n_batch * n_rows


def _by_all_classes(result: Result, error: float) -> float:
    """Rank the rows in every class, however small. Each is judged by its own rows."""
    if len(result._strata) > 1 or (result.within and not result._strata[0].is_tested.all()):
        return 0  # a small class would be judged by the rows of other subgroups
    ranked = _Ranked.of(result._strata[0], np.ones(len(result.classes), bool))
    is_plain = result.reference_groups is None and result.near_copies is None
    if result.p_values is not None and is_plain and not (result.pool or result.older or result.mix):
        ranked = ranked._replace(p_values=result.p_values)
    return _by_ranks([ranked], result._batch.worth, error)


def _by_large_classes(result: Result, error: float) -> float:
    """Count the rows that no large class accounts for, less all that the small ones may have."""
    strata = [own for own in result._strata if own.is_tested.any()]
    if not strata or why_batch_is_untested(result):
        return 0
    samples = [own.samples(own.is_tested, on_fit=True) for own in strata]
    share = estimate_shares(samples, 1 - 2 * error, _CORE_TAIL).low[-1]
    count = float(share * sum(len(own.rows) for own in strata))
    if len(result._strata) > 1 or not strata[0].is_tested.all():
        ranked = [_Ranked.of(own, own.is_tested) for own in strata]
        count = max(count, _by_ranks(ranked, result._batch.worth, error))
    return count - sum(len(own.rows) * own.most_rows()[~own.is_tested].sum() for own in strata)


def novel_count(result: Result, confidence: float) -> int:
    """Return a lower confidence bound on the number of rows that are of no known class."""
    if not len(result):
        return 0
    error = (1 - confidence) / 2
    return round(max(_by_all_classes(result, error), _by_large_classes(result, error)))


def far_rows(result: Result) -> Mask:
    """Mark the rows that fit every class far worse than any calibration row fits its own."""
    if result.fit is not result.evidence or not len(own := result.reference_fit.of_own_class()):
        return np.zeros(len(result), bool)  # trees and probabilities know no distance
    limit = own.min() - _FAR * (np.median(own) - own.min())
    return np.asarray(result.is_unmatched & (result.fit.max(axis=1) < limit))
