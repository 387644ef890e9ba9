"""The HTML report of one batch, with its rows to review; and that of a comparison of methods."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from csforest.analysis.batch import Analysis
from csforest.class_errors import errors_by_class, errors_by_subgroup, on_misses
from csforest.conformal.pools import check_level
from csforest.core.inputs import batch_rows, require_prediction
from csforest.data.labels import label_array
from csforest.data.table import RowSource
from csforest.decisions.summary import DEFAULT_MAX_ERROR
from csforest.diagnostics.losses import new_rows_name
from csforest.diagnostics.promise import is_in_doubt
from csforest.diagnostics.verdict import Answer
from csforest.discovery.examples import Examples
from csforest.discovery.groups import CAVEAT, NovelGroups
from csforest.discovery.importance import short_lists
from csforest.discovery.review import Review
from csforest.findings import Finding, any_unreliable
from csforest.metrics import Rates, evaluate
from csforest.prediction import Prediction
from csforest.report import plots
from csforest.report.decisions import plot_decisions
from csforest.report.naming import Naming
from csforest.report.plots import plot_map
from csforest.report.rendering import MOST_CLASSES, height_for, picture
from csforest.report.rows import Reviewer, in_order
from csforest.report.templating import write_page
from csforest.runtime.arrays import Array, Mask
from csforest.runtime.atomic import PathLike, check_writable
from csforest.runtime.progress import stage
from csforest.runtime.text import percent

_N_TOP = 5
_MOST_PAIRS, _MOST_GROUPS, _MOST_SCENARIOS, _MOST_COLUMNS = 8, 300, 24, 1_000


def _confused(result: Prediction) -> list[tuple[Any, Any, int]]:
    """Return the pairs of classes that most often share a set."""
    several = result.sets[result.sets.sum(axis=1) > 1].astype(np.float32)
    together = np.triu(several.T @ several, 1)
    firsts, seconds = together.nonzero()
    top = np.argsort(-together[firsts, seconds], kind="stable")[:_MOST_PAIRS]
    pairs = zip(firsts[top], seconds[top], strict=True)
    return [(result.classes[a], result.classes[b], int(together[a, b])) for a, b in pairs]


def _columns(ratings: pd.DataFrame | None, others: Mapping[str, str]) -> list[list[str]]:
    """List the features, the most telling first, and then the columns that are not."""
    if ratings is None:
        return []
    order = np.argsort(
        -ratings[["classes", "batch"]].max(axis=1).fillna(1).to_numpy(), kind="stable"
    )
    return [
        [str(name), kind, "feature", percent(classes), percent(batch)]
        for name, kind, classes, batch in ratings.iloc[order[:_MOST_COLUMNS]].itertuples()
    ] + [[name, "", role, "", ""] for name, role in list(others.items())[:_MOST_COLUMNS]]


def _further_lists(top: pd.DataFrame, groups: NovelGroups | None, batch: Any) -> dict[Any, str]:
    """List each group's telling columns, but for those and the words that its traits give."""
    if not groups or batch is None:
        return {}
    names = batch.take(np.zeros(1, np.intp)).names
    told = {
        (group.number, names[trait.column])
        for group in groups.groups
        for trait in group.traits
        if trait.column >= 0
    }
    is_fresh = [pair not in told for pair in zip(top["name"], top["column"], strict=True)]
    is_word = top["pattern"].str.startswith("has ")
    return short_lists(top[np.array(is_fresh, bool) & ~is_word], "group")


def _pictures(
    result: Prediction, batch: Any, y_true: ArrayLike | None, groups: NovelGroups | None
) -> dict[str, str]:
    lines = min(len(result.classes), MOST_CLASSES)
    wanted: dict[str, tuple[Any, float]] = {
        "shares": (partial(plots.plot_shares, result), height_for(1.3 * (lines + 1))),
        "sizes": (partial(plots.plot_set_sizes, result), 2.6),
    }
    if result.p_values is not None:
        wanted["p_values"] = partial(plots.plot_p_values, result), height_for(1.3 * (lines + 1))
    if batch is not None:
        wanted["map"] = partial(plot_map, result, batch, groups=groups), 4.8
    if y_true is not None:
        n_labels = min(pd.Series(y_true).nunique(), MOST_CLASSES)
        wanted["classes"] = partial(plots.plot_classes, result, y_true), height_for(n_labels)
        wanted["errors"] = partial(plots.plot_errors, result, y_true), 3.2
    return {name: picture(*drawing) for name, drawing in wanted.items()}


class Described(NamedTuple):
    """What a page can say of the rows themselves. Without their analysis, that may be nothing."""

    batch: RowSource | None = None
    groups: NovelGroups | None = None
    reasons: pd.DataFrame | None = None
    review: Review | None = None
    ratings: pd.DataFrame | None = None
    top_columns: pd.DataFrame | None = None
    is_embedding: bool = False  # no column means anything alone

    @classmethod
    def of(cls, analysis: Analysis) -> "Described":
        """Ask the analysis for all of it."""
        training = analysis.training
        is_embedding = not training.table.n_encoded and bool(Examples.of(training))
        return cls(
            analysis.batch,
            analysis.groups,
            analysis.reasons,
            analysis.review,
            analysis.ratings,
            None if is_embedding else analysis.top_columns(_N_TOP),
            is_embedding,
        )


class Extras(NamedTuple):
    """What the caller adds to a page. `write_report` explains all but the last."""

    y_true: ArrayLike | None = None
    row_names: pd.Index | None = None
    discoveries: Mask | None = None
    command: str | None = None
    notices: Sequence[str] = ()
    other_columns: Mapping[str, str] | None = None
    max_error: float | None = None
    sheet: pd.DataFrame | None = None  # the review sheet, with the cells of the batch's own file


def write_report(
    result: Prediction,
    path: PathLike,
    *,
    model: Any = None,
    X: Any = None,
    y_true: ArrayLike | None = None,
    groups: NovelGroups | None = None,
    row_names: pd.Index | None = None,
    discoveries: Mask | None = None,
    command: str | None = None,
    notices: Sequence[str] = (),
    details: pd.DataFrame | None = None,
    other_columns: Mapping[str, str] | None = None,
    review: tuple[Review, pd.DataFrame] | None = None,
    max_error: float = DEFAULT_MAX_ERROR,
) -> None:
    """Write one self-contained page about a batch. Its size does not grow with the rows.

    Parameters
    ----------
    result : Prediction
    path : str or path
    model, X : optional
        The fitted model and the batch. With both, the page has the novel groups, a map, each
        row's reason and a table of the columns.
    y_true : array-like, optional
        The batch's true labels, for error rates.
    groups : NovelGroups, optional
        If they have been found already.
    row_names : pandas.Index, optional
        How the page refers to rows; the batch's index by default.
    discoveries : bool array, optional
        From `Prediction.discoveries`, to be marked in the table.
    command, notices : optional
        The command that repeats the run, and remarks on how the input was read.
    details : pandas.DataFrame, optional
        From `explain`, if that has been called already.
    other_columns : mapping, optional
        The role of each column of the files that is not a feature.
    review : optional
        The rows of the command's review sheet, and that sheet. By default the page makes its own.
    max_error : float
        The error at which the page says how many rows can be accepted.
    """
    require_prediction(result)
    check_level(max_error, "max_error")
    check_writable(path)
    if X is not None and hasattr(model, "_analysis"):
        analysis = model._analysis(X, result)
        rows = Described.of(analysis if groups is None else analysis.with_groups(groups))
    else:
        rows = Described(None if X is None else batch_rows(X, result), groups)
    if details is not None:
        rows = rows._replace(reasons=details)
    if review and rows.review:
        rows = rows._replace(review=review[0])
    sheet = review[1] if review else None
    extras = Extras(
        y_true, row_names, discoveries, command, notices, other_columns, max_error, sheet
    )
    write_batch_page(result, path, rows, extras)


def _further_columns(
    result: Prediction, truth: Array | None, discoveries: Mask | None, reasons: pd.DataFrame | None
) -> dict[str, Array]:
    optional = {"true label": truth, "discovery": discoveries}
    optional["best guess"] = result.best_guess
    if reasons is not None:
        optional["reason"] = reasons["reason"]
    elif result.p_values is not None:
        optional["best p-value"] = result.novelty_p.round(4)
    return {name: np.asarray(values) for name, values in optional.items() if values is not None}


@stage("Writing the report")
def write_batch_page(result: Prediction, path: PathLike, rows: Described, extras: Extras) -> None:
    """Write the page of one batch."""
    batch, groups, ratings, top = rows.batch, rows.groups, rows.ratings, rows.top_columns
    if groups is not None:
        result = replace(result, n_new_groups=sum(group.likely_new for group in groups.groups))
    truth = None if extras.y_true is None else label_array(extras.y_true)
    if truth is not None and pd.isna(truth).all():
        truth = None
    class_errors = subgroup_errors = None
    if truth is not None:
        class_errors = errors_by_class(truth, result)
        subgroup_errors = errors_by_subgroup(truth, result)
        result = result.with_findings(on_misses(class_errors, result.alpha))
    names = result.index if extras.row_names is None else extras.row_names
    naming = None
    if rows.review and batch is not None:
        naming = Naming.of(rows.review, in_order(batch, rows.review.rows), extras.sheet)
    further = _further_columns(result, truth, extras.discoveries, rows.reasons)
    reviewer = Reviewer(result, names, batch, groups, further, ratings, rows.is_embedding)
    listing = reviewer.table()
    findings = result.all_findings()
    decisions = result._decision_summary(extras.max_error, truth)
    pictures = _pictures(result, batch, truth, groups)
    draw = partial(plot_decisions, result, truth, max_error=decisions.max_error)
    pictures["decisions"] = picture(draw, 3.2)
    write_page(
        "batch.html",
        path,
        result=result,
        answer=Answer.of(result, findings),
        counts=result.counts(),
        new=result.prevalence().iloc[-1],
        warnings=[found for found in findings if found.severity != "note"],
        remarks=[found for found in findings if found.severity == "note"],
        unreliable=any_unreliable(findings),
        truth=truth,
        decisions=decisions,
        groups=groups,
        shown_groups=groups.groups[:_MOST_GROUPS] if groups else (),
        naming=naming,
        n_grouped=np.count_nonzero(groups.labels) if groups else 0,
        caveat=CAVEAT,
        names=names,
        confused=_confused(result),
        rates=None if truth is None else evaluate(truth, result),
        class_errors=[] if class_errors is None else class_errors.to_dict("records"),
        subgroup_errors=[] if subgroup_errors is None else subgroup_errors.to_dict("records"),
        labelled_errors=list(result.labelled_errors().itertuples()) if result.pool else [],
        in_doubt=is_in_doubt(findings),
        new_rows=new_rows_name(result, "new"),
        class_columns={} if top is None else short_lists(top, "class"),
        group_columns={} if top is None else _further_lists(top, groups, batch),
        review=listing,
        unlisted=reviewer.unlisted(listing),
        download=reviewer.download(),
        columns=_columns(ratings, extras.other_columns or {}),
        n_features=0 if ratings is None else len(ratings),
        pictures=pictures,
        too_many_classes=len(result.classes) > MOST_CLASSES,
        command=extras.command,
        notices=extras.notices,
    )


def write_comparison(
    rates: Mapping[tuple[str, str], Sequence[Rates]],
    table: pd.DataFrame,
    path: PathLike,
    alpha: float,
    findings: Sequence[Finding],
    command: str,
    methods: Mapping[str, str],
    decisions: tuple[float, pd.DataFrame],
) -> None:
    """Write a page about `rates`, by scenario and method. `methods` describes each of those.

    `decisions` holds an error, and the table of what each method accepts at it.
    """
    scenarios = []
    for name in list(dict.fromkeys(scenario for scenario, _ in rates))[:_MOST_SCENARIOS]:
        own = {method: repeats for (scenario, method), repeats in rates.items() if scenario == name}
        means = {method: Rates(*np.mean(repeats, axis=0)) for method, repeats in own.items()}
        covering = [method for method, mean in means.items() if mean.type_i <= 2 * alpha]
        best = min(covering, key=lambda method: means[method].type_ii, default=None)
        image = picture(partial(plots.plot_methods, own), height_for(2 * len(own)))
        scenarios.append(
            {"name": name, "best": best, "rates": means.get(best or ""), "image": image}
        )
    write_page(
        "comparison.html",
        path,
        scenarios=scenarios,
        table=table,
        alpha=alpha,
        methods=methods,
        max_error=decisions[0],
        decisions=decisions[1],
        warnings=[found for found in findings if found.severity != "note"],
        notices=[str(found) for found in findings if found.severity == "note"],
        command=command,
    )
