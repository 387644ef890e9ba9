"""Labelled rows with their scores, and the subgroups that they belong to."""

from typing import NamedTuple

import numpy as np

from csforest.conformal.split import LabelledScores
from csforest.runtime.arrays import Floats, Indices, Mask


class Subgroups(NamedTuple):
    """The subgroups within which coverage is promised."""

    columns: tuple[str, ...]  # that name them
    names: tuple[str, ...]  # of those that have labelled rows
    of_rows: Indices  # for each calibration row, a position in `names`


class ScoredRows(NamedTuple):
    """Labelled rows, each scored by models that were not fitted on it."""

    scores: Floats  # (n_rows, n_classes)
    fit: Floats  # the same, on the scale behind the p-values
    labels: Indices
    groups: Indices | None
    subgroups: Indices  # all 0 if there are none

    @property
    def by_fit(self) -> LabelledScores:
        """The rows' `fit`, with their labels."""
        return LabelledScores(self.fit, self.labels)

    def take(self, rows: Indices | Mask | slice) -> "ScoredRows":
        """Select rows."""
        groups = None if self.groups is None else self.groups[rows]
        return ScoredRows(
            self.scores[rows], self.fit[rows], self.labels[rows], groups, self.subgroups[rows]
        )

    def joined(self, other: "ScoredRows") -> "ScoredRows":
        """Put other rows after these."""
        has_groups = self.groups is not None and other.groups is not None
        return ScoredRows(
            np.vstack([self.scores, other.scores]),
            np.vstack([self.fit, other.fit]),
            np.append(self.labels, other.labels),
            np.append(np.asarray(self.groups), np.asarray(other.groups)) if has_groups else None,
            np.append(self.subgroups, other.subgroups),
        )
