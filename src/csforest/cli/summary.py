"""What follows a run: the verdict, the findings and what they rest on; or the same as JSON."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from csforest.class_errors import errors_by_class, errors_by_subgroup, on_misses
from csforest.cli.tables import (
    say_worst_classes,
    show_class_errors,
    show_classes,
    show_statuses,
    show_subgroup_errors,
)
from csforest.cli.terminal import say, show_finding, show_table
from csforest.cli.transcript import Transcript
from csforest.decisions.summary import DecisionSummary
from csforest.diagnostics.promise import is_in_doubt
from csforest.diagnostics.result import class_names
from csforest.discovery.groups import CAVEAT, Group, NovelGroups
from csforest.findings import any_unreliable
from csforest.metrics import Rates, evaluate
from csforest.prediction import Prediction
from csforest.runtime.arrays import Mask
from csforest.runtime.atomic import replacing
from csforest.runtime.text import counted, percent, rate, visible

_MOST_GROUPS, _MOST_GROUPS_IN_DETAIL = 3, 10
_LINE = 100  # characters


def _plain(value: Any) -> Any:
    """Return what strict JSON can hold."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value if isinstance(value, str | int | float | None) else str(value)


def _records(table: pd.DataFrame | None) -> list[dict[Any, Any]] | None:
    return None if table is None else table.to_dict("records")


def _titled(group: Group) -> str:
    size = counted(group.size, "row")
    return f"  group {group.number}, {size}, {group.standing}: {visible(group.name, 80)}"


@dataclass
class Summary:
    """A result, with whatever else the run has found."""

    result: Prediction
    truth: ArrayLike | None = None
    rates: Rates | None = None
    class_errors: pd.DataFrame | None = None
    groups: NovelGroups | None = None
    alerts: tuple[Mask, float] | None = None  # and their false discovery rate
    max_error: float | None = None  # if decisions were asked for
    decisions: DecisionSummary | None = None  # if they are not the result's own
    in_detail: bool = False  # with all tables, which take more than one screen
    is_freezing: bool = False  # the rows are a frozen model's reference batch

    @classmethod
    def of(
        cls, result: Prediction, transcript: Transcript, truth: ArrayLike | None = None, **more: Any
    ) -> "Summary":
        """Measure the errors, and take over all the findings that the run has held back."""
        if truth is None or pd.isna(truth).all():
            return cls(transcript.added_to(result), **more)
        rates, errors = evaluate(truth, result), errors_by_class(truth, result)
        result = transcript.added_to(result).with_findings(on_misses(errors, result.alpha))
        return cls(result, truth, rates, errors, **more)

    @property
    def is_unreliable(self) -> bool:
        """Whether the sets should not be used."""
        return any_unreliable(self.result.all_findings())

    def show(self) -> None:
        """Print the verdict, and then what it rests on."""
        result = self.result
        say(result.verdict)
        self._show_findings()
        say()
        self._show_promise()
        self._show_decisions()
        if self.is_freezing:
            self._show_frozen_promise()
        if self.in_detail:
            show_classes(result)
        self._show_rates()
        self._show_alerts()
        self._show_groups()
        if not self.in_detail:
            say("With --details, this summary also has a line for each class, and more groups.")

    @property
    def remedy(self) -> str:
        """What to do first, if the sets should not be used. It is left for the last line."""
        return self.result.all_findings()[0].remedy if self.is_unreliable else ""

    def _show_findings(self) -> None:
        """Show every finding. In brief, say nothing twice."""
        result = self.result
        said = {self.remedy}
        for finding in result.all_findings():
            if self.in_detail:
                show_finding(finding)
            elif finding.remedy and finding.remedy not in said:
                show_finding(finding)
                said.add(finding.remedy)
            elif finding.text not in result.verdict:
                show_finding(finding._replace(remedy=""))

    def _show_promise(self) -> None:
        result = self.result
        if self.in_detail:
            show_statuses(result)
        if not self.is_unreliable:
            say(result.promise)
        if self.in_detail and result.can_flag and not is_in_doubt(result.all_findings()):
            say(
                f"Up to about {100 * result.alpha:g}% of known-class rows get an empty set too, "
                "so not every flagged row is of a new class."
            )

    @cached_property
    def _decisions(self) -> DecisionSummary:
        return self.decisions or self.result._decision_summary(self.max_error, self.truth)

    def _show_decisions(self) -> None:
        if self.max_error is None and self.is_unreliable:
            return
        own = self._decisions
        if self.max_error is None:
            if own.accepted:
                say(f"{own.headline} --max-error {own.max_error:g} marks them.")
            return
        if self.is_unreliable and own.shortfall and not self.in_detail:
            say(own.shortfall.text)
        elif own.shortfall:
            show_finding(own.shortfall)
        else:
            say(own.headline)
            if self.in_detail:
                say(own.promise)
            elif not own.covers_new_classes:
                say("A new class can add to that error, until you label random rows of the batch.")
        if self.in_detail and not self.is_unreliable:
            levels, shares = zip(*own.share_at.items(), strict=True)
            header = ["--max-error", *(f"{level:g}" for level in levels)]
            show_table(header, [["accepted", *map(percent, shares)]])

    def _show_frozen_promise(self) -> None:
        """Say so if a model that is frozen with this batch promises less for later rows."""
        if not self._decisions.covers_new_classes:
            return
        later = replace(self.result, is_frozen=True)._decision_summary(self.max_error)
        if not later.covers_new_classes:
            say(
                "That is for this batch. For later rows, the error covers only the known classes: "
                "new ones can add to it, and so can a learned class that has no threshold yet."
            )

    def _show_rates(self) -> None:
        if (rates := self.rates) is None or self.truth is None:
            return
        if unlabelled := int(pd.isna(self.truth).sum()):
            say(f"The error rates leave out {counted(unlabelled, 'row')} with no label.")
        say(f"Type I error (true class missed): {rate(rates.type_i)}")
        type_ii = f"Type II error (a wrong class included): {rate(rates.type_ii)}"
        if not self.in_detail:
            say(type_ii)
            if not self.is_unreliable:
                say_worst_classes(self.class_errors)
            return
        parts = f"known classes {rate(rates.type_ii_inlier)}, unseen {rate(rates.type_ii_outlier)}"
        say(f"{type_ii} ({parts})")
        show_class_errors(self.class_errors)
        if (errors := self._subgroup_errors) is not None:
            show_subgroup_errors(errors)

    @cached_property
    def _subgroup_errors(self) -> pd.DataFrame | None:
        return None if self.truth is None else errors_by_subgroup(self.truth, self.result)

    def _show_alerts(self) -> None:
        if self.alerts is None:
            return
        found, fdr = self.alerts
        claim = f"On average at most {100 * fdr:g}% of such a list are known-class rows"
        n_found = counted(int(found.sum()), "discovery", "discoveries")
        say(f"{n_found}. {claim} ({self.result.fdr_status}).")

    def _show_groups(self) -> None:
        findings = self.result.all_findings()
        # A class that has moved forms groups too. One that is too small does not.
        has_moved = any(f.severity == "unreliable" and f.kind != "small_class" for f in findings)
        if not (groups := self.groups) or has_moved:
            return
        grouped, n_new = np.count_nonzero(groups.labels), sum(g.likely_new for g in groups.groups)
        formed = counted(len(groups), "group")
        rows = "novel rows" if self.result.can_flag else "rows that fit no testable class"
        opening = f"{grouped:,} {rows} form {formed}, {n_new} likely new."
        if not self.in_detail:
            say(f"{opening} Groups carry no guarantee.")
            for group in groups.groups[:_MOST_GROUPS]:
                say(visible(_titled(group), _LINE))
            return
        say(f"{opening} {CAVEAT}")
        for group in groups.groups[:_MOST_GROUPS_IN_DETAIL]:
            truth = groups.true_labels(group.number, self.truth)
            say(_titled(group) + (f" (true labels: {visible(truth, 120)})" if truth else ""))
            if group.traits:
                say(f"    {visible(group.traits[0].text, 200)}")

    def write(self, path: Path) -> None:
        """Write the same for programs to read."""
        result = self.result
        shares = result.prevalence()
        groups = self.groups and self.groups.to_frame().drop(columns="typical").reset_index()
        content = {
            "verdict": result.verdict,
            "reliable": not self.is_unreliable,
            "findings": result.findings().to_dict("records"),
            "promise": result.promise,
            "fdr_status": result.fdr_status if self.alerts else None,
            "rows": len(result),
            "alpha": result.alpha,
            "counts": result.counts(),
            "decisions": self._decisions.as_json(),
            "novel_count": result.novel_count(),
            "shares": dict(
                zip(
                    [*class_names(result.classes), shares.index[-1]],
                    shares.to_dict("records"),
                    strict=True,
                )
            ),
            "errors": self.rates and self.rates._asdict(),
            "class_errors": _records(self.class_errors),
            "subgroup_errors": _records(self._subgroup_errors),
            "labelled_errors": _records(result.labelled_errors().reset_index()),
            "groups": groups.to_dict("records") if isinstance(groups, pd.DataFrame) else [],
            "settings": result.settings,
        }
        write_json(content, path)


def as_json(content: Mapping[str, Any]) -> str:
    """Return strict JSON, in ASCII."""
    return json.dumps(_plain(content), indent=2)


def write_json(content: Mapping[str, Any], path: Path) -> None:
    """Write strict JSON, atomically."""
    with replacing(path) as draft:
        draft.write_text(as_json(content) + "\n", encoding="ascii")


def say_written(**paths: Path | None) -> None:
    """Say where each output went. The keywords are what it holds."""
    for what, path in paths.items():
        if path:
            say(f"Wrote the {what} to {path}.")
