"""What every method shares: input handling, and the predict methods."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from csforest.conformal.levels import check_level
from csforest.errors import InputError, warn
from csforest.features.labels import read_labels
from csforest.features.table import RowSource, Schema, Table, read_table, split_off_groups
from csforest.insight.groups import NovelGroups, find_groups
from csforest.methods.ensemble.partitions import Partitions
from csforest.methods.parameters import RandomState, seed_from
from csforest.prediction import Prediction

DEFAULT_ALPHA = 0.05


def batch_rows(X: Any, result: Prediction, model: Any = None) -> RowSource:
    """Return the rows behind a result, with `model`'s columns if it is given."""
    if isinstance(X, Table):
        rows: RowSource = X
    elif isinstance(model, SetClassifier):
        rows = model._rows(X)
    else:
        rows = X if isinstance(X, Partitions) and X.schema else read_table(X)
    if len(rows) != len(result):
        raise InputError(
            f"X has {len(rows):,} rows but the result has {len(result):,}. Give its batch."
        )
    if isinstance(rows, Partitions) and not isinstance(X, Partitions):  # the user's own frame
        rows.check_order(result.index)
    return rows


class SetPredictor:
    """The predict methods, all derived from `_predict`."""

    def _predict(self, X: Any, alpha: float, groups: Any) -> Prediction:
        raise NotImplementedError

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
        """
        return self._predict(X, check_level(alpha), groups).announced()

    def predict_set(
        self, X: Any, alpha: float = DEFAULT_ALPHA, groups: Any = None
    ) -> NDArray[np.bool_]:
        """Return whether each class is in each row's set, of shape (n_rows, n_classes)."""
        return self.predict_batch(X, alpha, groups).sets.copy()

    def predict(self, X: Any, groups: Any = None) -> NDArray[Any]:
        """Return each row's most plausible known class, even where its set would be empty."""
        return self._predict(X, DEFAULT_ALPHA, groups).most_plausible


class PValuePredictor(SetPredictor):
    """For methods whose sets come from a p-value for each class."""

    def predict_p(self, X: Any, groups: Any = None) -> NDArray[np.float64]:
        """Return p-values of shape (n_rows, n_classes). They are not probabilities."""
        result = self._predict(X, DEFAULT_ALPHA, groups)
        if note := result.few_groups_note:
            warn(note)
        return np.array(result.p_values)


class SetClassifier(SetPredictor, ClassifierMixin, BaseEstimator):
    """A scikit-learn estimator that keeps its labelled rows."""

    random_state: RandomState

    def _keep(self, X: Any, y: ArrayLike, groups: Any = None) -> None:
        X, groups, group_column = split_off_groups(X, groups)
        table = read_table(X, groups)
        self.classes_, self._labels = read_labels(y, len(table))
        self._train, self._schema = table, Schema.of(table, group_column)
        self.seed_ = seed_from(self.random_state)
        self.n_features_in_ = len(table.names)
        if all(isinstance(name, str) for name in table.names):
            self.feature_names_in_ = np.array(table.names, object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def _rows(self, X: Any, groups: Any = None) -> Table | Partitions:
        check_is_fitted(self)
        parts = Partitions.of(X, self._schema, groups)
        return parts or self._schema.read(X, type(self).__name__, groups)

    def novel_groups(self, X: Any, result: Prediction) -> NovelGroups:
        """Cluster the rows of the batch `X` that `result` flags, and describe each group.

        The groups are descriptive and carry no guarantee.
        """
        batch = batch_rows(X, result, self)
        return find_groups(
            self._train, self._labels, self.classes_, batch, result.is_novel, self.seed_
        )

    def _settings(self) -> dict[str, Any]:
        """Return what is needed to repeat a run."""
        given = self.get_params(deep=False) | {"random_state": self.seed_}
        kept = {name: value for name, value in given.items() if name not in ("n_jobs", "verbose")}
        return {"method": type(self).__name__, **kept}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.string = True
        return tags
