"""Count the errors of each true class, for the summary and the report."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import bdtrc

from csforest.data.labels import label_array, positions_in
from csforest.metrics import per_class
from csforest.prediction import Prediction

_BY_CHANCE = 0.01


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
