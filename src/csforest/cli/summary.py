"""What follows a run: the verdict, the findings and a few tables; or the same as JSON."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from csforest.class_errors import errors_by_class, errors_by_subgroup, on_misses
from csforest.cli.terminal import say, show_finding, show_table
from csforest.cli.transcript import Transcript
from csforest.decisions.summary import DecisionSummary
from csforest.diagnostics.losses import new_rows_name
from csforest.diagnostics.promise import is_in_doubt
from csforest.diagnostics.result import class_names
from csforest.diagnostics.testable import untested_classes
from csforest.discovery.groups import CAVEAT, NovelGroups
from csforest.findings import any_unreliable
from csforest.metrics import Rates, evaluate
from csforest.prediction import Prediction
from csforest.runtime.arrays import Mask
from csforest.runtime.atomic import replacing
from csforest.runtime.text import counted, percent, rate, visible

_MEANING = {
    "single": "single (one class)",
    "multiple": "multiple (several)",
    "novel": "novel (empty set)",
}
_MOST_CLASSES, _MOST_GROUPS = 20, 5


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


def _interval(low: float, high: float) -> str:
    return "-" if math.isnan(low) else f"{percent(low)} to {percent(high)}"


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
        for finding in result.all_findings():
            show_finding(finding)
        say()
        classes = counted(len(result.classes), "known class", "known classes")
        say(f"{counted(len(result), 'row')}, {classes}, alpha = {result.alpha:g}")
        counts = result.counts().items()
        rows = [(_MEANING[status], f"{n:,}", percent(n / len(result))) for status, n in counts]
        show_table(["status", "rows", "share"], rows)
        if not self.is_unreliable:
            say(result.promise)
        if result.can_flag and not is_in_doubt(result.all_findings()):
            say(
                f"Up to about {100 * result.alpha:g}% of known-class rows get an empty set too, "
                "so not every flagged row is of a new class."
            )
        self._show_decisions()
        self._show_classes()
        self._show_rates()
        self._show_alerts()
        self._show_groups()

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
        say()
        if own.shortfall:
            show_finding(own.shortfall)
        else:
            say(own.headline)
            say(own.promise)
        if not self.is_unreliable:
            levels, shares = zip(*own.share_at.items(), strict=True)
            header = ["--max-error", *(f"{level:g}" for level in levels)]
            show_table(header, [["accepted", *map(percent, shares)]])

    def _show_classes(self) -> None:
        shares, drift = self.result.prevalence(), self.result.drift()
        untested = untested_classes(self.result)
        beside_new = False if self.result.beside_new is None else self.result.beside_new
        marks = np.select(
            [drift["absent"], drift["suspect"] & beside_new, drift["suspect"], untested],
            ["absent?", "beside a new group", "suspect", "not checked"],
            "ok",
        ).tolist()
        names = [*shares.index[:-1], new_rows_name(self.result, shares.index[-1])]
        columns = {
            "class": [visible(name, 40) for name in names],
            "estimated share": list(map(percent, shares["share"])),
            "95% interval": list(map(_interval, shares["low"], shares["high"])),
            "drift": [*marks, ""],
        }
        if self.result.pool:  # each class's own rate, which a shared threshold does not promise
            errors = self.result.labelled_errors().itertuples(index=False)
            counts = (f"{round(missed * n):,} of {n:,}" if n else "-" for n, missed in errors)
            columns["labelled rows missed"] = [*counts, ""]
        rows = list(zip(*columns.values(), strict=True))
        largest = np.sort(np.argsort(-shares["share"].to_numpy()[:-1])[:_MOST_CLASSES])
        say()
        show_table(list(columns), [rows[k] for k in (*largest, -1)])
        if len(marks) > _MOST_CLASSES:
            say(f"These are the {_MOST_CLASSES} largest of {len(marks):,} classes.")
        if set(marks) == {"ok"} and not self.is_unreliable:
            say("Drift check: no class seems to have changed.")

    def _show_rates(self) -> None:
        if (rates := self.rates) is None or self.truth is None:
            return
        if unlabelled := int(pd.isna(self.truth).sum()):
            say(f"The error rates leave out {counted(unlabelled, 'row')} with no label.")
        say(f"Type I error (true class missed): {rate(rates.type_i)}")
        say(
            f"Type II error (a wrong class included): {rate(rates.type_ii)} "
            f"(known classes {rate(rates.type_ii_inlier)}, unseen {rate(rates.type_ii_outlier)})"
        )
        show_class_errors(self.class_errors)
        if (errors := self._subgroup_errors) is not None:
            lines = [
                (visible(where, 30), visible(name, 30), f"{n:,}", f"{m:,} ({percent(m / n)})")
                for where, name, n, m in errors[:_MOST_CLASSES].itertuples(index=False)
            ]
            show_table(["subgroup", "true class", "rows", "missed"], lines)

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
        say(f"{grouped:,} {rows} form {formed}, {n_new} likely new. {CAVEAT}")
        for group in groups.groups[:_MOST_GROUPS]:
            truth = groups.true_labels(group.number, self.truth)
            labels = f" (true labels: {visible(truth, 120)})" if truth else ""
            size = counted(group.size, "row")
            about = f"{group.standing}: {visible(group.name, 80)}{labels}"
            say(f"  group {group.number}, {size}, {about}")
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


def show_class_errors(errors: pd.DataFrame) -> None:
    """Print the worst of the known classes and of the new ones, and name any that fares badly."""
    shown, lines = errors.groupby("known").head(_MOST_CLASSES // 2), []
    for name, rows, missed, wrong, known, _ in shown.itertuples(index=False):
        cells = [f"{n:,} ({percent(n / rows)})" for n in (missed, wrong)]
        name = visible(name, 40) + " (new)" * (not known)
        lines.append((name, f"{rows:,}", cells[0] if known else "", cells[1]))
    show_table(["true class", "rows", "missed", "with a wrong class"], lines)
    if len(shown) < len(errors):
        say(f"These are the worst of {len(errors):,} classes. --summary FILE.json lists them all.")
    if len(bad := errors[errors["beyond_chance"]]):
        own = (
            f"{visible(line[0], 40)} ({line[2]:,} of {line[1]:,})" for line in bad.to_numpy()[:5]
        )
        say(f"Missed far more often than alpha: {', '.join(own)}.")


def show_clusters(table: pd.DataFrame) -> None:
    """Print the labels of the largest of the user's clusters."""
    largest = table.sort_values("rows", ascending=False, kind="stable")[: 2 * _MOST_CLASSES]
    lines = [
        (visible(name, 30), f"{n:,}", status, visible(label, 40), percent(agreed), percent(flagged))
        for name, n, status, label, agreed, flagged in largest.itertuples()
    ]
    say()
    show_table(["cluster", "rows", "status", "label", "guesses that agree", "flagged"], lines)
    if len(largest) < len(table):
        say(f"These are the {len(largest)} largest of {len(table):,} clusters.")


def say_written(**paths: Path | None) -> None:
    """Say where each output went. The keywords are what it holds."""
    for what, path in paths.items():
        if path:
            say(f"Wrote the {what} to {path}.")
