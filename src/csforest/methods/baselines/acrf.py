"""The adaptive conformalized random forest."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from csforest.conformal.adaptive import QuantileRule, WeightedRule, mass_ahead
from csforest.features.table import Table
from csforest.methods.baselines.base import ProbabilityBaseline
from csforest.methods.parameters import RandomState, bad_parameter
from csforest.prediction import Prediction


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
    estimator, n_estimators, n_jobs, random_state, verbose
        As for `CRF`.
    """

    def __init__(
        self,
        estimator: Any = None,
        *,
        randomized: bool = False,
        n_estimators: int = 500,
        n_jobs: int | None = -1,
        random_state: RandomState = None,
        verbose: bool = False,
    ) -> None:
        self._configure(estimator, n_estimators, n_jobs, random_state, verbose)
        self.randomized = randomized

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if not isinstance(self.randomized, bool | np.bool_):
            raise bad_parameter("randomized", self.randomized, "True or False")

    def _rule(
        self,
        calibration: NDArray[np.float64],
        scores: NDArray[np.float64],
        batch: Table,
        rng: np.random.Generator,
    ) -> QuantileRule | WeightedRule:
        return QuantileRule.of(calibration, scores)

    def _predict(self, X: Any, alpha: float, groups: Any) -> Prediction:
        batch, raised = self._read(X, groups)
        rng, reference = self._batch_rng(), self._reference
        probabilities = self._probabilities(batch)
        own, scores = (
            mass_ahead(rows, rng.random(len(rows)) if self.randomized else None)
            for rows in (reference.scores, probabilities)
        )
        rule = self._rule(own[np.arange(len(own)), reference.labels], scores, batch, rng)
        pooled = np.full(len(self.classes_), len(own))  # all classes share one threshold
        return self._result(
            batch,
            None,
            alpha,
            probabilities,
            reference,
            raised,
            n_calibration=pooled,
            rule=rule,
        )
