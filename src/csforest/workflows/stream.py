"""Answer the pieces of a stream with a frozen model, and keep count for the summary."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from csforest.class_errors import count_errors, judged_errors, on_misses
from csforest.decisions.accepting import Decisions, decide
from csforest.decisions.promise import decision_promise, on_decisions
from csforest.diagnostics.columns import on_true_labels
from csforest.diagnostics.testable import FEWEST_ROWS, UNCHECKED
from csforest.estimators.frozen import FrozenCSForest
from csforest.findings import Finding, any_unreliable, kind_of, listening, worst_first
from csforest.io.grid import Grid
from csforest.io.options import ReadingOptions
from csforest.io.output.results import joined_details, result_table
from csforest.io.streaming import until_bad
from csforest.prediction import Prediction
from csforest.runtime.arrays import Indices
from csforest.runtime.text import counted

_MOST_LABELS = 20_000  # distinct ones: past this, the column holds no classes


class Stream:
    """One frozen model's answers, piece by piece. Its memory does not grow with the rows."""

    def __init__(
        self,
        frozen: FrozenCSForest,
        how: ReadingOptions,
        alpha: float,
        ids: Sequence[str],
        details: bool,
        max_error: float | None = None,
    ) -> None:
        self.frozen = frozen
        self.how = how
        self.alpha = alpha
        self.ids = ids
        self.details = details
        self.max_error = max_error
        self.n_accepted = 0
        self.watch = frozen.watch()
        self.counts = Counter[str]()
        self.keyed = bool(ids) or frozen.metadata.get("table", {}).get("keyed", True)
        self.names = list(frozen.columns_)
        self.errors: pd.DataFrame | None = None
        self.last: Prediction

    def _explained(self, frame: Any, result: Prediction) -> pd.DataFrame:
        reasons = self.frozen._reasons(frame, result)
        answers = {"novelty": result.novelty, "best_guess": result.best_guess}
        return pd.DataFrame(answers | {"reason": pd.array(reasons, "string")})

    def _count_errors(self, grid: Grid, result: Prediction) -> None:
        truth = self.how.labels(grid, result.classes.tolist()) if self.how.label else None
        if truth is None or pd.isna(truth).all():
            return
        with listening(lambda _: None):  # the labels of one piece may all be new
            counts = count_errors(truth, result)
        if self.errors is None:
            self.errors = counts
        elif len(self.errors) < _MOST_LABELS:
            self.errors = pd.concat([self.errors, counts]).groupby(level=0, sort=False).sum()

    def _decisions(self, result: Prediction, max_error: float) -> Decisions:
        """Decide as for a batch. But a piece is no sample of the stream, so cannot show drift."""
        findings = [found for found in result.all_findings() if not kind_of(found).needs_sample]
        return decide(result, result._guesses, findings, max_error)

    def _decided(self, result: Prediction, max_error: float) -> pd.DataFrame:
        """Accept no row from the one at which the watch warned."""
        decided = self._decisions(result, max_error).to_frame(result.index)
        if self.watch.warned_at:
            numbers = self.counts.total() - len(result) + 1 + np.arange(len(result))
            decided["accepted"] &= numbers < self.watch.warned_at
        return decided

    def decision_summary(self) -> dict[str, Any] | None:
        """Say how many rows were accepted, and what is promised of them."""
        if self.max_error is None:
            return None
        decisions = self._decisions(self.last, self.max_error)
        promise = decision_promise(decisions, self.last, self.last.raised, is_whole=False)
        if self.watch.warned_at:
            promise += f" No row was accepted from row {self.watch.warned_at:,} on."
        return {
            "max_error": self.max_error,
            "accepted": self.n_accepted,
            "share": self.n_accepted / self.counts.total(),
            "promise": promise,
        }

    def answers(self, grids: Iterable[Grid]) -> Iterator[pd.DataFrame]:
        """Yield the output for each piece. The rows before a bad one are answered too."""
        for grid in grids:
            yield from until_bad(partial(self._answer, grid), np.arange(len(grid)))

    def _answer(self, whole: Grid, rows: Indices) -> pd.DataFrame:
        grid = whole if len(rows) == len(whole) else whole.take(rows)
        grid = self.how.named(grid)
        for name in self.ids:
            grid.require(name, "--id")
        frame = self.how.frame(grid, self.names)
        group = self.how.group if self.how.group in frame else None
        ids = self.how.id_columns(grid)
        self.last = result = self.frozen.predict_batch(frame, self.alpha, group)
        first = self.counts.total() + 1
        self.counts.update(result.counts())
        self.watch.update(result)
        self._count_errors(grid, result)
        details = self._explained(frame, result) if self.details else None
        if self.max_error is not None:
            decided = self._decided(result, self.max_error)
            self.n_accepted += int(decided["accepted"].sum())
            details = joined_details(details, decided)
        return result_table(ids, result, None, None, first, group, [details], self.keyed)

    @property
    def class_errors(self) -> pd.DataFrame | None:
        """The errors of each true class so far, if the rows have labels."""
        return None if self.errors is None else judged_errors(self.errors, self.last)

    def closing_findings(self) -> Iterator[Finding]:
        """Say what only the whole stream shows."""
        if (errors := self.class_errors) is not None:
            strange = errors["class"][~errors["known"]].to_numpy()
            yield from on_true_labels(strange, self.last.classes, errors["known"].any())
            yield from on_misses(errors, self.alpha)
        if self.max_error is not None:
            found = on_decisions(self._decisions(self.last, self.max_error))
            yield from (finding for finding in found if finding.severity != "note")
        watch = self.watch
        if watch.n_counted < FEWEST_ROWS <= watch.n_rows and not watch.warned_at:
            groups = counted(watch.n_counted, "group")
            text = f"The share of flagged rows could not be watched: they come from only {groups}."
            yield UNCHECKED("note", text)

    def summary(self, findings: Sequence[Finding]) -> dict[str, Any]:
        """Sum the stream up for programs to read, with all the `findings` of its run."""
        errors = self.class_errors
        is_unreliable = any_unreliable(findings)
        return {
            "reliable": not (is_unreliable or self.watch.warned_at),
            "findings": [finding._asdict() for finding in worst_first(findings)],
            "warned_at": self.watch.warned_at,
            "promise": self.last.promise,
            "rows": self.counts.total(),
            "alpha": self.alpha,
            "counts": self.counts,
            "decisions": self.decision_summary(),
            "class_errors": None if errors is None else errors.to_dict("records"),
            "settings": self.last.settings,
        }
