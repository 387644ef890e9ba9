"""The base class of CSForest and the baselines."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from csforest.analysis.batch import Analysis
from csforest.core.inputs import batch_rows, matched_to, with_encoder, with_vectors
from csforest.core.settings import describe
from csforest.data.training import Training
from csforest.discovery.groups import NovelGroups
from csforest.discovery.importance import top_columns
from csforest.errors import InputError
from csforest.estimators import predicting
from csforest.prediction import Prediction
from csforest.runtime.arrays import Indices
from csforest.runtime.parameters import RandomState, check_count, seed_from
from csforest.runtime.progress import showing
from csforest.storage.old_pickles import estimator_state


class Estimator(ClassifierMixin, BaseEstimator):
    """A scikit-learn classifier that keeps its labelled rows, and gives sets of classes."""

    random_state: RandomState
    n_jobs: int | None
    verbose: bool
    encoder: Any
    free_text: Any
    _training: Training
    _changed: frozenset[str] = frozenset()  # parameters that were set after `fit`

    predict_batch = predicting.predict_batch
    predict_set = predicting.predict_set
    predict = predicting.predict
    score = predicting.score

    def _prediction(self, X: Any, alpha: float, groups: Any) -> Prediction:
        raise NotImplementedError

    def _refit(self) -> None:
        """Redo whatever `fit` learned from the rows that it kept."""

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Leave the model as it was if the block fails."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _keep(self, training: Training) -> None:
        with self._all_or_nothing():
            names = training.schema.names
            self._training = training
            self._changed = frozenset()
            self.classes_ = training.classes
            self.seed_ = training.seed
            self.n_features_in_ = len(names)
            if all(isinstance(name, str) for name in names):
                self.feature_names_in_ = np.array(names, object)
            elif hasattr(self, "feature_names_in_"):
                del self.feature_names_in_
            self._refit()

    def _suited_to(self, X: Any) -> Self:
        """Catch up with `set_params`. For cells, return a model of the genes that they have too."""
        check_is_fitted(self)
        if self._changed:
            with self._all_or_nothing():
                if "random_state" in self._changed:
                    self.seed_ = seed_from(self.random_state)
                if self._changed & {"encoder", "free_text"}:
                    self._training = with_encoder(self._training, self.encoder, self.free_text)
                self._changed = frozenset()
                self._refit()
        # A subclass, or a user, may have changed these two attributes since `fit`.
        training = matched_to(replace(self._training.renamed(self.classes_), seed=self.seed_), X)
        model = copy(self)
        model._training = training
        if training.table is not self._training.table:
            model._refit()
        return model

    def _analysis(self, X: Any, result: Prediction) -> Analysis:
        """Return the analysis that `result` came from; or a new one, if the model has changed."""
        training = self._suited_to(X)._training
        batch = batch_rows(X, result, training)
        if isinstance(own := result._analysis, Analysis) and own.is_from(training):
            return own
        return Analysis(*with_vectors(training, batch), result, self.n_jobs)

    def _recorded(self) -> dict[str, Any]:
        """Return what is needed to repeat a run."""
        return describe(type(self).__name__, self.get_params(deep=False), self.seed_)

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

    def novel_groups(self, X: Any, result: Prediction) -> NovelGroups:
        """Cluster the rows of the batch `X` that `result` flags, and describe each group.

        The groups are descriptive and carry no guarantee.

        Parameters
        ----------
        X : array, sparse matrix, frame or AnnData of shape (n_rows, n_features)
        result : Prediction
            What `predict_batch` returned for `X`.

        Returns
        -------
        NovelGroups
            Each row's group number, and the groups in order of the evidence that they are new.
        """
        with showing(bool(self.verbose)):
            groups = self._analysis(X, result).groups
        return replace(groups, labels=groups.labels.copy())

    def to_review(self, X: Any, result: Prediction, n: int = 20) -> Indices:
        """Choose rows of the batch `X` to look at, so that a few looks meet many new classes.

        A typical row of each group that is likely new comes first. Then come novel rows that are
        unlike those before them.

        Parameters
        ----------
        X : array, sparse matrix, frame or AnnData of shape (n_rows, n_features)
        result : Prediction
            What `predict_batch` returned for `X`.
        n : int
            How many rows; fewer if the batch has fewer.

        Returns
        -------
        int ndarray of shape (n,)
            Positions in the batch, the most worthwhile first.
        """
        n = check_count("n", n)
        return self._analysis(X, result).to_review(n)

    def top_columns(
        self, X: Any = None, result: Prediction | None = None, n: int = 10
    ) -> pd.DataFrame:
        """List the columns, genes or words that most set apart each class, and each novel group.

        Each column is judged alone: a class against the other classes, and a group against all
        training rows. This describes the data, and not what the forest uses.

        Parameters
        ----------
        X, result : optional
            A batch, and what `predict_batch` returned for it. Without them there are no groups.
        n : int
            The most columns for each. Those that do no better than chance are left out.

        Returns
        -------
        pandas.DataFrame
            `kind` is "class" or "group", and `name` the label or the group's number. Then come
            `rank`, from 1; `column`; `pattern`, such as "high", a category, or a word of a text;
            and `score`, the share of its rows that show the pattern less that of the other rows.
            For categories it counts all that are commoner there, not only the one shown.
        """
        n = check_count("n", n)
        if X is None and result is None:
            return top_columns(self._suited_to(None)._training, n)
        if X is None or result is None:
            raise InputError("Give both the batch and its result, or neither.")
        return self._analysis(X, result).top_columns(n)

    def explain(self, X: Any, result: Prediction) -> pd.DataFrame:
        """Say why each row of the batch `X` got its answer. None of this carries a guarantee.

        Parameters
        ----------
        X : array, sparse matrix or frame of shape (n_rows, n_features)
        result : Prediction
            What `predict_batch` returned for `X`.

        Returns
        -------
        pandas.DataFrame
            On the batch's index. `novelty_rank` is 1 for the strangest row. `best_guess` is that
            of `Prediction.decide`. For a novel row, `reason` names its most unusual value, or for
            a text or an image the nearest training examples. For any other row it is empty.
        """
        return self._analysis(X, result).reasons.set_axis(result.index).copy()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.input_tags.string = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(estimator_state(state))
