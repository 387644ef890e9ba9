"""The tables of a run's summary: its rows, classes, errors and clusters."""

import math

import numpy as np
import pandas as pd

from csforest.cli.terminal import say, show_table
from csforest.diagnostics.losses import new_rows_name
from csforest.diagnostics.testable import untested_classes
from csforest.findings import any_unreliable
from csforest.prediction import Prediction
from csforest.runtime.text import counted, percent, visible

_MEANING = {
    "single": "single (one class)",
    "multiple": "multiple (several)",
    "novel": "novel (empty set)",
}
_MOST_CLASSES = 20


def show_statuses(result: Prediction) -> None:
    """Print how many rows got one class, several, or none."""
    classes = counted(len(result.classes), "known class", "known classes")
    say(f"{counted(len(result), 'row')}, {classes}, alpha = {result.alpha:g}")
    counts = result.counts().items()
    rows = [(_MEANING[status], f"{n:,}", percent(n / len(result))) for status, n in counts]
    show_table(["status", "rows", "share"], rows)


def _interval(low: float, high: float) -> str:
    return "-" if math.isnan(low) else f"{percent(low)} to {percent(high)}"


def show_classes(result: Prediction) -> None:
    """Print the share of each of the largest classes, and whether it has drifted."""
    shares, drift = result.prevalence(), result.drift()
    untested = untested_classes(result)
    beside_new = False if result.beside_new is None else result.beside_new
    marks = np.select(
        [drift["absent"], drift["suspect"] & beside_new, drift["suspect"], untested],
        ["absent?", "beside a new group", "suspect", "not checked"],
        "ok",
    ).tolist()
    names = [*shares.index[:-1], new_rows_name(result, shares.index[-1])]
    columns = {
        "class": [visible(name, 40) for name in names],
        "estimated share": list(map(percent, shares["share"])),
        "95% interval": list(map(_interval, shares["low"], shares["high"])),
        "drift": [*marks, ""],
    }
    if result.pool:  # each class's own rate, which a shared threshold does not promise
        errors = result.labelled_errors().itertuples(index=False)
        counts = (f"{round(missed * n):,} of {n:,}" if n else "-" for n, missed in errors)
        columns["labelled rows missed"] = [*counts, ""]
    rows = list(zip(*columns.values(), strict=True))
    largest = np.sort(np.argsort(-shares["share"].to_numpy()[:-1])[:_MOST_CLASSES])
    say()
    show_table(list(columns), [rows[k] for k in (*largest, -1)])
    if len(marks) > _MOST_CLASSES:
        say(f"These are the {_MOST_CLASSES} largest of {len(marks):,} classes.")
    if set(marks) == {"ok"} and not any_unreliable(result.all_findings()):
        say("Drift check: no class seems to have changed.")


def show_subgroup_errors(errors: pd.DataFrame) -> None:
    """Print the misses of each class in each subgroup."""
    lines = [
        (visible(where, 30), visible(name, 30), f"{n:,}", f"{m:,} ({percent(m / n)})")
        for where, name, n, m in errors[:_MOST_CLASSES].itertuples(index=False)
    ]
    show_table(["subgroup", "true class", "rows", "missed"], lines)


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
    say_worst_classes(errors)


def say_worst_classes(errors: pd.DataFrame) -> None:
    """Name the classes that are missed more often than chance explains."""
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
