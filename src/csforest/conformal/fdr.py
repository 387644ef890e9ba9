"""Control of the false discovery rate."""

import math

import numpy as np
from numpy.typing import NDArray

from csforest.conformal.levels import as_written


def benjamini_hochberg(p_values: NDArray[np.float64], fdr: float) -> NDArray[np.bool_]:
    """Return which hypotheses are rejected. A p-value that lies exactly on the line is."""
    from scipy.stats import false_discovery_control

    return np.asarray(false_discovery_control(p_values) <= fdr * (1 + 1e-12))


def rows_for_discoveries(n_discoveries: int, n_rows: int, fdr: float) -> int:
    """Return the calibration rows that a class needs before so few rows can be discovered."""
    return math.ceil(n_rows / (as_written(fdr) * n_discoveries)) - 1
