"""The density-set classifier."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from csforest.conformal.pools import Coverage
from csforest.features.design import Design
from csforest.features.table import Table
from csforest.methods.baselines.base import SplitClassifier
from csforest.methods.parameters import RandomState
from csforest.methods.predicting import PValuePredictor
from csforest.prediction import Prediction
from csforest.runtime.parallel import Threads, blocks
from csforest.runtime.progress import showing

_NO_DENSITY = -1e200  # the logarithm, for a pooled class whose rows all calibrate


def bandwidths(rows: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return R's `bw.nrd0` for each column."""
    varies = rows.min(axis=0) < rows.max(axis=0)  # rounding can give a constant column an sd
    sd = rows.std(axis=0, ddof=min(1, len(rows) - 1)) * varies
    spread = np.minimum(sd, np.subtract(*np.percentile(rows, [75, 25], axis=0)) / 1.34)
    for fallback in (sd, np.abs(rows[0]), 1.0):
        spread = np.where(spread > 0, spread, fallback)
    return np.asarray(0.9 * spread * len(rows) ** -0.2)


class _Density:
    """A product of Gaussian kernels around each row of one class."""

    def __init__(self, rows: NDArray[np.float64]) -> None:
        self.widths = bandwidths(rows)
        self.centres = rows / self.widths
        self.log_scale = np.log(len(rows)) + np.log(self.widths * np.sqrt(2 * np.pi)).sum()

    def log_density(self, rows: NDArray[np.float64]) -> NDArray[np.float64]:
        distances = cdist(rows / self.widths, self.centres, "sqeuclidean")
        return np.asarray(logsumexp(-distances / 2, axis=1) - self.log_scale)


def _log_densities(
    shared: tuple[list[_Density], NDArray[np.float64]], block: slice
) -> NDArray[np.float64]:
    return np.column_stack([density.log_density(shared[1][block]) for density in shared[0]])


class DC(PValuePredictor, SplitClassifier):
    """Split conformal prediction on a kernel density of each class.

    Each class is covered with probability at least 1 - alpha. Rows are scored independently of
    one another. The density is poor in many dimensions, and the sets are then large.

    Parameters
    ----------
    coverage, n_jobs, random_state, verbose
        As for `CSForest`.
    """

    def __init__(
        self,
        *,
        coverage: Coverage = "class",
        n_jobs: int | None = -1,
        random_state: RandomState = None,
        verbose: bool = False,
    ) -> None:
        self.coverage = coverage
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit_half(self, rng: np.random.Generator) -> None:
        half, labels = self._train.take(self._fitting), self._labels[self._fitting]
        self._design = Design.fit(half)
        matrix = self._design.encode(half)
        self._densities = [_Density(matrix[labels == k]) for k in np.unique(labels)]
        self._reference = self._score_calibration(self._scores)

    def _scores(self, table: Table) -> NDArray[np.float64]:
        matrix = self._design.encode(table)
        size = max(10**8 // (len(self._fitting) * max(matrix.shape[1], 50)), 1)
        shared, pieces = (self._densities, matrix), blocks(len(matrix), size)
        with showing(bool(self.verbose)):
            parts = Threads(self.n_jobs).map(_log_densities, shared, pieces, "Densities")
        scores = np.full((len(table), len(self.classes_)), _NO_DENSITY)
        scores[:, np.unique(self._labels[self._fitting])] = np.vstack(parts)
        return scores

    def _predict(self, X: Any, alpha: float, groups: Any) -> Prediction:
        batch, raised = self._read(X, groups)
        scores = self._scores(batch)
        p_values = self._reference.p_values(scores, self._pool)
        return self._result(batch, p_values, alpha, scores, self._reference, raised)
