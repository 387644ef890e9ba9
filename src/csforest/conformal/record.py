"""What a method knows of its calibration rows, whichever rows it goes on to score."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from csforest.conformal.pools import FEW_GROUPS_FACTOR, Pool, calibration_sizes, votes_at
from csforest.conformal.proofs import JACKKNIFE, Proof
from csforest.conformal.selection import CheckedGuesses
from csforest.conformal.split import LabelledScores
from csforest.runtime.arrays import Array, Floats, Indices, Mask


def read_only(value: Any) -> Any:
    """Return an array, or labelled scores, that cannot be written to; a copy if need be."""
    if isinstance(value, LabelledScores | Pool | CheckedGuesses):
        return type(value)(*map(read_only, value))
    if isinstance(value, np.ndarray) and (value.flags.writeable or value.base is not None):
        value = np.array(value)
        value.flags.writeable = False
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
    learned: Mask | None = None
    taught: Mask | None = None
    checked: CheckedGuesses | None = None
    few_groups_factor: int = FEW_GROUPS_FACTOR
    proof: Proof = JACKKNIFE
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        vars(self).update({name: read_only(value) for name, value in vars(self).items()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: read_only(value) for name, value in state.items()})

    def _n_rows(self) -> Indices:
        """Count the calibration rows behind each class's p-values."""
        return calibration_sizes(self.reference.labels, len(self.classes), self.pool)

    def _n_subjects(self) -> Indices:
        """Count their subjects. Without subjects, each row is one."""
        labels = self.reference.labels
        return calibration_sizes(labels, len(self.classes), self.pool, self.reference_groups)

    def _n_votes(self, alpha: float) -> Indices:
        """Return how many rows or subjects each class's p-values are ranks among, at this level."""
        if self.reference_groups is None:
            return self._n_rows()
        return votes_at(alpha, self._n_subjects(), self._n_rows(), self.few_groups_factor)
