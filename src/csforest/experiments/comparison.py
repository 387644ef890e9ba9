"""Compare the methods on a user's own labelled rows."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from csforest.conformal.split import hold_out
from csforest.errors import InputError
from csforest.experiments.protocols import Dataset, Task
from csforest.experiments.tables import summarised
from csforest.features.labels import distinct_labels
from csforest.metrics import HEADINGS, Rates, evaluate
from csforest.runtime.progress import stage

Scenario = Callable[[int], Task]  # from a seed to the rows of one repeat
Comparison = dict[tuple[str, str], list[Rates]]  # by scenario and method


def _task(data: Dataset, test: Dataset | None, known: Sequence[Any], seed: int) -> Task:
    in_train = pd.Series(data.y).isin(known).to_numpy()
    if test is None:
        in_batch = hold_out(distinct_labels(data.y)[1], 0.5, np.random.default_rng(seed))
        test, in_train = data.take(np.flatnonzero(in_batch)), in_train & ~in_batch
    return Task(data.take(np.flatnonzero(in_train)), test)


def scenarios(
    data: Dataset, test: Dataset | None, classes: Sequence[Any], groups: Sequence[Sequence[Any]]
) -> dict[str, Scenario]:
    """Return one scenario for each group of `classes` to keep out of training.

    Without `test` rows, each repeat splits each class of `data` in halves at random.
    """
    found: dict[str, Scenario] = {}
    for group in groups:
        if not (known := [label for label in classes if label not in group]):
            raise InputError("That holds out every class. Leave at least one to train on.")
        found[", ".join(map(str, group))] = partial(_task, data, test, known)
    return found


def compare(
    scenarios: Mapping[str, Scenario], methods: Mapping[str, Any], seeds: range, alpha: float
) -> Comparison:
    """Run each estimator in `methods` on each scenario, once for each seed."""
    rates: Comparison = {(name, method): [] for name in scenarios for method in methods}
    with stage("Comparing", len(rates) * len(seeds)) as advance:
        for name, scenario in scenarios.items():
            for seed in seeds:
                train, batch = scenario(seed)
                for method, model in methods.items():
                    model.set_params(random_state=seed).fit(*train)
                    rates[name, method].append(
                        evaluate(batch.y, model.predict_batch(batch.X, alpha))
                    )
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
