"""Score a batch with all that a workspace knows, and write the result's files."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from csforest.analysis.batch import Analysis
from csforest.analysis.runs import analyse
from csforest.data.labels import positions_in
from csforest.data.table import Table
from csforest.diagnostics.losses import Losses
from csforest.diagnostics.promise import unpromised_classes
from csforest.diagnostics.result import class_names
from csforest.diagnostics.verdict import Answer
from csforest.discovery.groups import NovelGroups
from csforest.findings import Finding, any_unreliable
from csforest.prediction import Prediction
from csforest.runtime.arrays import Array, Matrix
from csforest.runtime.blas import blas_threads
from csforest.runtime.parallel import Threads
from csforest.runtime.text import as_unicode
from csforest.workspace.actions import Entry, spelt
from csforest.workspace.files import RESULTS, write_parquet
from csforest.workspace.following import lasting_numbers
from csforest.workspace.gathering import with_earlier_evidence
from csforest.workspace.opinion import Opinion, opinion_of
from csforest.workspace.results import write_result
from csforest.workspace.settings import Setup
from csforest.workspace.state import State
from csforest.workspace.training import Ledger, training_for

_TO_REVIEW = 100  # flagged rows that are put in order for `to_label`


class Scored(NamedTuple):
    """A scoring whose files are written, and which the database is yet to name."""

    result: Prediction
    summary: dict[str, Any]
    groups: NovelGroups
    numbers: list[int | None]


def _shares(result: Prediction, opinion: Opinion) -> list[float]:
    """Estimate each class's share. One that has no calibration rows gets that of its guesses."""
    estimated = result.prevalence()["share"].fillna(0)[:-1]
    guessed = positions_in(result.classes, opinion.names)[opinion.guesses[~result.is_unmatched]]
    counts = np.bincount(guessed + 1, minlength=len(result.classes) + 1)[1:]
    return list(map(float, np.where(unpromised_classes(result), counts / len(result), estimated)))


def _summary(result: Prediction, opinion: Opinion, accepted: float) -> dict[str, Any]:
    """Return what the history shows of a result, so that it need not read the result's files."""
    findings = result.all_findings()
    losses = Losses.of(result)
    columns = {
        "name": list(map(spelt, result.classes.tolist())),
        "share": _shares(result, opinion),
        "n_rows": result.reference.counts().tolist(),
        "n_calibration": result.n_calibration.tolist(),
        "is_pooled": result.pool.classes.tolist() if result.pool else [False] * len(result.classes),
        "is_suspect": losses.moved.tolist(),
    }
    return {
        "verdict": result.verdict,
        "answer": Answer.of(result, findings),
        "reliable": not any_unreliable(findings),
        "is_plain": not (losses.is_general or result.mix or result.proof.lacking),
        "findings": [found._asdict() for found in findings],
        "promise": result.promise,
        "counts": result.counts(),
        "novel_count": result.novel_count(),
        "accepted": accepted,
        "classes": [
            dict(zip(columns, own, strict=True)) for own in zip(*columns.values(), strict=True)
        ],
    }


def _table(
    result: Prediction, groups: NovelGroups, decided: pd.DataFrame, opinion: Opinion
) -> pa.Table:
    """Return each row's answer, in a form that any program can read."""
    frame = result.to_frame()
    names = np.array(list(map(as_unicode, class_names(opinion.names))), object)
    sets = {own: as_unicode(own) for own in frame["labels"].unique()}
    columns = {as_unicode(name): own.to_numpy() for name, own in frame.items()}
    columns |= {
        "labels": np.array([sets[own] for own in frame["labels"]], object),
        "group": groups.labels,
        "best_guess": names[opinion.guesses],
        "confidence": decided["confidence"].to_numpy(),
        "accepted": decided["accepted"].to_numpy(),
    }
    return pa.table(columns)


def _arrays(analysis: Analysis, opinion: Opinion, points: list[Matrix]) -> dict[str, Array]:
    """Return what deciding, asking and spreading labels need, beside the result."""
    arrays: dict[str, Array] = {
        "guesses": opinion.guesses,
        "margin": opinion.margin,
        "to_review": analysis.flagged_to_review(_TO_REVIEW),
    }
    return arrays | {f"points{place}": own for place, own in enumerate(points, start=1)}


@blas_threads()
def score(
    setup: Setup,
    state: State,
    entry: Entry | None,
    batch: Table,
    token: str,
    dismissed: Sequence[int],
    notes: tuple[Finding, ...] = (),
) -> Scored:
    """Score a batch that has this `entry`, or none yet. The `dismissed` groups are no news."""
    place, stored = state.place(entry), setup.stored
    training, batch = training_for(setup, state, Ledger.of(setup, state, place), batch)
    training = replace(training, findings=(*notes, *training.findings))
    analysis = analyse(training, batch, None, setup.settings, stored["alpha"])
    groups, points = with_earlier_evidence(analysis, state.periods[:place])
    before = [own for at in state.periods[place : place + 1] for own in (at.delivered, at.latest)]
    others = [*state.periods[:place:-1], *state.periods[:place]]  # the earlier ones count first
    numbers = lasting_numbers(analysis.files, groups, others, before)
    likely = [number for own, number in zip(groups.groups, numbers, strict=True) if own.likely_new]
    result = replace(analysis.ungrouped, n_new_groups=sum(own not in dismissed for own in likely))
    assert isinstance(analysis.batch, Table)
    opinion = opinion_of(analysis.training, analysis.batch, result, Threads(analysis.n_jobs))
    decisions = result._decisions(stored["max_error"])
    decided = opinion.applied_to(decisions.to_frame(result.index))
    write_result(setup.folder, token, result, _arrays(analysis, opinion, points))
    write_parquet(
        setup.folder, f"{RESULTS}/{token}.table", _table(result, groups, decided, opinion)
    )
    summary = _summary(result, opinion, float(decided["accepted"].mean()))
    summary["names"] = list(map(spelt, opinion.names.tolist()))
    summary["covers_new_classes"] = bool(decisions.basis.covers_new_classes)
    return Scored(result, summary, groups, numbers)
