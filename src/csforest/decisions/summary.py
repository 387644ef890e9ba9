"""Sum up the decisions on a batch, for the terminal, the JSON summary and the report."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from csforest.data.labels import label_array, positions_in
from csforest.decisions.accepting import Decisions
from csforest.decisions.promise import decision_promise, on_decisions
from csforest.diagnostics.remedies import with_suited_remedies
from csforest.diagnostics.result import Result
from csforest.findings import Finding
from csforest.runtime.arrays import Array, Mask
from csforest.runtime.text import counted, percent

DEFAULT_MAX_ERROR = 0.05
_OTHER_ERRORS = 0.01, 0.02, 0.05, 0.1, 0.2


def wrong_guesses(guesses: Array, classes: Array, y_true: Any) -> tuple[Mask, Mask]:
    """Mark the rows that have a true label, and those of them whose guess is another."""
    truth = label_array(y_true)
    has_label = np.asarray(~pd.isna(truth))
    return has_label, has_label & (positions_in(classes, guesses) != positions_in(classes, truth))


class DecisionSummary(NamedTuple):
    """The decisions at one error, in numbers and in words."""

    max_error: float
    accepted: int
    share: float
    error: float | None  # among the accepted rows that have a true label, if any has
    covers_new_classes: bool
    promise: str
    shortfall: Finding | None  # why no row is accepted
    share_at: dict[float, float]  # other errors

    @classmethod
    def of(
        cls, decisions: Decisions, result: Result, findings: list[Finding], y_true: Any = None
    ) -> "DecisionSummary":
        """Count the accepted rows, and measure their error if `y_true` is given."""
        accepted, error = decisions.accepted, None
        if y_true is not None:
            has_label, is_wrong = wrong_guesses(decisions.guesses, result.classes, y_true)
            error = (
                float(is_wrong[judged].mean()) if (judged := accepted & has_label).any() else None
            )
        about = with_suited_remedies(result, on_decisions(decisions))
        warnings = (found for found in about if found.severity != "note")
        return cls(
            decisions.max_error,
            int(accepted.sum()),
            float(accepted.mean()),
            error,
            decisions.basis.covers_new_classes,
            decision_promise(decisions, result, findings),
            next(warnings, None),
            {level: float(decisions.accepted_at(level).mean()) for level in _OTHER_ERRORS},
        )

    @property
    def headline(self) -> str:
        """One sentence on how much is accepted, and another on any measured error."""
        whom = "" if self.covers_new_classes else " among known classes"
        text = (
            f"At an error of {100 * self.max_error:g}%{whom}, the best guess can be accepted for "
            f"{counted(self.accepted, 'row')} ({percent(self.share)})."
        )
        if self.error is None:
            return text
        return f"{text} By the true labels, {percent(self.error)} of those are wrong."

    def as_json(self) -> dict[str, Any]:
        """Return the same for programs to read."""
        return self._asdict() | {"shortfall": self.shortfall and self.shortfall._asdict()}
