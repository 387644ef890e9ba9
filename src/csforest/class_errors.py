"""Count the errors of each true class, for the summary and the report."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import bdtrc

from csforest.data.labels import label_array, positions_in
from csforest.diagnostics.losses import RELABEL
from csforest.findings import Finding, FindingKind, listening
from csforest.metrics import per_class, per_subgroup
from csforest.prediction import Prediction
from csforest.runtime.text import percent

_BY_CHANCE = 0.01
MISSED = FindingKind(
    "missed",
    "the true labels show that far too many known rows are missed",
    voids_proof=True,
    refutes_promise=True,
)


def count_errors(y_true: ArrayLike, result: Prediction) -> pd.DataFrame:
    """Count the `rows` of each true class, the `missed` ones, and those with a `wrong` class.

    The counts of several results may be added up.
    """
    rates = per_class(y_true, result)
    counts = {"rows": 1, "missed": rates["type_i"].fillna(0), "wrong": rates["type_ii"]}
    table = pd.DataFrame({name: share * rates["rows"] for name, share in counts.items()})
    return table.round().astype(int)


def judged_errors(counts: pd.DataFrame, result: Prediction) -> pd.DataFrame:
    """Mark the known classes that are missed far more often than alpha, and put the worst first."""
    known = positions_in(result.classes, label_array(counts.index)) >= 0
    missed, rows, limit = counts["missed"], counts["rows"], min(2 * result.alpha, 1)
    is_far = known & (missed > 0) & (bdtrc(missed - 1, rows, limit) < _BY_CHANCE)
    table = counts.assign(known=known, beyond_chance=is_far)
    order = np.lexsort((-counts["wrong"] / rows, -missed / rows, ~is_far, ~known))
    return table.iloc[order].rename_axis("class").reset_index()


def errors_by_class(y_true: ArrayLike, result: Prediction) -> pd.DataFrame:
    """Count the errors of one result, and judge them."""
    return judged_errors(count_errors(y_true, result), result)


def errors_by_subgroup(y_true: ArrayLike, result: Prediction) -> pd.DataFrame | None:
    """Count the `rows` and the `missed` ones of each known class in each subgroup, worst first."""
    if result.subgroups is None:
        return None
    with listening(lambda _: None):  # `errors_by_class` speaks of the labels
        rates = per_subgroup(y_true, result)
    rates = rates[rates["known"]].sort_values("type_i", ascending=False, kind="stable")
    missed = (rates["type_i"] * rates["rows"]).round().astype(int)
    return pd.DataFrame({"rows": rates["rows"], "missed": missed}).reset_index()


def on_misses(errors: pd.DataFrame, alpha: float) -> list[Finding]:
    """Say so if all known rows together are missed more often than even the proof allows."""
    missed, rows = errors.loc[errors["known"], ["missed", "rows"]].sum()
    if not missed or bdtrc(missed - 1, rows, min(2 * alpha, 1)) >= _BY_CHANCE:
        return []
    text = (
        f"By the batch's own labels, {percent(missed / rows)} of its known rows were missed, where "
        f"the aim is {percent(alpha)}. It differs from the training rows, within the classes or in "
        "their mix."
    )
    return [MISSED("warning", text, RELABEL)]
