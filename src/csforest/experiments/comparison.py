"""Compare the methods on a user's own labelled rows."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.conformal.split import hold_out
from csforest.errors import InputError
from csforest.experiments.protocols import Dataset, Task
from csforest.experiments.tables import summarised
from csforest.features.labels import distinct_labels
from csforest.methods.csforest import CSForest
from csforest.metrics import HEADINGS, Rates, evaluate
from csforest.runtime.progress import stage
from csforest.runtime.text import counted

Scenario = Callable[[int], Task]  # from a seed to the rows of one repeat
Comparison = dict[tuple[str, str], list[Rates]]  # by scenario and method


def _half_of_the_groups(
    labels: NDArray[np.intp], groups: pd.Series, rng: np.random.Generator
) -> NDArray[np.bool_]:
    """Mark the rows of half of the groups of each class, and of half of those that mix classes."""
    positions, names = pd.factorize(groups)
    classes = pd.Series(labels).groupby(positions).agg(["min", "max"])
    kinds = np.where(classes["min"] == classes["max"], classes["min"] + 1, 0)
    chosen = hold_out(kinds, 0.5, rng)
    if not chosen.any():
        raise InputError(
            f"{groups.name!r} has {counted(len(names), 'group')}, and no class has one to spare "
            "for testing. Add groups, or give a test file."
        )
    return np.asarray(chosen[positions])


def _task(
    data: Dataset, test: Dataset | None, known: Sequence[Any], group: str | None, seed: int
) -> Task:
    in_train = pd.Series(data.y).isin(known).to_numpy()
    if test is None:
        labels, rng = distinct_labels(data.y)[1], np.random.default_rng(seed)
        if group is None:
            in_batch = hold_out(labels, 0.5, rng)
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
) -> dict[str, Scenario]:
    """Return one scenario for each list of `classes` in `hidden`, to keep out of training.

    Without `test` rows, each repeat splits each class of `data` in halves at random, keeping
    together the rows that agree in the column `group`.
    """
    found: dict[str, Scenario] = {}
    for unseen in hidden:
        if not (known := [label for label in classes if label not in unseen]):
            raise InputError("That holds out every class. Leave at least one to train on.")
        found[", ".join(map(str, unseen))] = partial(_task, data, test, known, group)
    return found


def _run(model: Any, task: Task, alpha: float, group: str | None) -> Rates:
    """Give CSForest the groups. No method gets them as a feature."""
    train, batch = task
    own, new = (group if group and group in part.X else None for part in task)
    if isinstance(model, CSForest):
        result = model.fit(*train, groups=own).predict_batch(batch.X, alpha, new)
    else:
        X = train.X.drop(columns=own) if own else train.X
        result = model.fit(X, train.y).predict_batch(batch.X, alpha)
    return evaluate(batch.y, result)


def compare(
    scenarios: Mapping[str, Scenario],
    methods: Mapping[str, Any],
    seeds: range,
    alpha: float,
    group: str | None = None,
) -> Comparison:
    """Run each estimator in `methods` on each scenario, once for each seed."""
    rates: Comparison = {(name, method): [] for name in scenarios for method in methods}
    with stage("Comparing", len(rates) * len(seeds)) as advance:
        for name, scenario in scenarios.items():
            for seed in seeds:
                task = scenario(seed)
                for method, model in methods.items():
                    model.set_params(random_state=seed)
                    rates[name, method].append(_run(model, task, alpha, group))
                    advance()
    return rates


def comparison_table(rates: Comparison) -> pd.DataFrame:
    """Return the means and spreads as text, one row for each scenario and method."""
    rows = [
        {"held out": name, "method": method} | summarised(repeats, list(HEADINGS))
        for (name, method), repeats in rates.items()
    ]
    table = pd.DataFrame(rows)
    return table if any(name for name, _ in rates) else table.drop(columns="held out")
