"""What every method does: it keeps labelled rows, and matches a batch to them."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from inspect import signature
from typing import Any, Self

import numpy as np
import pandas as pd

from csforest.errors import InputError
from csforest.features.annotated import Annotated, in_common, is_anndata
from csforest.features.labels import read_labels
from csforest.features.table import RowSource, Schema, Table, read_table, split_off_groups
from csforest.insight.findings import Finding
from csforest.insight.groups import NovelGroups, find_groups
from csforest.methods.diagnosis import Diagnosis
from csforest.methods.ensemble.dask_frames import as_partitions
from csforest.methods.ensemble.partitions import Partitions
from csforest.methods.parameters import RandomState, seed_from
from csforest.methods.predicting import SetPredictor
from csforest.prediction import Prediction
from csforest.runtime.parallel import Threads


def check_result(result: object) -> None:
    """Refuse anything but what `predict_batch` returns."""
    if not isinstance(result, Prediction):
        raise InputError(f"Expected a Prediction, not {type(result).__name__}. Use predict_batch.")


def batch_rows(X: Any, result: Prediction, model: Any = None) -> RowSource:
    """Return the rows behind a result, with `model`'s columns if it is given."""
    check_result(result)
    if isinstance(X, Table):
        rows: RowSource = X
    elif isinstance(model, SetLearner):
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


class SetLearner(SetPredictor):
    """A method that keeps its labelled rows."""

    random_state: RandomState
    n_jobs: int | None
    _changed: frozenset[str] = frozenset()  # parameters that were set after `fit`
    _on_features: tuple[Finding, ...] = ()

    def _method_name(self) -> str:
        return type(self).__name__

    def _parameters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in sorted(signature(type(self)).parameters)}

    def _check_fitted(self) -> None:
        """Refuse to go on before `fit`, where a user could have left it out."""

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
        self._check_fitted()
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
        self._check_fitted()
        parts = as_partitions(X, self._schema, groups)
        return parts or self._schema.read(X, self._method_name(), groups)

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
        return model._diagnosis.explain(batch, result)

    @property
    def _diagnosis(self) -> Diagnosis:
        return Diagnosis(self._train, self._labels, self.seed_, Threads(self.n_jobs))

    def _settings(self) -> dict[str, Any]:
        """Return what is needed to repeat a run."""
        given = self._parameters() | {"random_state": self.seed_}
        kept = {name: value for name, value in given.items() if name not in ("n_jobs", "verbose")}
        return {"method": self._method_name(), **kept}
