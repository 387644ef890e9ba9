"""From the ensemble's scores to a result."""

from typing import Any, NamedTuple

import pandas as pd
from numpy.typing import NDArray

from csforest.conformal.split import LabelledScores
from csforest.methods.ensemble.panel import Scores
from csforest.prediction import Prediction


class Outcome(NamedTuple):
    """The parts of a `Prediction` that are the same for any rows."""

    classes: NDArray[Any]
    reference: LabelledScores
    n_training: NDArray[Any]
    settings: dict[str, Any]
    notes: tuple[str, ...] = ()

    def prediction(self, index: pd.Index, scores: Scores, alpha: float) -> Prediction:
        """Return the result for rows with this `index`."""
        return Prediction(
            self.classes,
            scores.p_values,
            alpha,
            index=index,
            scores=scores.mean,
            reference=self.reference,
            n_calibration=self.reference.counts(),
            n_training=self.n_training,
            settings=dict(self.settings),
            notes=self.notes,
        )

    def frame(self, alpha: float, index: pd.Index, scores: Scores) -> pd.DataFrame:
        """Return the same as a table."""
        return self.prediction(index, scores, alpha).to_frame()
