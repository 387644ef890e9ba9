"""The five baselines: CRF, BCOPS and DC give p-values; ACRF and ACRFShift have one threshold."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from csforest.conformal import proofs
from csforest.conformal.adaptive import QuantileRule, WeightedRule, mass_ahead
from csforest.conformal.pools import Coverage, Pool
from csforest.conformal.split import LabelledScores
from csforest.data.encoding import Design
from csforest.data.table import Table
from csforest.estimators import predicting
from csforest.estimators.baselines.base import (
    ForestBaseline,
    ProbabilityBaseline,
    SplitClassifier,
    halves,
    tell_apart,
)
from csforest.runtime.arrays import Floats
from csforest.runtime.parallel import Threads, blocks
from csforest.runtime.parameters import RandomState, bad_parameter
from csforest.runtime.progress import showing

_NO_DENSITY = -1e200  # the logarithm, for a pooled class whose rows all calibrate
_SURE = 1e-3  # probabilities are kept this far from 0 and 1, so the odds are finite and positive


class CRF(ProbabilityBaseline):
    """Split conformal prediction on class probabilities, with a threshold for each class.

    Half of each class fits the classifier and the other half calibrates. Each class is covered
    with probability at least 1 - alpha. Rows are scored independently of one another.

    Parameters
    ----------
    estimator : scikit-learn classifier or None
        None is a forest of probability trees. Any other gets a matrix of floats: numbers in
        their own units, the median for a gap, and indicators for gaps and categories. One that is
        fitted already goes inside scikit-learn's `FrozenEstimator`. It is then given the rows as
        you gave them, and all rows of `fit` calibrate, so they must be rows that it has not seen.
    n_estimators : int
        The number of trees, if `estimator` is None.
    coverage, encoder, free_text, n_jobs, random_state, verbose
        As for `CSForest`.
    """

    predict_p = predicting.predict_p

    _proof = proofs.ONE_SPLIT

    def _predict(self, batch: Table) -> dict[str, Any]:
        scores, reference = self._probabilities(batch), self._reference
        p_values = reference.p_values(scores, self._pool)
        return {"p_values": p_values, "scores": scores, "reference": reference}


class BCOPS(ForestBaseline):
    """For each class, a classifier of that class against the batch (Guan and Tibshirani, 2022).

    The training rows and the batch are each split in two. One half of each fits the classifiers,
    and the other halves are calibrated and predicted; then they swap. Each class is covered with
    probability at least 1 - alpha.

    Parameters
    ----------
    estimator, n_estimators, coverage, encoder, free_text, n_jobs, random_state, verbose
        As for `CRF`.
    """

    predict_p = predicting.predict_p

    _proof = proofs.HELD_OUT
    _learns_from_batch = True

    def _predict(self, batch: Table) -> dict[str, Any]:
        rng, labels = self._batch_rng(), self._training.labels
        learner = self._learner(self._training.table, batch)
        known, new = learner.encoder.encode(self._training.table), learner.encoder.encode(batch)
        n_classes = len(self.classes_)
        p_values, scores = np.zeros((2, len(new), n_classes))
        reference, used = np.zeros((len(known), n_classes)), np.zeros(len(known), bool)
        pooled = self._pool.classes if self._pool else np.zeros(n_classes, bool)
        shared = np.zeros(len(known), bool)
        sides = [(self._fitting, self._calibrating), (self._calibrating, self._fitting)]
        for (scored, rival), (fitting, held) in zip(halves(len(new), rng), sides, strict=False):
            rows = np.vstack([new[scored], known[held]])
            for k in range(n_classes):
                own = known[fitting[labels[fitting] == k]]
                # A batch of one row has no other half, so the other classes stand in for it.
                against = new[rival] if len(rival) else known[fitting[labels[fitting] != k]]
                if len(own) and len(against):
                    with showing(bool(self.verbose)):
                        found = tell_apart(learner, own, against, rng).probabilities(rows)[:, 0]
                    scores[scored, k], reference[held, k] = np.split(found, [len(scored)])
            if pool := Pool.of(pooled, labels[held], rng):
                shared[held] = pool.rows
            own_side = LabelledScores(reference[held], labels[held])
            p_values[scored], used[held] = own_side.p_values(scores[scored], pool), True
        labelled = LabelledScores(reference[used], labels[used])
        pool = self._pool and Pool(pooled, shared[used])
        own = {"p_values": p_values, "scores": scores, "reference": labelled, "pool": pool}
        return own | {"rows": np.flatnonzero(used)}


def bandwidths(rows: Floats) -> Floats:
    """Return R's `bw.nrd0` for each column."""
    varies = rows.min(axis=0) < rows.max(axis=0)  # rounding can give a constant column an sd
    sd = rows.std(axis=0, ddof=min(1, len(rows) - 1)) * varies
    spread = np.minimum(sd, np.subtract(*np.percentile(rows, [75, 25], axis=0)) / 1.34)
    for fallback in (sd, np.abs(rows[0]), 1.0):
        spread = np.where(spread > 0, spread, fallback)
    return np.asarray(0.9 * spread * len(rows) ** -0.2)


class _Density:
    """A product of Gaussian kernels around each row of one class."""

    def __init__(self, rows: Floats) -> None:
        self.widths = bandwidths(rows)
        self.centres = rows / self.widths
        self.log_scale = np.log(len(rows)) + np.log(self.widths * np.sqrt(2 * np.pi)).sum()

    def log_density(self, rows: Floats) -> Floats:
        distances = cdist(rows / self.widths, self.centres, "sqeuclidean")
        return np.asarray(logsumexp(-distances / 2, axis=1) - self.log_scale)


def _log_densities(shared: tuple[list[_Density], Floats], block: slice) -> Floats:
    return np.column_stack([density.log_density(shared[1][block]) for density in shared[0]])


class DC(SplitClassifier):
    """Split conformal prediction on a kernel density of each class.

    Each class is covered with probability at least 1 - alpha. Rows are scored independently of
    one another. The density is poor in many dimensions, and the sets are then large.

    Parameters
    ----------
    coverage, encoder, free_text, n_jobs, random_state, verbose
        As for `CSForest`.
    """

    predict_p = predicting.predict_p

    _proof = proofs.ONE_SPLIT

    def __init__(
        self,
        *,
        coverage: Coverage = "class",
        encoder: Any = None,
        free_text: Any = "auto",
        n_jobs: int | None = -1,
        random_state: RandomState = None,
        verbose: bool = False,
    ) -> None:
        self.coverage = coverage
        self.encoder = encoder
        self.free_text = free_text
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit_half(self, rng: np.random.Generator) -> None:
        half, labels = (
            self._training.table.take(self._fitting),
            self._training.labels[self._fitting],
        )
        self._design = Design.fit(half)
        matrix = self._design.encode(half)
        self._densities = [_Density(matrix[labels == k]) for k in np.unique(labels)]
        self._reference = self._score_calibration(self._scores)

    def _scores(self, table: Table) -> Floats:
        matrix = self._design.encode(table)
        size = max(10**8 // (len(self._fitting) * max(matrix.shape[1], 50)), 1)
        shared, pieces = (self._densities, matrix), blocks(len(matrix), size)
        with showing(bool(self.verbose)):
            parts = Threads(self.n_jobs).map(_log_densities, shared, pieces, "Densities")
        scores = np.full((len(table), len(self.classes_)), _NO_DENSITY)
        scores[:, np.unique(self._training.labels[self._fitting])] = np.vstack(parts)
        return scores

    def _predict(self, batch: Table) -> dict[str, Any]:
        scores = self._scores(batch)
        p_values = self._reference.p_values(scores, self._pool)
        return {"p_values": p_values, "scores": scores, "reference": self._reference}


class ACRF(ProbabilityBaseline):
    """Adaptive prediction sets: the likeliest classes, up to a calibrated total probability.

    Coverage is 1 - alpha over all rows together, not for each class, and only while the class
    shares stay as in training. Classes of equal probability enter a set together. There are no
    p-values.

    Parameters
    ----------
    randomized : bool
        If false, a class's score is the probability ranked strictly ahead of it, so no set is
        empty. If true, a uniform share of its own probability is added.
    estimator, n_estimators, encoder, free_text, n_jobs, random_state, verbose
        As for `CRF`.
    """

    _proof = proofs.HELD_OUT

    def __init__(
        self,
        estimator: Any = None,
        *,
        randomized: bool = False,
        n_estimators: int = 500,
        encoder: Any = None,
        free_text: Any = "auto",
        n_jobs: int | None = -1,
        random_state: RandomState = None,
        verbose: bool = False,
    ) -> None:
        super().__init__(estimator, n_estimators=n_estimators, n_jobs=n_jobs, verbose=verbose)
        self.random_state = random_state
        self.randomized = randomized
        self.encoder = encoder
        self.free_text = free_text

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if not isinstance(self.randomized, bool | np.bool_):
            raise bad_parameter("randomized", self.randomized, "True or False")

    def _rule(
        self, calibration: Floats, scores: Floats, batch: Table, rng: np.random.Generator
    ) -> QuantileRule | WeightedRule:
        return QuantileRule.of(calibration, scores)

    def _predict(self, batch: Table) -> dict[str, Any]:
        rng, reference = self._batch_rng(), self._reference
        probabilities = self._probabilities(batch)
        own, scores = (
            mass_ahead(rows, rng.random(len(rows)) if self.randomized else None)
            for rows in (reference.scores, probabilities)
        )
        rule = self._rule(own[np.arange(len(own)), reference.labels], scores, batch, rng)
        pooled = np.full(len(self.classes_), len(own))  # all classes share one threshold
        return {
            "scores": probabilities,
            "reference": reference,
            "n_calibration": pooled,
            "rule": rule,
        }


class ACRFShift(ACRF):
    """`ACRF` with each calibration row weighted by its odds of coming from the batch.

    Each half of the batch uses odds learned from the other half. A row whose weighted quantile
    is infinite gets the empty set. The odds are estimated, so coverage is approximate.

    Parameters
    ----------
    randomized, estimator, n_estimators, encoder, free_text, n_jobs, random_state, verbose
        As for `ACRF`.
    """

    _proof = proofs.ESTIMATED_WEIGHTS
    _learns_from_batch = True

    def _rule(
        self, calibration: Floats, scores: Floats, batch: Table, rng: np.random.Generator
    ) -> WeightedRule:
        learner = self._learner(self._training.table, batch)
        known, new = learner.encoder.encode(self._training.table), learner.encoder.encode(batch)
        rule = WeightedRule(np.empty(scores.shape), np.empty((len(scores), 1)))
        for scored, rival in halves(len(new), rng):
            rows = np.vstack([known[self._calibrating], new[scored]])
            in_batch = np.full(len(rows), 0.5)
            if len(rival):
                with showing(bool(self.verbose)):
                    model = tell_apart(learner, known[self._fitting], new[rival], rng)
                in_batch = model.probabilities(rows)[:, 1].clip(_SURE, 1 - _SURE)
            theirs, own = np.split(in_batch / (1 - in_batch), [len(calibration)])
            half = WeightedRule.of(calibration, theirs, scores[scored], own)
            rule.below[scored], rule.finite[scored] = half
        return rule
