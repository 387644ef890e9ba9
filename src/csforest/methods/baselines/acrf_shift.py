"""The adaptive conformalized random forest under covariate shift."""

import numpy as np
from numpy.typing import NDArray

from csforest.conformal.adaptive import WeightedRule
from csforest.features.table import Table
from csforest.methods.baselines.acrf import ACRF
from csforest.methods.baselines.base import halves
from csforest.methods.baselines.learners import tell_apart
from csforest.runtime.progress import showing

_SURE = 1e-3  # probabilities are kept this far from 0 and 1, so the odds are finite and positive


class ACRFShift(ACRF):
    """`ACRF` with each calibration row weighted by its odds of coming from the batch.

    Each half of the batch uses odds learned from the other half. A row whose weighted quantile
    is infinite gets the empty set. The odds are estimated, so coverage is approximate.

    Parameters
    ----------
    randomized, estimator, n_estimators, n_jobs, random_state, verbose
        As for `ACRF`.
    """

    _learns_from_batch = True

    def _rule(
        self,
        calibration: NDArray[np.float64],
        scores: NDArray[np.float64],
        batch: Table,
        rng: np.random.Generator,
    ) -> WeightedRule:
        learner = self._learner(self._train, batch)
        known, new = learner.encoder.encode(self._train), learner.encoder.encode(batch)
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
