"""The share of each known class, and of new rows, in a batch."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls
from scipy.stats import norm

from csforest.conformal.split import LabelledScores
from csforest.insight.regions import Regions, SampleSizes, standard_errors

# Leaving out more of a class keeps look-alike new rows out of its region, but adds noise.
_TAIL = 0.2


class Shares(NamedTuple):
    """One value for each known class, and a last one for new rows."""

    share: NDArray[np.float64]
    low: NDArray[np.float64]
    high: NDArray[np.float64]


def estimate_shares(
    scores: NDArray[np.float64], reference: LabelledScores, sizes: SampleSizes, confidence: float
) -> Shares:
    """Unmix the batch. A class without calibration rows gets NaN, and its rows count as new."""
    regions = Regions.above(_TAIL, scores, reference)
    known = nnls(regions.by_class, regions.batch, maxiter=50 * len(regions.batch))[0]
    effects = regions.members @ regions.unmixing().T
    effects = np.column_stack([effects, effects.sum(axis=1)])
    errors = standard_errors(effects, reference.labels, np.minimum(known, 1), sizes)
    known /= max(known.sum(), 1)
    share = np.append(known, max(1 - known.sum(), 0))
    share[:-1][reference.counts() == 0] = np.nan
    reach = norm.ppf((1 + confidence) / 2) * errors
    return Shares(share, np.maximum(share - reach, 0), np.minimum(share + reach, 1))
