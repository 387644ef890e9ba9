"""Score rows as they arrive, with forests that were grown once."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from csforest.core.inputs import batch_rows, read_batch, require_prediction
from csforest.core.model import Model
from csforest.core.scoring import Scored
from csforest.data.annotated import Annotated
from csforest.data.kinds import KINDS, CategoryCoder, Encodable, NumberCoder, Numbers, Times
from csforest.data.records import as_records
from csforest.data.table import Table
from csforest.diagnostics.columns import FEATURES
from csforest.diagnostics.result import class_names
from csforest.diagnostics.stream import StreamWatch
from csforest.discovery.reasons import find_reasons
from csforest.errors import InputError
from csforest.estimators import predicting
from csforest.prediction import Prediction
from csforest.runtime.arrays import Array
from csforest.runtime.atomic import PathLike
from csforest.runtime.parallel import Threads
from csforest.storage.encoders import with_given_encoder
from csforest.storage.model_file import read_model, write_model
from csforest.storage.old_pickles import frozen_state

_FIRST_ROWS = 1_000  # of a batch in partitions: enough to see whether it has groups


@dataclass(eq=False, repr=False)
class FrozenCSForest:
    """A CSForest adapted once to a reference batch. Get one from `CSForest.freeze` or `load`.

    Each row is scored independently of the others. Coverage holds for fresh rows. A new class
    that the reference batch contained is caught better than a later one.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The known classes, in the order of all columns.
    reference_ : Prediction or None
        The reference rows' own results, from the trees that left them out. It is not saved.
    metadata : dict
        Anything that JSON can hold; it is saved with the model.
    n_jobs : int or None
        The number of threads; -1 is one for each core.
    """

    _model: Model
    reference_: Prediction | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    n_jobs: int | None = -1

    predict_batch = predicting.predict_batch
    predict_set = predicting.predict_set
    predict_p = predicting.predict_p
    predict = predicting.predict
    score = predicting.score

    def fit(self, X: Any = None, y: Any = None) -> "FrozenCSForest":
        """Do nothing, as scikit-learn's `FrozenEstimator` does. That class can then wrap this one.

        Parameters
        ----------
        X, y
            Ignored.

        Returns
        -------
        FrozenCSForest
            This model, unchanged.
        """
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def __sklearn_tags__(self) -> Any:
        from csforest.estimators.csforest import CSForest

        return CSForest().__sklearn_tags__()

    @property
    def classes_(self) -> Array:
        """The known classes, in the order of all columns."""
        return self._model.record.classes

    @property
    def columns_(self) -> dict[Any, list[str] | str]:
        """Each feature's name, with its known categories or else its kind, such as "number"."""
        schema, coders = self._model.schema, self._model.encoder.coders
        return {
            name: coder.levels
            if isinstance(coder, CategoryCoder) and not issubclass(KINDS[str(kind)], Encodable)
            else coder.reads_as
            if isinstance(coder, NumberCoder) and kind in (None, Numbers.kind, Times.kind)
            else str(kind)
            for name, kind, coder in zip(schema.names, schema.kinds, coders, strict=False)
        }

    @property
    def group_column_(self) -> Any:
        """The name of the column that names each row's subject, or None."""
        return self._model.schema.group_column

    @property
    def matrix_(self) -> str:
        """Which matrix of an AnnData object holds the features."""
        return self._model.schema.matrix

    def _prediction(self, X: Any, alpha: float, groups: Any) -> Prediction:
        model = self._model
        X = as_records(X) or model.schema.as_rows(X)
        shape = (len(X),) if isinstance(X, list | tuple) else getattr(X, "shape", ())
        if shape and isinstance(shape[0], int) and not shape[0]:
            nothing = Scored.blank(pd.RangeIndex(0), len(self.classes_))
            return model.prediction(nothing, alpha, is_frozen=True)
        rows = read_batch(model.schema, X, type(self).__name__, groups)
        if isinstance(rows, Table):
            scored = model.score(rows, Threads(self.n_jobs))
        else:
            scored = rows.score(model, self.n_jobs)
            rows = rows.take(np.arange(min(len(rows), _FIRST_ROWS)))
        found = [
            *model.findings,
            *rows.findings,
            *(FEATURES("note", note) for note in (X.notes if isinstance(X, Annotated) else ())),
            *model.on_later_rows(rows, scored),
        ]
        return model.prediction(scored, alpha, True, tuple(dict.fromkeys(found)))

    @cached_property
    def _known(self) -> Table | None:
        """The model's record of the training values."""
        profile = self._model.profile
        return profile.as_table(self._model.schema) if profile else None

    def _reasons(self, X: Any, result: Prediction) -> Array:
        flagged = np.flatnonzero(result.is_unmatched)
        names = class_names(result.classes)
        guesses = result._guesses.classes[flagged]
        reasons = np.full(len(result), "", object)
        reasons[flagged] = [f"fits no class; the nearest is {names[k]}" for k in guesses]
        if len(flagged) and (profile := self._model.profile) and (known := self._known):
            schema = replace(self._model.schema, vectorizer=None)  # no reason comes from a vector
            rows = read_batch(schema, X, type(self).__name__).take(flagged).select(known.names)
            labels = np.repeat(np.arange(len(names)), profile.sizes)
            reasons[flagged] = find_reasons(known, labels, names, rows, guesses)
        return reasons

    def explain(self, X: Any, result: Prediction | None = None) -> pd.DataFrame:
        """Say why each row got its answer. None of this carries a guarantee.

        Parameters
        ----------
        X
            As for `predict_batch`.
        result : Prediction, optional
            What `predict_batch` returned for `X`. Without it, the rows are scored now.

        Returns
        -------
        pandas.DataFrame
            `novelty_rank`, `best_guess` and `reason`, as from `CSForest.explain`. The model holds
            no training row, so for a text or an image the reason only names the nearest class.
        """
        result = self.predict_batch(X) if result is None else result
        require_prediction(result)
        if result.classes.tolist() != self.classes_.tolist():
            raise InputError("This result is another model's. Give one from this model.")
        if len(result):
            schema = replace(self._model.schema, vectorizer=None)
            X = batch_rows(read_batch(schema, X, type(self).__name__), result)
        columns = {
            "novelty_rank": result.novelty_rank,
            "best_guess": result.best_guess,
            "reason": self._reasons(X, result),
        }
        return pd.DataFrame(columns, result.index)

    def watch(self) -> StreamWatch:
        """Start to watch a stream, for far more flagged rows than this model should give.

        Returns
        -------
        StreamWatch
            Pass each result to its `update`, in order. A stream that is like the calibration rows
            or the reference batch gets a warning with a chance of 5% at most, however long it is.
        """
        return StreamWatch(self._model.reference_novelty)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(frozen_state(state))

    def save(self, path: PathLike) -> None:
        """Write the model to one file, atomically. The file holds arrays and JSON, no code.

        Parameters
        ----------
        path : str or path
            Any file of that name is replaced. Guard it as you would the training rows.
        """
        write_model(self._model, self.metadata, path)

    def __repr__(self) -> str:
        n_trees = sum(len(forest.trees.forest.roots) for forest in self._model.forests)
        return f"<FrozenCSForest of {len(self.classes_):,} classes and {n_trees:,} trees>"


def load(path: PathLike | bytes | BinaryIO, encoder: Any = None) -> FrozenCSForest:
    """Read a model that `FrozenCSForest.save` wrote.

    Parameters
    ----------
    path : str, path, bytes, or a file that is open for reading bytes
        A file from this release or any earlier one.
    encoder : str, path or function, optional
        The encoder that the model was frozen with. Give it if it is a function, has moved, or is
        yet to be downloaded: the file alone never causes a download. Any other is refused.

    Returns
    -------
    FrozenCSForest

    Raises
    ------
    InputError
        If the file is damaged, altered or from a newer release.
    """
    model, metadata = read_model(path)
    if encoder is not None:
        vectorizer = with_given_encoder(model.schema, encoder)
        model = replace(model, schema=replace(model.schema, vectorizer=vectorizer))
    return FrozenCSForest(model, metadata=metadata)
