"""The rows that a method is fitted on."""

from dataclasses import dataclass, replace

import numpy as np

from csforest.data.forms import Form
from csforest.data.labelled import GIVEN, PICKED, Labelled
from csforest.data.schema import Schema
from csforest.data.table import (
    Table,
)
from csforest.embedding.encoders import Embedder
from csforest.findings import Finding
from csforest.runtime.arrays import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Training:
    """The labelled rows that are of a class, and all else that fitting decides."""

    labelled: Labelled  # what the next five fields are derived from
    rows: Indices  # positions there
    table: Table
    labels: Indices  # positions in `classes`
    marked: Mask  # the rows that may calibrate
    classes: Array
    schema: Schema
    seed: int
    findings: tuple[Finding, ...] = ()  # on these rows, to be repeated with each result
    embedder: Embedder | None = None  # the user's encoder
    learned: Mask | None = None  # the classes that came from `learn`
    # An earlier release's pickle keeps its p-values: no near copies, and no lifts.
    is_as_released: bool = False

    @property
    def is_given(self) -> Mask:
        """For each row, whether it is one of the first training rows, and from no later batch."""
        return np.asarray(self.labelled.how[self.rows] == GIVEN)

    @property
    def is_picked(self) -> Mask:
        """For each row, whether it came from `learn` alone."""
        return np.asarray(self.labelled.how[self.rows] == PICKED)

    @property
    def n_sampled(self) -> int | None:
        """In a workspace, the random rows of the latest batch that has any. Elsewhere None."""
        return None if self.labelled.believed is None else int(self.labelled.is_recent.sum())

    @property
    def may_share(self) -> Mask | None:
        """The classes that share a threshold while they have too few rows for their own."""
        return self.learned if self.n_sampled is None else np.ones(len(self.classes), bool)

    @property
    def n_recent(self) -> int:
        """The number of rows that calibrate alone; 0 if there are no others."""
        is_outdated = ~self.marked & ~self.is_picked
        if self.n_sampled is not None:  # the random rows of a small learned class merely wait
            is_outdated &= self.is_given
        if not is_outdated.any():
            return 0
        return int((self.marked & ~self.is_given).sum())

    @property
    def taught(self) -> Mask | None:
        """The classes from `fit` that were given further rows, which may be of another kind."""
        if self.n_sampled is not None:  # random rows of any such kind calibrate as they come
            return None
        is_added = self.is_picked if self.n_recent else ~self.marked
        taught = np.bincount(self.labels[is_added], minlength=len(self.classes)) > 0
        if self.learned is not None:
            taught &= ~self.learned
        return taught if taught.any() else None

    @property
    def form(self) -> Form:
        """The form in which the user's own classifier is given rows."""
        return self.schema.form or Form.like(self.labelled.table)

    def unknown_rows(self) -> Table | None:
        """Return the recent rows whose label is of no class, with any vectors."""
        labelled = self.labelled
        is_unknown = labelled.is_recent
        is_unknown[self.rows] = False
        if not (self.n_recent or self.n_sampled) or not is_unknown.any():
            return None
        table = labelled.table.take(np.flatnonzero(is_unknown))
        return self.schema.vectorizer(table) if self.schema.vectorizer else table

    @property
    def encoder_record(self) -> dict[str, str]:
        """What a result's `settings` say of the user's encoder."""
        own = self.embedder
        return {"encoder": own.name, "encoder_revision": own.revision} if own else {}

    def take(self, rows: Indices) -> "Training":
        """Select rows by position."""
        return replace(
            self,
            rows=self.rows[rows],
            table=self.table.take(rows),
            labels=self.labels[rows],
            marked=self.marked[rows],
        )

    def renamed(self, classes: Array) -> "Training":
        """Give the classes other names."""
        if classes is self.classes:
            return self
        labelled = self.labelled.renamed(self.classes, np.asarray(classes))
        return replace(self, labelled=labelled, classes=classes)
