"""Score rows as they arrive, with forests that were grown once."""

import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from csforest.errors import warn
from csforest.features.encoding import CategoryCoder
from csforest.methods.base import PValuePredictor
from csforest.methods.ensemble.outcome import Outcome
from csforest.methods.ensemble.panel import Drawn, Rows, score_rows
from csforest.methods.ensemble.partitions import Partitions, Scorer
from csforest.methods.frozen.file import Contents, read_model, write_model
from csforest.prediction import Prediction
from csforest.runtime.atomic import PathLike
from csforest.runtime.parallel import Threads


def fingerprint(codes: NDArray[np.uint8]) -> list[int]:
    """Return what recognises a batch when it comes again."""
    return [len(codes), zlib.crc32(codes.data)]


@dataclass(eq=False, repr=False)
class FrozenCSForest(PValuePredictor):
    """A CSForest adapted once to a reference batch. Get one from `CSForest.freeze` or `load`.

    Each row is scored independently of the others. Coverage holds for fresh rows. Power is aimed
    at what the reference batch contained.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    reference_ : Prediction or None
        The reference rows' own results, from the trees that left them out. It is not saved.
    metadata : dict
        Anything that JSON can hold; it is saved with the model.
    n_jobs : int or None
    """

    _scorer: Scorer
    _outcome: Outcome
    _fingerprint: list[int]
    reference_: Prediction | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    n_jobs: int | None = -1

    @property
    def classes_(self) -> NDArray[Any]:
        """The known classes, in the order of all columns."""
        return self._outcome.classes

    @property
    def columns_(self) -> dict[Any, list[str] | str]:
        """Each feature's name, with its known categories or "number", "boolean" or "time"."""
        pairs = zip(self._scorer.schema.names, self._scorer.encoder.coders, strict=True)
        return {name: c.levels if isinstance(c, CategoryCoder) else c.kind for name, c in pairs}

    def _predict(self, X: Any, alpha: float) -> Prediction:
        schema, encoder, panels = self._scorer
        if parts := Partitions.of(X, schema):
            return self._outcome.prediction(*parts.score(self._scorer, Drawn(), self.n_jobs), alpha)
        table = schema.read(X, type(self).__name__)
        codes = encoder.encode(table)
        if len(codes) == self._fingerprint[0] > 1 and fingerprint(codes) == self._fingerprint:
            warn(
                "These are the reference rows, which the trees were grown on, so too many will "
                "look novel. Take their results from `reference_`, or from `freeze --results`."
            )
        scores = score_rows(panels, len(self.classes_), Rows(codes), Threads(self.n_jobs))
        return self._outcome.prediction(table.index, scores, alpha)

    def save(self, path: PathLike) -> None:
        """Write the model to one file, atomically. The file holds arrays and JSON, no code."""
        write_model(Contents(self._scorer, self._outcome, self._fingerprint, self.metadata), path)

    def __repr__(self) -> str:
        n_trees = sum(len(panel.grove.forest.roots) for panel in self._scorer.panels)
        return f"<FrozenCSForest of {len(self.classes_):,} classes and {n_trees:,} trees>"


def load(path: PathLike) -> FrozenCSForest:
    """Read a model that `FrozenCSForest.save` wrote.

    Raises
    ------
    InputError
        If the file is damaged, altered or from a newer release.
    """
    scorer, outcome, seen, metadata = read_model(path)
    return FrozenCSForest(scorer, outcome, seen, metadata=metadata)
