"""Balanced and conformal optimized prediction sets."""

from typing import Any

import numpy as np

from csforest.conformal.pools import Pool
from csforest.conformal.split import LabelledScores
from csforest.methods.baselines.base import ForestBaseline, halves
from csforest.methods.baselines.learners import tell_apart
from csforest.methods.predicting import PValuePredictor
from csforest.prediction import Prediction
from csforest.runtime.progress import showing


class BCOPS(PValuePredictor, ForestBaseline):
    """For each class, a classifier of that class against the batch (Guan and Tibshirani, 2022).

    The training rows and the batch are each split in two. One half of each fits the classifiers,
    and the other halves are calibrated and predicted; then they swap. Each class is covered with
    probability at least 1 - alpha.

    Parameters
    ----------
    estimator, n_estimators, coverage, n_jobs, random_state, verbose
        As for `CRF`.
    """

    _learns_from_batch = True

    def _predict(self, X: Any, alpha: float, groups: Any) -> Prediction:
        batch, raised = self._read(X, groups)
        rng, labels = self._batch_rng(), self._labels
        learner = self._learner(self._train, batch)
        known, new = learner.encoder.encode(self._train), learner.encoder.encode(batch)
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
        return self._result(batch, p_values, alpha, scores, labelled, raised, pool=pool)
