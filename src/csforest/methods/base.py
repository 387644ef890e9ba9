"""What every method shares: input handling, and the predict methods."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from csforest.conformal.levels import check_level
from csforest.errors import InputError
from csforest.features.annotated import Annotated, in_common, is_anndata
from csforest.features.labels import label_array, positions_in, read_labels
from csforest.features.table import RowSource, Schema, Table, read_table, split_off_groups
from csforest.insight.causes.clusters import find_clusters
from csforest.insight.checks import moves
from csforest.insight.findings import Finding, announce
from csforest.insight.groups import NovelGroups, find_groups
from csforest.insight.ratings import rate_columns
from csforest.insight.reasons import find_reasons
from csforest.methods.ensemble.dask_frames import as_partitions
from csforest.methods.ensemble.partitions import Partitions
from csforest.methods.guide import Guide
from csforest.methods.parameters import RandomState, seed_from
from csforest.prediction import Prediction, class_names
from csforest.runtime.parallel import Threads, blocks
from csforest.runtime.rows import sample_rows

DEFAULT_ALPHA = 0.05
_AT_ANY_LEVEL = "drift", "few_groups", "label_shift"
_VALUES_AT_ONCE, _ROWS_FOR_A_SHARE = 20_000_000, 5_000


def check_result(result: object) -> None:
    """Refuse anything but what `predict_batch` returns."""
    if not isinstance(result, Prediction):
        raise InputError(f"Expected a Prediction, not {type(result).__name__}. Use predict_batch.")


def batch_rows(X: Any, result: Prediction, model: Any = None) -> RowSource:
    """Return the rows behind a result, with `model`'s columns if it is given."""
    check_result(result)
    if isinstance(X, Table):
        rows: RowSource = X
    elif isinstance(model, SetClassifier):
        rows = model._suited_to(X)._rows(X)
    else:
        rows = X if isinstance(X, Partitions) and X.schema else read_table(X)
    if len(rows) != len(result):
        raise InputError(
            f"X has {len(rows):,} rows but the result has {len(result):,}. Give its batch."
        )
    if isinstance(rows, Partitions) and not isinstance(X, Partitions):  # the user's own frame
        rows.check_order(result.index)
    elif isinstance(rows, Table):
        result._check_order(rows.index)
    return rows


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


class SetClassifier(SetPredictor, ClassifierMixin, BaseEstimator):
    """A scikit-learn estimator that keeps its labelled rows."""

    random_state: RandomState
    n_jobs: int | None
    _changed: frozenset[str] = frozenset()  # parameters that were set after `fit`
    _on_features: tuple[Finding, ...] = ()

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
        guesses, truth = (
            self.predict(X),
            label_array(X.obs[y] if is_anndata(X) and isinstance(y, str) else y),
        )
        if len(truth) != len(guesses):
            raise InputError(
                f"X has {len(guesses):,} rows but y has {len(truth):,}. Give one a row."
            )
        right = positions_in(self.classes_, guesses) == positions_in(self.classes_, truth)
        return float(
            np.average(right, weights=None if sample_weight is None else np.asarray(sample_weight))
        )

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Leave the model as it was if the block fails."""
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _refit(self) -> None:
        """Redo whatever `fit` learned from the rows that it kept."""

    def _suited_to(self, X: Any) -> Self:
        """Catch up with `set_params`. For cells, return a model of the genes that they have too."""
        check_is_fitted(self)
        if self._changed:
            with self._all_or_nothing():
                if "random_state" in self._changed:
                    self.seed_ = seed_from(self.random_state)
                self._changed = frozenset()
                self._refit()
        if not is_anndata(X) or not self._schema.named:
            return self
        names = self._schema.as_rows(X).names
        shared, overlap = in_common(self._train.names, names, "training", "the batch")
        if len(shared) == len(self._train.names) == len(names):
            return self
        model = copy(self)
        model._on_features = (Finding("features", "note", overlap),)
        if len(shared) < len(self._train.names):
            model._train = self._train.select(shared)
            model._schema = Schema.of(model._train, self._schema.group_column, self._schema.matrix)
            model._refit()
        return model

    def _keep(self, X: Any, y: Any, groups: Any = None, matrix: str = "X") -> None:
        if is_anndata(X):
            X = Annotated.of(X, matrix)
            y = X[y] if isinstance(y, str) else y
        elif matrix != "X":
            raise InputError("layer and use_rep choose a matrix of an AnnData object. Drop them.")
        X, groups, group_column = split_off_groups(X, groups)
        table = read_table(X, groups)
        self.classes_, self._labels = read_labels(y, len(table))
        self._train, self._schema = table, Schema.of(table, group_column, matrix)
        self._changed = frozenset()
        self.seed_ = seed_from(self.random_state)
        self.n_features_in_ = len(table.names)
        if all(isinstance(name, str) for name in table.names):
            self.feature_names_in_ = np.array(table.names, object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_

    def _rows(self, X: Any, groups: Any = None) -> Table | Partitions:
        check_is_fitted(self)
        parts = as_partitions(X, self._schema, groups)
        return parts or self._schema.read(X, type(self).__name__, groups)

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
        batch = batch_rows(X, result, model := self._suited_to(X))
        return find_groups(model._train, self._labels, batch, result, self.seed_)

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
            On the batch's index. `novelty_rank` is 1 for the strangest row. `best_guess` is from
            a supervised forest that has not seen the batch, and so stands up to drift better than
            `predict`. For a novel row, `reason` names its most unusual value; else it is empty.
        """
        batch = batch_rows(X, result, model := self._suited_to(X))
        guide = model._guide()
        guesses, reasons = guide.scores(batch).argmax(axis=1), np.full(len(result), "", object)
        known = model._train.take(guide.rows), guide.reference.labels, class_names(self.classes_)
        flagged = np.flatnonzero(result.is_novel)
        for part in blocks(len(flagged), _VALUES_AT_ONCE // self.n_features_in_ + 1):
            rows = flagged[part]
            reasons[rows] = find_reasons(*known, batch.take(rows), guesses[rows])
        columns = {"novelty_rank": result.novelty_rank, "best_guess": self.classes_[guesses]}
        return pd.DataFrame(columns | {"reason": reasons}, index=result.index)

    def _column_ratings(self, batch: RowSource) -> pd.DataFrame:
        return rate_columns(self._train, self._labels, batch)

    def _guide(self) -> Guide:
        return Guide.fit(self._train, self._labels, self.seed_, Threads(self.n_jobs))

    def _with_causes(self, result: Prediction, batch: Table) -> Prediction:
        """If classes are not where they were, look for the cause in `batch`, or a sample of it."""
        if len(result) < moves.FEWEST_ROWS:
            return result
        moved, suspect = moves.has_moved(result), moves.displaced(result)[0]
        blamed = any(found.severity == "unreliable" for found in result.raised)
        found: tuple[Finding, ...] = ()
        loses_rows = moved or (result.is_novel.mean() > 2 * result.alpha and suspect.any())
        is_dealt_with = self._train.groups or batch.groups or result.n_recent
        if loses_rows and not blamed and not is_dealt_with:
            known = self._train, self._labels, self.classes_
            found = announce(find_clusters(*known, batch, suspect | moved))
        if not (moved or blamed or found):
            return result
        some = batch.take(sample_rows(len(batch), _ROWS_FOR_A_SHARE, np.random.default_rng(0)))
        return result.with_findings(
            found, supervised_share=self._guide().flagged_share(some, result.alpha)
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
