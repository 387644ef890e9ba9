"""The conformalized random forest."""

from typing import Any

from csforest.methods.baselines.base import ProbabilityBaseline
from csforest.methods.predicting import PValuePredictor
from csforest.prediction import Prediction


class CRF(PValuePredictor, ProbabilityBaseline):
    """Split conformal prediction on class probabilities, with a threshold for each class.

    Half of each class fits the classifier and the other half calibrates. Each class is covered
    with probability at least 1 - alpha. Rows are scored independently of one another.

    Parameters
    ----------
    estimator : scikit-learn classifier or None
        None is a forest of probability trees. Any other gets a matrix of floats: numbers in
        their own units, the median for a gap, and indicators for gaps and categories.
    n_estimators : int
        The number of trees, if `estimator` is None.
    coverage, n_jobs, random_state, verbose
        As for `CSForest`.
    """

    def _predict(self, X: Any, alpha: float, groups: Any) -> Prediction:
        batch, raised = self._read(X, groups)
        scores, reference = self._probabilities(batch), self._reference
        return self._result(
            batch, reference.p_values(scores, self._pool), alpha, scores, reference, raised
        )
