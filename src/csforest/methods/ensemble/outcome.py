"""From the ensemble's scores to a result."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.conformal.hierarchy import effective_size, recounted, votes_at
from csforest.conformal.pools import Pool, calibration_sizes
from csforest.conformal.split import LabelledScores
from csforest.insight.findings import Finding
from csforest.methods.ensemble.scorer import Scored
from csforest.prediction import Prediction


class Outcome(NamedTuple):
    """The parts of a `Prediction` that are the same for any rows."""

    classes: NDArray[Any]
    reference: LabelledScores
    n_training: NDArray[Any]
    settings: dict[str, Any]
    raised: tuple[Finding, ...] = ()
    reference_groups: NDArray[np.intp] | None = None
    reference_evidence: NDArray[np.float64] | None = None  # if there is more than the trees'
    pool: Pool | None = None
    n_recent: int = 0
    sites: tuple[str, ...] = ()

    def prediction(self, scored: Scored, alpha: float, is_frozen: bool = False) -> Prediction:
        """Return the result for some rows."""
        sets = self.reference.labels, len(self.classes), self.pool
        p_values, n_votes = scored.scores.p_values, calibration_sizes(*sets)
        if self.reference_groups is not None:
            n_groups = calibration_sizes(*sets, self.reference_groups)
            n_votes = votes_at(alpha, n_groups, n_votes)
            p_values = recounted(p_values, n_groups, n_votes)
        kin = np.where(scored.kin, scored.kin, np.arange(len(scored.kin), dtype=np.uint64) + 2)
        return Prediction(
            self.classes,
            p_values,
            alpha,
            index=scored.rows,
            scores=scored.scores.mean,
            reference=self.reference,
            reference_groups=self.reference_groups,
            evidence=None if self.reference_evidence is None else scored.scores.evidence,
            reference_evidence=self.reference_evidence,
            pool=self.pool,
            n_recent=self.n_recent,
            sites=self.sites,
            is_frozen=is_frozen,
            n_calibration=n_votes,
            n_training=self.n_training,
            n_independent=effective_size(kin),
            settings=dict(self.settings),
            notes=tuple(map(str, self.raised)),
            raised=self.raised,
        )

    def frame(self, alpha: float, scored: Scored) -> pd.DataFrame:
        """Return the same as a table."""
        return self.prediction(scored, alpha).to_frame()
