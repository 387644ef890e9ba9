"""What makes a method a scikit-learn estimator."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from csforest.errors import InputError
from csforest.features.annotated import is_anndata
from csforest.features.labels import label_array, positions_in
from csforest.methods.base import SetLearner


class SetClassifier(SetLearner, ClassifierMixin, BaseEstimator):
    """A scikit-learn estimator that keeps its labelled rows."""

    def set_params(self, **params: Any) -> Self:
        """Set parameters. A fitted model follows them from its next prediction on.

        Parameters
        ----------
        **params
            Any of the constructor's parameters.

        Returns
        -------
        self
        """
        super().set_params(**params)
        if hasattr(self, "classes_"):
            self._changed |= set(params) - {"verbose"}
        return self

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the share of rows whose most plausible class is right.

        Parameters
        ----------
        X : array, sparse matrix, frame or AnnData of shape (n_rows, n_features)
        y : array-like of shape (n_rows,)
            A row of a new class counts as wrong.
        sample_weight : array-like of shape (n_rows,), optional

        Returns
        -------
        float
        """
        guesses = self.predict(X)
        truth = label_array(X.obs[y] if is_anndata(X) and isinstance(y, str) else y)
        if len(truth) != len(guesses):
            raise InputError(
                f"X has {len(guesses):,} rows but y has {len(truth):,}. Give one a row."
            )
        right = positions_in(self.classes_, guesses) == positions_in(self.classes_, truth)
        return float(
            np.average(right, weights=None if sample_weight is None else np.asarray(sample_weight))
        )

    def _parameters(self) -> dict[str, Any]:
        return dict(self.get_params(deep=False))

    def _check_fitted(self) -> None:
        check_is_fitted(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.string = True
        return tags
