"""What a method knows of its calibration rows, whichever rows it goes on to score."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from csforest.conformal.cells import Cell, by_subgroup, cells_of
from csforest.conformal.pools import FEW_GROUPS_FACTOR, Pool, calibration_sizes, votes_at
from csforest.conformal.proofs import JACKKNIFE, Proof
from csforest.conformal.rows import ScoredRows, Subgroups
from csforest.conformal.selection import CheckedGuesses
from csforest.conformal.split import LabelledScores, rank_among
from csforest.runtime.arrays import Array, Floats, Indices, Mask

_LEAST_CHANCE = 0.005  # stored lifts rest on this


def own_score(fit: Floats, chances: Floats) -> Floats:
    """Return a score for a class of few rows. Its fit alone hardly tells its rows from others."""
    return np.asarray(fit + np.log(chances + _LEAST_CHANCE))


_RECORDS = frozenset([LabelledScores, Pool, CheckedGuesses, ScoredRows, Subgroups])


def read_only(value: Any) -> Any:
    """Return an array, or labelled scores, that cannot be written to; a copy if need be."""
    if isinstance(value, np.ndarray):
        if value.base is not None or value.flags.writeable:
            value = np.array(value)
            value.flags.writeable = False
    elif type(value) in _RECORDS:
        return type(value)(*map(read_only, value))
    return value


@dataclass(frozen=True, eq=False, repr=False)
class CalibrationRecord:
    """A model holds one, and each of its results extends it. `Prediction` explains the fields."""

    classes: Array
    _: KW_ONLY
    reference: LabelledScores
    n_training: Indices
    reference_evidence: Floats | None = None
    reference_groups: Indices | None = None
    pool: Pool | None = None
    n_recent: int = 0
    n_sampled: int | None = None
    learned: Mask | None = None
    taught: Mask | None = None
    checked: CheckedGuesses | None = None
    within: Subgroups | None = None
    older: ScoredRows | None = None
    lifts: Floats | None = None
    few_groups_factor: int = FEW_GROUPS_FACTOR
    proof: Proof = JACKKNIFE
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        vars(self).update({name: read_only(value) for name, value in vars(self).items()})

    def __getstate__(self) -> dict[str, Any]:
        return {name: own for name, own in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: read_only(value) for name, value in state.items()})

    def _calibration_rows(self) -> ScoredRows:
        scores, labels = self.reference
        fit = scores if self.reference_evidence is None else self.reference_evidence
        subgroups = self.within.of_rows if self.within else np.zeros(len(labels), np.intp)
        return ScoredRows(scores, fit, labels, self.reference_groups, subgroups)

    def _cells(self, classes: Indices | None = None, also_alone: Sequence[int] = ()) -> list[Cell]:
        """Return the cells that serve some `classes`, or all."""
        classes = np.arange(len(self.classes)) if classes is None else classes
        labels = self.reference.labels
        cells = cells_of(classes, labels, self.pool, also_alone)
        if self.within:
            cells = list(by_subgroup(cells, labels, self.within.of_rows, self.reference_groups))
        return cells

    def _in_order(self, own: Floats) -> list[tuple[Cell, Floats]]:
        return [(cell, np.sort(own[cell.rows])) for cell in self._cells()]

    @cached_property
    def _ascending(self) -> list[tuple[Cell, Floats]]:
        """Each cell, with the fit of its rows to their own classes."""
        return self._in_order(self._calibration_rows().by_fit.of_own_class())

    def _ranks(self, fit: Floats, subgroups: Indices | None, own: Floats | None = None) -> Floats:
        """Return nearly the p-values of rows with this `fit`, by ranking it in each cell.

        `own` holds the calibration rows' scores for their classes, if `fit` has another scale.
        """
        ranks = np.zeros(fit.shape)
        for cell, ascending in self._ascending if own is None else self._in_order(own):
            at = cell.places(subgroups, cell.classes)
            ranks[at] = np.maximum(ranks[at], rank_among(ascending, fit[at]))
        return ranks

    @cached_property
    def _fields(self) -> dict[str, Any]:
        """What a result takes over from its model."""
        return {own.name: getattr(self, own.name) for own in fields(CalibrationRecord)}

    @cached_property
    def _n_rows(self) -> Indices:
        return read_only(self._sizes())  # type: ignore[no-any-return]

    def _lifted(self, fit: Floats, chances: Floats | None) -> Floats:
        """Give each class that has a lift the score by which its own labelled rows judge it."""
        if self.lifts is None or chances is None:
            return fit
        return np.where(np.isnan(self.lifts), fit, own_score(fit, chances) + self.lifts)

    def _with_lifts(
        self, p_values: Floats, fit: Floats, chances: Floats | None, subgroups: Indices | None
    ) -> Floats:
        """Rank those scores too. A class with calibration rows keeps the larger p-value."""
        if self.lifts is None:
            return p_values
        ranks = self._ranks(self._lifted(fit, chances), subgroups)
        ranks = np.maximum(ranks, p_values * (self.reference.counts() > 0))
        return np.where(np.isnan(self.lifts), p_values, ranks)

    def _sizes(self, groups: Indices | None = None) -> Indices:
        """Count the calibration rows, or their `groups`, behind each class's p-values.

        There is a row for each subgroup, and a last one for any other.
        """
        whole = calibration_sizes(self.reference.labels, len(self.classes), self.pool, groups)
        if not self.within:
            return whole[None]
        sizes = np.tile(whole, (len(self.within.names) + 1, 1))
        for cell in self._cells():
            if cell.subgroup is not None:
                units = cell.rows if groups is None else np.unique(groups[cell.rows])
                sizes[cell.subgroup, cell.classes] = len(units)
        return sizes

    def _n_votes(self, alpha: float) -> Indices:
        """Say in the same form how many rows or subjects the p-values are ranks among."""
        if self.reference_groups is None:
            return self._n_rows
        n_subjects = self._sizes(self.reference_groups)
        return votes_at(alpha, n_subjects, self._n_rows, self.few_groups_factor)

    def _places(self, subgroups: Array | None) -> Indices | None:
        """Return the positions of some rows' subgroups; -1 for one that no labelled row has."""
        if not self.within or subgroups is None:
            return None
        return np.asarray(pd.Index(self.within.names, dtype=object).get_indexer(subgroups))
