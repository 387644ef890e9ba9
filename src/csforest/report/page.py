"""The HTML report of one batch, and of a comparison of methods."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from csforest.features.labels import label_array
from csforest.insight.findings import Finding
from csforest.insight.groups import CAVEAT, NovelGroups
from csforest.methods.base import SetLearner, batch_rows, check_result
from csforest.methods.catalogue import DESCRIPTIONS
from csforest.metrics import Rates, evaluate
from csforest.prediction import Prediction
from csforest.report import plots
from csforest.report.map import plot_map
from csforest.report.rendering import picture, write_page
from csforest.report.review import Reviewer
from csforest.report.style import MOST_CLASSES, height_for
from csforest.runtime.atomic import PathLike, check_writable
from csforest.runtime.text import percent

_MOST_PAIRS, _MOST_GROUPS, _MOST_SCENARIOS, _MOST_COLUMNS = 8, 30, 24, 1_000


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
    order = np.argsort(-ratings[["classes", "batch"]].max(axis=1).to_numpy(), kind="stable")
    return [
        [str(name), kind, "feature", percent(classes), percent(batch)]
        for name, kind, classes, batch in ratings.iloc[order[:_MOST_COLUMNS]].itertuples()
    ] + [[name, "", role, "", ""] for name, role in list(others.items())[:_MOST_COLUMNS]]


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


def write_report(
    result: Prediction,
    path: PathLike,
    *,
    model: Any = None,
    X: Any = None,
    y_true: ArrayLike | None = None,
    groups: NovelGroups | None = None,
    row_names: pd.Index | None = None,
    discoveries: NDArray[np.bool_] | None = None,
    command: str | None = None,
    notices: Sequence[str] = (),
    details: pd.DataFrame | None = None,
    other_columns: Mapping[str, str] | None = None,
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
    """
    check_result(result)
    check_writable(path)
    model = model._suited_to(X) if isinstance(model, SetLearner) else model
    batch = None if X is None else batch_rows(X, result, model)
    ratings = None
    if batch is not None and isinstance(model, SetLearner):
        groups = model.novel_groups(batch, result) if groups is None else groups
        details = model.explain(batch, result) if details is None else details
        ratings = model._diagnosis.ratings(batch)
    truth = None if y_true is None else label_array(y_true)
    truth = None if truth is None or pd.isna(truth).all() else truth
    names = result.index if row_names is None else row_names
    optional = {"true label": truth, "discovery": discoveries}
    if details is not None:
        optional |= {"best guess": details["best_guess"], "reason": details["reason"]}
    elif result.p_values is not None:
        optional["best p-value"] = result.novelty_p.round(4)
    extra = {name: np.asarray(values) for name, values in optional.items() if values is not None}
    reviewer, findings = (
        Reviewer(result, names, batch, groups, extra, ratings),
        result.all_findings(),
    )
    write_page(
        "batch.html",
        path,
        result=result,
        counts=result.counts(),
        new=result.prevalence().iloc[-1],
        warnings=[found for found in findings if found.severity != "note"],
        remarks=[found for found in findings if found.severity == "note"],
        unreliable=any(found.severity == "unreliable" for found in findings),
        truth=truth,
        groups=groups,
        shown_groups=groups.groups[:_MOST_GROUPS] if groups else (),
        n_grouped=np.count_nonzero(groups.labels) if groups else 0,
        caveat=CAVEAT,
        names=names,
        confused=_confused(result),
        rates=None if truth is None else evaluate(truth, result),
        review=reviewer.table(),
        download=reviewer.download(),
        columns=_columns(ratings, other_columns or {}),
        n_features=0 if ratings is None else len(ratings),
        pictures=_pictures(result, batch, truth, groups),
        too_many_classes=len(result.classes) > MOST_CLASSES,
        command=command,
        notices=notices,
    )


def write_comparison(
    rates: Mapping[tuple[str, str], Sequence[Rates]],
    table: pd.DataFrame,
    path: PathLike,
    alpha: float,
    findings: Sequence[Finding],
    command: str,
) -> None:
    """Write a page about `rates`, by scenario and method."""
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
    methods = {method: DESCRIPTIONS[method] for _, method in rates}
    write_page(
        "comparison.html",
        path,
        scenarios=scenarios,
        table=table,
        alpha=alpha,
        methods=methods,
        warnings=[found for found in findings if found.severity != "note"],
        notices=[str(found) for found in findings if found.severity == "note"],
        command=command,
    )
