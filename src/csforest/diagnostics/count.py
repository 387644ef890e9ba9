"""Bound the number of new rows from below, and find the rows that lie far beyond all training rows.

The bound is the larger of two, which each get half of the chance of error. One goes by ranks, and
serves small batches and small classes. The other goes by the shares of the known classes, and sees
new rows that lie too near a class to be flagged.
"""

import bisect
import math

import numpy as np

from csforest.diagnostics.drift import untested_classes
from csforest.diagnostics.result import Result
from csforest.diagnostics.shares import estimate_shares
from csforest.runtime.arrays import Floats, Mask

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


def _by_ranks(result: Result, error: float) -> float:
    """Return the fewest new rows with which the batch's small p-values are no surprise.

    The share of a class at or below its j-th lowest of n calibration rows is Beta(j, n + 1 - j). A
    known row can be at or below a threshold for all classes only if it is so for its own.
    """
    p_values, worth = result.p_values, result.sample_sizes
    if p_values is None or result.pool or result.reference_groups is not None:
        p_values = result.reference_fit.p_values(result.fit, None)  # each class by its own rows
    n_rows, sizes = result.reference.counts() + 1, worth.reference + 1
    levels = np.maximum(np.floor(_THRESHOLDS[:, None] * n_rows), 1) / n_rows
    levels = np.maximum(levels, 1 / sizes)
    n_batch = max(round(worth.batch), 1)
    found = np.array([(p_values <= own + 1e-9).all(axis=1).mean() for own in levels]) * n_batch

    rng, n_draws = np.random.default_rng(0), min(math.ceil(_DRAWS_PER_ERROR / error), _MOST_DRAWS)
    steps = np.diff(levels, axis=0, prepend=0, append=1) * sizes
    chances = np.zeros((n_draws, len(steps)))  # of a known row's lying between two thresholds
    for own, share in zip(steps.T, _worst_mix(p_values, sizes - 1), strict=True):
        if share:
            chances += share * rng.dirichlet(own + 1e-9, n_draws)
    chances /= chances.sum(axis=1, keepdims=True)

    def is_enough(n_new: int) -> bool:
        simulated = np.random.default_rng(1).multinomial(n_batch - n_new, chances).cumsum(axis=1)
        counts = np.vstack([simulated[:, :-1], np.floor(found + 1e-9) - n_new])
        # One envelope for all thresholds: a batch is as odd as its oddest count.
        as_many = [len(own) - np.sort(own).searchsorted(own) for own in counts.T]
        oddness = np.min(as_many, axis=0)
        return bool((oddness <= oddness[-1]).mean() > error)

    return bisect.bisect_left(range(n_batch), True, key=is_enough) / n_batch * len(result)


def _by_shares(result: Result, error: float) -> float:
    """Return the rows that the known classes cannot account for. It needs some rows of each."""
    if untested_classes(result).any():
        return 0
    scores = result.fit, result.reference_fit, result.sample_sizes
    return float(estimate_shares(*scores, 1 - 2 * error, _CORE_TAIL).low[-1] * len(result))


def novel_count(result: Result, confidence: float) -> int:
    """Return a lower confidence bound on the number of rows that are of no known class."""
    if not len(result):
        return 0
    error = (1 - confidence) / 2
    return round(max(_by_ranks(result, error), _by_shares(result, error)))


def far_rows(result: Result) -> Mask:
    """Mark the rows that fit every class far worse than any calibration row fits its own."""
    if result.fit is not result.evidence or not len(own := result.reference_fit.of_own_class()):
        return np.zeros(len(result), bool)  # trees and probabilities know no distance
    limit = own.min() - _FAR * (np.median(own) - own.min())
    return np.asarray(result.is_unmatched & (result.fit.max(axis=1) < limit))
