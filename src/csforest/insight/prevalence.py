"""The share of each known class, and of new rows, in a batch."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from csforest.conformal.split import LabelledScores
from csforest.insight.regions import Regions, SampleSizes, standard_errors

# Leaving out more of a class keeps look-alike new rows out of its region, but adds noise.
_TAIL = 0.2


class Shares(NamedTuple):
    """One value for each known class, and a last one for new rows."""

    share: NDArray[np.float64]
    low: NDArray[np.float64]
    high: NDArray[np.float64]


def _nonnegative_fit(matrix: NDArray[np.float64], target: NDArray[np.float64]) -> NDArray[Any]:
    """Return the least squares solution without a negative entry. Mostly the plain one has none."""
    plain, _, rank, _ = np.linalg.lstsq(matrix, target)
    if rank == len(plain) and plain.min() > 1e-9:
        return np.asarray(plain)
    from scipy.optimize import nnls

    return np.asarray(nnls(matrix, target, maxiter=50 * len(target))[0])


def estimate_shares(
    scores: NDArray[np.float64], reference: LabelledScores, sizes: SampleSizes, confidence: float
) -> Shares:
    """Unmix the batch. A class without calibration rows gets NaN, and its rows count as new."""
    regions = Regions.above(_TAIL, scores, reference)
    known = _nonnegative_fit(regions.by_class, regions.batch)
    effects = regions.members @ regions.unmixing().T
    effects = np.column_stack([effects, effects.sum(axis=1)])
    errors = standard_errors(effects, reference.labels, np.minimum(known, 1), sizes)
    known /= max(known.sum(), 1)
    share = np.append(known, max(1 - known.sum(), 0))
    share[:-1][reference.counts() == 0] = np.nan
    reach = ndtri((1 + confidence) / 2) * errors
    return Shares(share, np.maximum(share - reach, 0), np.minimum(share + reach, 1))
