"""Compare the methods on a user's own labelled rows."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from csforest.analysis.batch import Analysis
from csforest.class_errors import MISSED
from csforest.conformal.split import hold_out
from csforest.data.labels import distinct_labels
from csforest.data.training import Training
from csforest.diagnostics.losses import RELABEL
from csforest.diagnostics.sizes import after_halving
from csforest.errors import InputError
from csforest.estimators.csforest import CSForest
from csforest.experiments.deciding import PLAIN, Decided, decided_by, decided_plainly
from csforest.experiments.protocols import Dataset, Task
from csforest.experiments.runs import summarised
from csforest.findings import Finding, worst_first
from csforest.metrics import HEADINGS, Rates, evaluate
from csforest.prediction import Prediction
from csforest.runtime.arrays import Indices, Mask
from csforest.runtime.progress import stage
from csforest.runtime.text import counted, percent

Scenario = Callable[[int], Task]  # from a seed to the rows of one repeat
Prepare = Callable[[Training], tuple[Training, dict[str, Any]]]
Comparison = dict[tuple[str, str], list[Rates]]  # by scenario and method
_FROM_HOLDING_OUT = ("drift", "warning"), ("unexplained", "warning")


def _half_of_the_groups(labels: Indices, groups: pd.Series, rng: np.random.Generator) -> Mask:
    """Mark the rows of half of the groups of each class, and of half of those that mix classes."""
    positions, names = pd.factorize(groups)
    classes = pd.Series(labels).groupby(positions).agg(["min", "max"])
    kinds = np.where(classes["min"] == classes["max"], classes["min"] + 1, 0)
    chosen = hold_out(kinds, 0.5, rng)
    if not chosen.any():
        raise InputError(
            f"{groups.name!r} has {counted(len(names), 'subject')}, and no class has one to spare "
            "for testing. Add subjects, or give a test file."
        )
    return np.asarray(chosen[positions])


def _task(
    data: Dataset,
    test: Dataset | None,
    known: Sequence[Any],
    group: str | None,
    tested: Sequence[Mask],
    seed: int,
) -> Task:
    in_train = pd.Series(data.y).isin(known).to_numpy()
    if test is None:
        labels, rng = distinct_labels(data.y)[1], np.random.default_rng(seed)
        if tested:
            in_batch = tested[seed % len(tested)]
            if not (in_train & ~in_batch).any():
                raise InputError("That split leaves no row to train on. Hold out another class.")
        elif group is None:
            is_alone = np.bincount(labels)[labels] == 1
            in_batch = hold_out(labels, 0.5, rng) | (is_alone & ~in_train)
        else:
            in_batch = _half_of_the_groups(labels, data.X[group], rng)
        test, in_train = data.take(np.flatnonzero(in_batch)), in_train & ~in_batch
    return Task(data.take(np.flatnonzero(in_train)), test)


def scenarios(
    data: Dataset,
    test: Dataset | None,
    classes: Sequence[Any],
    hidden: Sequence[Sequence[Any]],
    group: str | None = None,
    tested: Sequence[Mask] = (),
) -> dict[str, Scenario]:
    """Return one scenario for each list of `classes` in `hidden`, to keep out of training.

    Without `test` rows, each repeat splits each class of `data` in halves at random, keeping
    together the rows that agree in the column `group`. Or the repeats take turns with `tested`.
    """
    found: dict[str, Scenario] = {}
    for unseen in hidden:
        if not (known := [label for label in classes if label not in unseen]):
            raise InputError("That holds out every class. Leave at least one to train on.")
        found[", ".join(map(str, unseen))] = partial(_task, data, test, known, group, tested)
    return found


def _run(
    model: Any, task: Task, alpha: float, group: str | None, prepare: Prepare | None
) -> Prediction:
    """Give CSForest the groups. No method gets them as a feature."""
    train, batch = task
    own, new = (group if group and group in part.X else None for part in task)
    if isinstance(model, CSForest):
        model.fit(*train, groups=own)
        if prepare:
            training, changes = prepare(model._training)
            model = copy(model).set_params(**changes)
            model._keep(training)
        result = model.predict_batch(batch.X, alpha, new)
    else:
        X = train.X.drop(columns=own) if own and isinstance(train.X, pd.DataFrame) else train.X
        result = model.fit(X, train.y).predict_batch(batch.X, alpha)
    return result  # type: ignore[no-any-return]


def _plain(result: Prediction, max_error: float, y_true: Any) -> Decided:
    analysis = result._analysis
    assert isinstance(analysis, Analysis)
    return decided_plainly(analysis.training, analysis.batch, max_error, y_true, analysis.n_jobs)


def _attributed(by_method: Mapping[str, Finding]) -> Finding:
    """Say which method a finding's figures are from, and which others have one of its kind."""
    (method, finding), *others = by_method.items()
    also = f" (and likewise {', '.join(name for name, _ in others)})" if others else ""
    return finding._replace(text=f"{method}{also}: {finding.text}")


class Outcome(NamedTuple):
    """What a comparison found."""

    rates: Comparison
    decided: dict[tuple[str, str], list[Decided]]  # the same, and for a plain classifier too
    findings: list[Finding]  # the first of each kind, the worst first


def compare(
    scenarios: Mapping[str, Scenario],
    methods: Mapping[str, Any],
    seeds: range,
    alpha: float,
    max_error: float,
    group: str | None = None,
    halved: Dataset | None = None,
    prepare: Prepare | None = None,
) -> Outcome:
    """Run each estimator in `methods` on each scenario, once for each seed.

    `halved` is the data that the scenarios split at random, if they do. `prepare` adds rows to
    CSForest's, and gives settings. The plain classifier gets the rows of the first method.
    """
    decided: dict[tuple[str, str], list[Decided]] = defaultdict(list)
    found: dict[tuple[str, str], dict[str, Finding]] = {}
    sizes = None if halved is None else pd.Series(halved.y).value_counts()
    rates: Comparison = {(name, method): [] for name in scenarios for method in methods}
    with stage("Comparing", len(rates) * len(seeds)) as advance:
        for name, scenario in scenarios.items():
            for seed in seeds:
                task = scenario(seed)
                for method, model in methods.items():
                    model.set_params(random_state=seed)
                    result = _run(model, task, alpha, group, prepare)
                    rates[name, method].append(evaluate(task[1].y, result))
                    decided[name, method].append(decided_by(result, max_error, task[1].y))
                    if method == next(iter(methods)):
                        decided[name, PLAIN].append(_plain(result, max_error, task[1].y))
                    for finding in result.all_findings():
                        finding = after_halving(finding, result, method, sizes)
                        # A class that is held out lies beside others, and that is no drift.
                        if halved is None or finding[:2] not in _FROM_HOLDING_OUT:
                            found.setdefault(finding[:2], {}).setdefault(method, finding)
                    advance()
    return Outcome(rates, dict(decided), worst_first(map(_attributed, found.values())))


def on_misses(rates: Comparison, alpha: float) -> list[Finding]:
    """Say so if CSForest missed more than even its proof allows."""
    own = [
        rate.type_i for (_, method), runs in rates.items() if method == "CSForest" for rate in runs
    ]
    if not (missed := pd.Series(own, dtype=float).mean()) > 2 * alpha:
        return []
    text = (
        f"CSForest missed {percent(missed)} of the known rows, where it aims at {percent(alpha)}. "
        "The tested rows differ from the training rows, and a later batch may too."
    )
    return [MISSED("warning", text, RELABEL)]


def comparison_table(rates: Comparison) -> pd.DataFrame:
    """Return the means and spreads as text, one row for each scenario and method."""
    rows = [
        {"held out": name, "method": method} | summarised(repeats, list(HEADINGS))
        for (name, method), repeats in rates.items()
    ]
    table = pd.DataFrame(rows)
    return table if any(name for name, _ in rates) else table.drop(columns="held out")


def decisions_table(decided: Mapping[tuple[str, str], Sequence[Decided]]) -> pd.DataFrame:
    """Return the mean share accepted and its mean error as text, the plain classifier's last."""
    scenarios = list(dict.fromkeys(name for name, _ in decided))
    order = sorted(decided, key=lambda key: (scenarios.index(key[0]), key[1] == PLAIN))
    rows = [(*key, *map(percent, np.mean(decided[key], axis=0))) for key in order]
    table = pd.DataFrame(rows, columns=["held out", "method", "accepted", "wrong among those"])
    return table if any(scenarios) else table.drop(columns="held out")
