"""Calibration rows that come in groups (Lee, Barber and Willett, arXiv 2306.06342).

What is exchangeable is then the group, so each group has one vote, shared among its rows:

    p = (1 + G F) / (1 + G)

for G groups, where F is the share of a group's rows that the batch row beats, averaged over groups.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.conformal.levels import rows_needed


def group_weights(groups: NDArray[Any]) -> NDArray[np.float64]:
    """Return each row's share of its group's vote."""
    positions = pd.factorize(groups)[0]
    return np.asarray(1 / np.bincount(positions)[positions])


def count_groups(labels: NDArray[np.intp], groups: NDArray[Any], n_classes: int) -> NDArray[Any]:
    """Return the number of groups that hold each class."""
    first = ~pd.DataFrame({"label": labels, "group": groups}).duplicated().to_numpy()
    return np.bincount(labels[first], minlength=n_classes)


def effective_size(groups: NDArray[Any]) -> float:
    """Return how many independent rows these are worth, if the rows of a group are all alike."""
    sizes = np.bincount(pd.factorize(groups)[0]).astype(np.float64)
    return float(sizes.sum() ** 2 / max(np.square(sizes).sum(), 1))


def votes_at(alpha: float, n_groups: NDArray[Any], n_rows: NDArray[Any]) -> NDArray[Any]:
    """Return the G to use for each class.

    With too few groups no p-value could fall below `alpha`, so twice the number needed stands in.
    Half of `alpha` then goes to the tail of the groups at hand, and half is kept for a group that
    is unlike them all, where the proof would keep 1 / (1 + G).
    """
    needed = rows_needed(alpha)
    return np.where(n_groups >= needed, n_groups, np.minimum(n_rows, 2 * needed))


def recounted(p_values: NDArray[Any], old: NDArray[Any], new: NDArray[Any]) -> NDArray[np.float64]:
    """Return the p-values for the same F, with G changed from `old` to `new` in each column."""
    beaten = ((p_values * (1 + old) - 1) / np.maximum(old, 1)).round(12).clip(0, 1)
    return np.where(old == new, p_values, (1 + new * beaten) / (1 + new))


class WeightedRanks(NamedTuple):
    """The held-out scores of one class, each with its share of a vote."""

    ascending: NDArray[np.float64]
    votes: NDArray[np.float64]  # (n_rows + 1,): the votes of the lowest 0, 1, 2, ... scores

    @classmethod
    def of(cls, scores: NDArray[np.float64], weights: NDArray[np.float64]) -> "WeightedRanks":
        """Sort the scores."""
        order = np.argsort(scores, kind="stable")
        return cls(scores[order], np.cumsum([0, *weights[order]]).round(9))

    def p_values(self, scores: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return (1 + the votes at or below each score) / (1 + all votes)."""
        below = self.votes[self.ascending.searchsorted(scores, side="right")]
        return np.asarray((1 + below) / (1 + self.votes[-1]))
