"""The predict methods that estimators and frozen models share."""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from csforest.conformal.levels import check_level
from csforest.prediction import Prediction

DEFAULT_ALPHA = 0.05
_AT_ANY_LEVEL = "drift", "few_groups", "label_shift", "unequal_groups", "unexplained"


class SetPredictor:
    """The predict methods, all derived from `_predict`."""

    def _predict(self, X: Any, alpha: float, groups: Any) -> Prediction:
        raise NotImplementedError

    def _suited_to(self, X: Any) -> Self:
        return self

    def predict_batch(self, X: Any, alpha: float = DEFAULT_ALPHA, groups: Any = None) -> Prediction:
        """Score a batch. Keep the result: its methods answer further questions at no cost.

        Parameters
        ----------
        X : array, sparse matrix or frame of shape (n_rows, n_features)
            Frames are matched to the training columns by name; other columns are ignored.
        alpha : float
            The share of each known class that may be missed, between 0 and 1.
        groups : array-like of shape (n_rows,), or the name of a column of `X`, optional
            The subject, site or day that each row came from. Not for the baselines.

        Returns
        -------
        Prediction
        """
        return self._suited_to(X)._predict(X, check_level(alpha), groups).announced()

    def predict_set(
        self, X: Any, alpha: float = DEFAULT_ALPHA, groups: Any = None
    ) -> NDArray[np.bool_]:
        """Return whether each class is in each row's set.

        Parameters
        ----------
        X, alpha, groups
            As for `predict_batch`.

        Returns
        -------
        bool ndarray of shape (n_rows, n_classes)
            Columns are in the order of `classes_`. A row with no True fits no known class.
        """
        return self.predict_batch(X, alpha, groups).sets.copy()

    def predict(self, X: Any, groups: Any = None) -> NDArray[Any]:
        """Return each row's most plausible known class, even where its set would be empty.

        Parameters
        ----------
        X, groups
            As for `predict_batch`.

        Returns
        -------
        ndarray of shape (n_rows,)
            This carries no guarantee. After drift, the `best_guess` of `explain` is better.
        """
        result = self._suited_to(X)._predict(X, DEFAULT_ALPHA, groups)
        return result.announced("drift").most_plausible


class PValuePredictor(SetPredictor):
    """For methods whose sets come from a p-value for each class."""

    def predict_p(self, X: Any, groups: Any = None) -> NDArray[np.float64]:
        """Return how well each row fits each class.

        Parameters
        ----------
        X, groups
            As for `predict_batch`.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            P-values, in the order of `classes_`. They are not probabilities.
        """
        result = self._suited_to(X)._predict(X, DEFAULT_ALPHA, groups)
        return np.array(result.announced(*_AT_ANY_LEVEL).p_values)
