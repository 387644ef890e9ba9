"""The HTML report of one batch, with its rows to review; and that of a comparison of methods."""

import base64
import io
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from csforest.class_errors import errors_by_class
from csforest.core.inputs import batch_rows, require_prediction, with_vectors
from csforest.data.kinds import Column
from csforest.data.labels import label_array
from csforest.data.table import RowSource, Table
from csforest.data.training import Training
from csforest.diagnostics.columns import rate_columns
from csforest.diagnostics.result import class_names
from csforest.discovery.examples import Examples
from csforest.discovery.groups import CAVEAT, NovelGroups, find_groups, with_groups
from csforest.discovery.importance import short_lists, top_columns
from csforest.discovery.reasons import explain_rows
from csforest.discovery.review import Review
from csforest.findings import Finding
from csforest.io.output.results import unused_name
from csforest.io.output.writing import write_text
from csforest.metrics import Rates, evaluate
from csforest.prediction import Prediction
from csforest.report import plots
from csforest.report.items import Shown, items_of
from csforest.report.naming import Naming
from csforest.report.plots import plot_map
from csforest.report.rendering import MOST_CLASSES, height_for, picture, write_page
from csforest.runtime.arrays import Array, Indices, Mask
from csforest.runtime.atomic import PathLike, check_writable
from csforest.runtime.parallel import Threads
from csforest.runtime.progress import stage
from csforest.runtime.text import percent

_MOST_ROWS, _PLACES_FOR_MULTIPLE, _MOST_FEATURES = 1_000, 250, 3
_N_TOP = 5
_MOST_DOWNLOADED, _MOST_CELLS = 20_000, 400_000
_MOST_PAIRS, _MOST_GROUPS, _MOST_SCENARIOS, _MOST_COLUMNS = 8, 300, 24, 1_000


class Listing(NamedTuple):
    """A table of text."""

    header: list[str]
    rows: list[Sequence[Shown]]
    positions: list[int]  # in the batch
    total: int  # rows that are not "single"
    sorted_by: int  # a column


class Download(NamedTuple):
    """A CSV file, as an address."""

    address: str
    n_rows: int


def _in_order(batch: RowSource, rows: Indices) -> Table:
    distinct, places = np.unique(rows, return_inverse=True)
    return batch.take(distinct).take(places)


class Reviewer(NamedTuple):
    """What is known of each row."""

    result: Prediction
    names: pd.Index
    batch: RowSource | None
    groups: NovelGroups | None
    extra: dict[str, Array]  # further columns, by name
    ratings: pd.DataFrame | None
    is_embedding: bool  # no column means anything alone

    def _sizes(self) -> Indices:
        """Return the size of each set; 0 if it holds only classes that could not be tested."""
        return np.where(self.result.is_unmatched, 0, self.result.sets.sum(axis=1))

    def _chosen(self, ranks: Indices) -> Indices:
        """Keep each group's typical rows and room for "multiple"; then take the strangest."""
        sizes, order = self._sizes(), np.argsort(ranks)
        typical = [row for g in (self.groups.groups if self.groups else ()) for row in g.typical]
        novel = pd.unique(np.append(np.array(typical, np.intp), order[sizes[order] == 0]))
        multiple = order[sizes[order] > 1]
        novel = novel[: _MOST_ROWS - min(len(multiple), _PLACES_FOR_MULTIPLE)]
        rows = np.append(novel, multiple[: _MOST_ROWS - len(novel)])
        return rows[np.argsort(ranks[rows])]

    def _telling(self) -> list[int]:
        """Return the columns that describe the groups, or else that part files or classes."""
        votes: Counter[int] = Counter()
        for group in self.groups.groups if self.groups else ():
            for place, trait in enumerate(group.traits, start=1):
                if trait.column >= 0:
                    votes[trait.column] += group.size * (10 if group.likely_new else 1) // place
        rated: list[int] = []
        if self.ratings is not None:
            worth = 2 * self.ratings["batch"] + self.ratings["classes"]
            rated += np.argsort(-worth.to_numpy()).tolist()
        return list(dict.fromkeys([*(at for at, _ in votes.most_common()), *rated]))[
            :_MOST_FEATURES
        ]

    def _answers(self, rows: Indices, ranks: Indices) -> dict[str, Any]:
        result = self.result
        columns = {"novelty rank": ranks[rows], "status": result.status[rows]}
        if self.groups:
            columns["group"] = np.array(
                [number or "" for number in self.groups.labels[rows]], object
            )
        for name, values in self.extra.items():
            columns[name] = np.where(pd.isna(values[rows]), "", values[rows].astype(object))
        return columns

    def table(self) -> Listing:
        """Return a bounded table of the novel and ambiguous rows, the strangest first."""
        rows = self._chosen(ranks := self.result.novelty_rank)
        columns: list[tuple[str, Any]] = [(str(self.names.name or "row"), self.names[rows])]
        if self.batch is not None and len(rows):
            table = _in_order(self.batch, rows)
            items = items_of(table)
            columns += [
                (str(table.names[at]) if table.named else table.columns[at].kind, own)
                for at, own in items.items()
            ]
            telling = [] if self.is_embedding else [at for at in self._telling() if at not in items]
            columns += [(str(table.names[at]), table.columns[at].texts()) for at in telling]
        sorted_by = len(columns)
        answers, labels = (
            self._answers(rows, ranks),
            np.array(class_names(self.result.classes), object),
        )
        sets = [", ".join(labels[own]) for own in self.result.sets[rows]]
        if (reasons := answers.pop("reason", None)) is None:
            answers["plausible classes"] = sets
        else:
            answers["reason, or plausible classes"] = np.where(reasons == "", sets, reasons)
        columns += answers.items()
        shown = ([v if isinstance(v, Shown) else Shown(str(v)) for v in own] for _, own in columns)
        cells = zip(*shown, strict=True)
        total = int((self._sizes() != 1).sum())
        return Listing([name for name, _ in columns], list(cells), rows.tolist(), total, sorted_by)

    def download(self) -> Download | None:
        """Return the strangest of the flagged rows, with their features if the batch is at hand."""
        ranks, flagged = self.result.novelty_rank, np.flatnonzero(self.result.is_unmatched)
        if not len(flagged):
            return None
        rows = flagged[np.argsort(ranks[flagged])][
            : _MOST_ROWS if self.batch is None else _MOST_DOWNLOADED
        ]
        features: list[tuple[Any, Column]] = []
        if self.batch is not None:
            rows = rows[: _MOST_CELLS // self.batch.take(rows[:1]).n_given + 1]
            table = _in_order(self.batch, rows).as_given()
            features += zip(table.names, table, strict=True)
        answers = {name.replace(" ", "_"): v for name, v in self._answers(rows, ranks).items()}
        columns = {
            unused_name(str(self.names.name or "row"), answers, "id_"): self.names[rows],
            **answers,
        }
        for name, column in features:
            columns[unused_name(str(name), columns, "input_")] = column.texts(exact=True)
        write_text(pd.DataFrame(columns), text := io.StringIO(), "csv")
        encoded = base64.b64encode(text.getvalue().encode("utf-8-sig", "backslashreplace")).decode()
        return Download(f"data:text/csv;base64,{encoded}", len(rows))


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


@stage("Writing the report")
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
    """
    require_prediction(result)
    check_writable(path)
    training = model._suited_to(X)._training if hasattr(model, "_training") else model
    training = training if isinstance(training, Training) else None  # the command has no estimator
    batch = None if X is None else batch_rows(X, result, training)
    ratings, naming, top, is_embedding = None, None, None, False
    if batch is not None and training:
        training, batch = with_vectors(training, batch)
        is_embedding = not training.table.n_encoded and bool(Examples.of(training))
        threads = Threads(getattr(model, "n_jobs", -1))
        groups = find_groups(training, batch, result) if groups is None else groups
        details = explain_rows(training, batch, result, threads) if details is None else details
        ratings = rate_columns(training.table, training.labels, batch)
        top = None if is_embedding else top_columns(training, _N_TOP, batch, groups)
        chosen, sheet = review or (Review.of(training, batch, result, groups), None)
        naming = Naming.of(chosen, _in_order(batch, chosen.rows), sheet)
    result = with_groups(result, groups)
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
        Reviewer(result, names, batch, groups, extra, ratings, is_embedding),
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
        naming=naming,
        n_grouped=np.count_nonzero(groups.labels) if groups else 0,
        caveat=CAVEAT,
        names=names,
        confused=_confused(result),
        rates=None if truth is None else evaluate(truth, result),
        class_errors=[] if truth is None else errors_by_class(truth, result).to_dict("records"),
        class_columns={} if top is None else short_lists(top, "class"),
        group_columns={} if top is None else short_lists(top, "group"),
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
    methods: Mapping[str, str],
) -> None:
    """Write a page about `rates`, by scenario and method. `methods` describes each of those."""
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
        warnings=[found for found in findings if found.severity != "note"],
        notices=[str(found) for found in findings if found.severity == "note"],
        command=command,
    )
