"""The analysis of one batch. Estimators, the command and the report all ask this one object."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from csforest.analysis.causes import with_causes
from csforest.core.alignment import Alignment
from csforest.core.partitions import Partitions
from csforest.data.table import RowSource
from csforest.data.training import Training
from csforest.diagnostics.columns import rate_columns
from csforest.diagnostics.result import Inputs
from csforest.diagnostics.selection import on_selection
from csforest.discovery.groups import Clustering, NovelGroups
from csforest.discovery.importance import top_columns
from csforest.discovery.maps import Files
from csforest.discovery.reasons import explain_rows
from csforest.discovery.review import Review, order_of_review, unlike_rows
from csforest.prediction import Prediction
from csforest.runtime.arrays import Indices
from csforest.runtime.parallel import Threads
from csforest.runtime.progress import stage


class Analysis:
    """A batch, its training rows and its result. All else is computed once, when first asked for.

    Both tables have the vectors of any texts and images.
    """

    def __init__(
        self,
        training: Training,
        batch: RowSource,
        result: Prediction,
        n_jobs: int | None = -1,
        alignment: Alignment | None = None,
    ) -> None:
        self.training = training
        self.batch = batch
        self.n_jobs = n_jobs
        self.alignment = alignment
        # The result without its link to here: a cycle would keep the rows in memory for long.
        self.ungrouped = replace(result, _analysis=None) if result._analysis else result

    @property
    def result(self) -> Prediction:
        """The result, whose verdict speaks of the groups too."""
        return replace(self.ungrouped, _analysis=self)

    def following(self, result: Prediction) -> "Analysis":
        """Return the analysis of the same rows at the level of `result`."""
        if result.alpha == self.ungrouped.alpha:
            return self
        return Analysis(self.training, self.batch, result, self.n_jobs, self.alignment)

    def is_from(self, training: Training) -> bool:
        """Say whether a model with these training rows has not changed since this analysis."""
        own = self.training
        return (
            own.labelled.labels is training.labelled.labels
            and own.classes is training.classes
            and own.embedder is training.embedder
            and own.seed == training.seed
            and own.schema.names == training.schema.names
            and own.schema.kinds == training.schema.kinds
        )

    @stage("Checking the result")
    def explain_losses(self, inputs: Inputs) -> None:
        """Add to the result what the rows show of why known classes are being lost, if they are."""
        result = self.ungrouped
        if not_random := list(on_selection(result, inputs)):
            result = result.with_findings(not_random)
        threads = Threads(self.n_jobs)
        self.ungrouped = with_causes(result, inputs, self.batch, lambda: self.clustering, threads)

    @property
    def files(self) -> Files:
        """The rows of both files."""
        return Files(self.training, self.batch, self.alignment)

    @cached_property
    def clustering(self) -> Clustering:
        """The clusters of the flagged rows, before they have numbers and words."""
        return Clustering.of(self.files, self.ungrouped)

    def count_new_groups(self) -> int | None:
        """Return the number of groups that are likely new; None if the rows are gone."""
        if "groups" in vars(self):
            return sum(group.likely_new for group in self.groups.groups)
        if not isinstance(self.batch, Partitions):
            return len(self.clustering.likely_new)
        try:
            self.batch.check_order(self.ungrouped.index)
            return len(self.clustering.likely_new)
        except Exception:  # files may have been deleted since, or a cluster closed
            return None

    @cached_property
    def groups(self) -> NovelGroups:
        """The groups among the novel rows."""
        return self.clustering.described(self.training, len(self.ungrouped))

    def with_groups(self, groups: NovelGroups) -> "Analysis":
        """Return the analysis with groups that were found elsewhere."""
        other = copy(self)
        vars(other).pop("review", None)
        other.groups = groups
        return other

    @cached_property
    def reasons(self) -> pd.DataFrame:
        """Each row's novelty rank, best guess and reason."""
        return explain_rows(self.training, self.batch, self.ungrouped)

    @cached_property
    def review(self) -> Review:
        """The rows of a review sheet."""
        return Review.of(self.files, self.ungrouped, self.groups)

    @cached_property
    def ratings(self) -> pd.DataFrame:
        """How far each column tells the classes apart, and the batch from the training rows."""
        return rate_columns(self.training.table, self.training.labels, self.batch)

    def to_review(self, n: int) -> Indices:
        """Return the positions of `n` rows to look at, the most worthwhile first."""
        return order_of_review(self.files, self.ungrouped, self.groups, n)

    def flagged_to_review(self, n: int) -> Indices:
        """Return up to `n` flagged rows in the same order, by the map that clustering has made."""
        result, place = self.ungrouped, self.clustering.place
        if place is None:
            return np.flatnonzero(result.is_unmatched)
        return unlike_rows(place, result, np.flatnonzero(place.is_flagged), np.zeros(0, np.intp), n)

    def top_columns(self, n: int) -> pd.DataFrame:
        """Return the `n` columns that most set apart each class and each group."""
        return top_columns(self.training, n, self.batch, self.groups)
