"""Score rows as they arrive, with forests that were grown once."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from csforest.errors import listing
from csforest.features.encoding import CategoryCoder
from csforest.features.table import Table
from csforest.insight.findings import Finding, announce
from csforest.methods.ensemble.census import has_siblings
from csforest.methods.ensemble.dask_frames import as_partitions
from csforest.methods.ensemble.outcome import Outcome
from csforest.methods.ensemble.register import (
    BATCH_GROUP,
    BATCH_ROW,
    OTHER_SITE,
    TRAINING_GROUP,
)
from csforest.methods.ensemble.remarks import GROUPS_IN_BATCH_ONLY
from csforest.methods.ensemble.scorer import Scored, Scorer
from csforest.methods.frozen.file import Contents, read_model, write_model
from csforest.methods.predicting import PValuePredictor
from csforest.prediction import Prediction
from csforest.runtime.atomic import PathLike, checked_path
from csforest.runtime.parallel import Threads

_FIRST_ROWS = 1_000  # of a batch in partitions: enough to see whether it has groups


def _on_known_rows(kinds: NDArray[np.uint8]) -> Iterator[Finding]:
    """Say that rows were recognised. The words hold no count, so a stream gets them once."""
    if (kinds[:, 0] == BATCH_ROW).any():
        yield Finding(
            "repeats",
            "note",
            "Some of these equal reference rows, which the trees were grown on. Each is scored by "
            "the trees that left it out.",
        )
    if np.isin(kinds[:, 1], [TRAINING_GROUP, BATCH_GROUP]).any():
        yield Finding(
            "groups",
            "note",
            "Some of these rows are from groups that the trees were grown on. They are scored as "
            "if their group were new, by the trees that saw none of it.",
        )
    if (kinds[:, 1] == OTHER_SITE).any():
        yield Finding(
            "groups",
            "warning",
            "Some of these rows are from another group than the recent rows that calibrate this "
            "model, so coverage is not promised for them.",
            "Label random rows of that group, calibrate on them, and freeze again.",
        )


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
    _fingerprint: list[int]  # how a version 1 model knows its reference batch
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

    @property
    def group_column_(self) -> Any:
        """The name of the column that gives rows their groups, or None."""
        return self._scorer.schema.group_column

    @property
    def matrix_(self) -> str:
        """Which matrix of an AnnData object holds the features."""
        return self._scorer.schema.matrix

    def _on_fingerprint(self, table: Table) -> Iterator[Finding]:
        n_rows, checksum = self._fingerprint
        if (
            len(table) == n_rows > 1
            and zlib.crc32(self._scorer.encoder.encode(table).data) == checksum
        ):
            yield Finding(
                "repeats",
                "warning",
                "These are the reference rows, which the trees were grown on, so too many will "
                "look novel.",
                "Take their results from `reference_` or `freeze --results`, or freeze again.",
            )

    def _on_groups(self, table: Table) -> Iterator[Finding]:
        register, outcome = self._scorer.register, self._outcome
        if table.groups is None and outcome.sites:
            yield Finding(
                "groups",
                "note",
                "These rows have no groups, so they are taken to be from "
                f"{listing(outcome.sites)}. Coverage is not promised for rows of any other group.",
                "Give each row its group, as when the model was frozen.",
            )
        elif table.groups is None and register and register.expects_groups:
            yield Finding(
                "groups",
                "note",
                "These rows have no groups, so they are taken to be from a new one. A row from a "
                "group of the reference batch is then missed more often than promised.",
                "Give each row its group, as when the model was frozen.",
            )
        elif outcome.reference_groups is None and not outcome.sites and has_siblings(table):
            yield GROUPS_IN_BATCH_ONLY

    def _predict(self, X: Any, alpha: float, groups: Any) -> Prediction:
        X = self._scorer.schema.as_rows(X)
        shape = (len(X),) if isinstance(X, list | tuple) else getattr(X, "shape", ())
        if shape and isinstance(shape[0], int) and not shape[0]:
            return self._outcome.prediction(Scored.of_no_rows(len(self.classes_)), alpha, True)
        if parts := as_partitions(X, self._scorer.schema, groups):
            scored = parts.score(self._scorer, self.n_jobs)
            found = list(self._on_groups(parts.take(np.arange(min(len(parts), _FIRST_ROWS)))))
        else:
            table = self._scorer.schema.read(X, type(self).__name__, groups)
            scored = self._scorer.score(table, Threads(self.n_jobs))
            found = [*self._on_fingerprint(table), *self._on_groups(table)]
        raised = announce(
            dict.fromkeys([*self._outcome.raised, *found, *_on_known_rows(scored.kinds)])
        )
        return self._outcome._replace(raised=raised).prediction(scored, alpha, is_frozen=True)

    def save(self, path: PathLike) -> None:
        """Write the model to one file, atomically. The file holds arrays and JSON, no code.

        Parameters
        ----------
        path : str or path
            Any file of that name is replaced. Guard it as you would the training rows.
        """
        write_model(Contents(self._scorer, self._outcome, self._fingerprint, self.metadata), path)

    def __repr__(self) -> str:
        n_trees = sum(len(panel.grove.forest.roots) for panel in self._scorer.panels)
        return f"<FrozenCSForest of {len(self.classes_):,} classes and {n_trees:,} trees>"


def load(path: PathLike) -> FrozenCSForest:
    """Read a model that `FrozenCSForest.save` wrote.

    Parameters
    ----------
    path : str or path
        A file from this release or any earlier one.

    Returns
    -------
    FrozenCSForest

    Raises
    ------
    InputError
        If the file is damaged, altered or from a newer release.
    """
    scorer, outcome, seen, metadata = read_model(checked_path(path))
    return FrozenCSForest(scorer, outcome, seen, metadata=metadata)
