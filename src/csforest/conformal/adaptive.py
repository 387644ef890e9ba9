"""Adaptive prediction sets (Romano, Sesia and Candès, 2020), plain and weighted.

A class is in the set when its score is at most a quantile of the calibration scores. Both
rules keep the amount of calibration *strictly below* each score, which settles any alpha.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from csforest.conformal.pools import as_written
from csforest.runtime.arrays import Floats, Indices, Mask

DECIMALS = 12  # sums of the same probabilities in another order must still tie


def mass_ahead(probabilities: Floats, noise: Floats | None = None) -> Floats:
    """Return for each row and class the total probability of strictly likelier classes.

    With `noise`, one uniform number for each row, that share of the class's own is added.
    """
    running = np.cumsum(-np.sort(-probabilities, axis=1), axis=1)
    n_ahead = rankdata(-probabilities, method="min", axis=1).astype(np.intp) - 1
    ahead = np.take_along_axis(np.pad(running, ((0, 0), (1, 0))), n_ahead, axis=1)
    return np.round(ahead if noise is None else ahead + noise[:, None] * probabilities, DECIMALS)


class QuantileRule(NamedTuple):
    """The threshold is the ceil((1 - alpha)(n + 1))-th smallest of n calibration scores."""

    below: Indices  # (n_rows, n_classes)
    n_calibration: int

    @classmethod
    def of(cls, calibration: Floats, scores: Floats) -> "QuantileRule":
        """Rank `scores` among `calibration`."""
        return cls(np.sort(calibration).searchsorted(scores), len(calibration))

    def __call__(self, alpha: float) -> Mask:
        """Return the sets."""
        return self.below < math.ceil((1 - as_written(alpha)) * (self.n_calibration + 1))


class WeightedRule(NamedTuple):
    """The quantile is weighted, with the row's own weight at infinity (Tibshirani et al., 2019)."""

    below: Floats  # (n_rows, n_classes), as a share of the row's total weight
    finite: Floats  # (n_rows, 1): the share that is not at infinity

    @classmethod
    def of(
        cls, calibration: Floats, calibration_weights: Floats, scores: Floats, weights: Floats
    ) -> "WeightedRule":
        """Rank `scores`, whose rows have `weights`, among `calibration`."""
        order = np.argsort(calibration)
        running = np.concatenate([[0], np.cumsum(calibration_weights[order])])
        total = running[-1] + weights[:, None]
        return cls(running[calibration[order].searchsorted(scores)] / total, running[-1] / total)

    def __call__(self, alpha: float) -> Mask:
        """Return the sets; a row whose quantile is infinite gets the empty one."""
        level = 1 - alpha - 10.0**-DECIMALS  # so that equal weights give the exact rank
        return (self.below < level) & (self.finite >= level)
