"""Put the shares in a forest's leaves on a logarithmic scale, from 0 to MAX_SCORE as before.

A mean of logarithms tells a share that is always small from one that is now and then large, and
can be added to the logarithms of other evidence.
"""

import numpy as np
from numpy.typing import NDArray

from csforest.forest.records import MAX_SCORE, Forest

_A_LITTLE = 0.005  # added to each share
LOG_RANGE = float(np.log1p(1 / _A_LITTLE))  # between a share of 0 and one of 1
_SCALE = np.rint(np.log1p(np.linspace(0, 1, MAX_SCORE + 1) / _A_LITTLE) / LOG_RANGE * MAX_SCORE)


def with_logarithms(forest: Forest) -> Forest:
    """Return the forest with other scores in its leaves."""
    scores = _SCALE.astype(np.int32)[forest.entries & MAX_SCORE]
    return forest._replace(entries=forest.entries & ~MAX_SCORE | scores)


def shares_from(mean: NDArray[np.float64]) -> NDArray[np.float64]:
    """Turn mean scores, from 0 to 1 on that scale, back into shares."""
    return np.asarray(_A_LITTLE * np.expm1(LOG_RANGE * mean))
