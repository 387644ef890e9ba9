"""Decide for each class which batches' random rows calibrate: all since it last drifted.

A random row got its p-value before anyone saw its label. Unless its class has drifted, that p-value
is uniform. So drift shows in what was delivered, and no forest is needed to find it. The test looks
back over ever more batches, as in the adaptive window of Han, Huang and Wang (arXiv 2406.06516).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaincc

from csforest.workspace.actions import Renames
from csforest.workspace.state import Period

GIVEN = -1  # the place of the first training rows, before all batches
_LEVEL, _LEVEL_IF_SUSPECT = 0.001, 0.1  # the second if the batch itself gave a sign of drift
_LONGEST = 8  # batches that are tested together
_ALL = ""  # stands for all classes; no label is spelt so


def _p_values(period: Period, renames: Renames) -> pd.DataFrame:
    """Return the `label`, and -log of the p-value, of each random row whose class had a promise."""
    scoring, sample = period.delivered, period.labels.sample
    summary = scoring.summary["classes"]
    classes = pd.DataFrame(summary).assign(
        name=[renames.latest(own["name"], scoring.revision) for own in summary]
    )
    labels = period.labels.table["label"].loc[sample].to_numpy()
    p_values = scoring.table.filter(regex="^p_").to_numpy()[sample]
    lines = []
    for name, own in classes[classes["n_rows"] > 0].groupby("name"):  # a merged class has several
        n_rows = own["n_calibration"].min()
        # Half a step down, the p-values of n calibration rows are as near uniform as can be.
        values = p_values[labels == name][:, own.index].max(axis=1) - 0.5 / (n_rows + 1)
        about = name, n_rows, own["is_pooled"].any(), own["is_suspect"].any()
        lines += [(*about, -np.log(max(value, 0.5 / (n_rows + 1)))) for value in values]
    return pd.DataFrame(lines, columns=["label", "n_rows", "is_pooled", "is_suspect", "surprise"])


def _are_low(rows: pd.DataFrame, is_suspect: bool) -> bool:
    """Test by Fisher's method. The calibration rows are a sample too, which adds to the noise."""
    if rows.empty:
        return False
    pooled = rows["n_rows"][rows["is_pooled"].astype(bool)]
    alone = rows[~rows["is_pooled"].astype(bool)].groupby("label")["n_rows"].max()
    n_rows = 1 / (1 / len(rows) + 1 / max(alone.sum() + (pooled.max() if len(pooled) else 0), 1))
    chance = gammaincc(n_rows, n_rows * rows["surprise"].mean())
    return bool(chance < (_LEVEL_IF_SUSPECT if is_suspect else _LEVEL))


class Windows(NamedTuple):
    """The places of the batches in which each class drifted, and in which all did."""

    drifts: dict[str, list[int]]

    @classmethod
    def of(cls, periods: Sequence[Period], renames: Renames) -> "Windows":
        """Go through the batches in order. After a drift, the test starts afresh."""
        drifts: dict[str, list[int]] = {}
        seen: list[pd.DataFrame] = []
        for place, period in enumerate(periods):
            if not len(period.labels.sample):
                continue
            seen = [*seen[1 - _LONGEST :], _p_values(period, renames).assign(place=place)]
            rows = pd.concat([own for own in seen if len(own)] or seen)
            found = _drifted(rows, place, not period.delivered.summary["reliable"])
            for name, start in found.items():
                drifts.setdefault(name, []).append(start)
            is_spent = _ALL in found
            seen = [] if is_spent else [own[~own["label"].isin(found)] for own in seen]
        return cls(drifts)

    def span(self, name: str, place: int) -> tuple[int, float]:
        """Return the first place whose rows of a class are like those at `place`, and the end."""
        drifts = [*self.drifts.get(name, ()), *self.drifts.get(_ALL, ())]
        start = max((own for own in drifts if own <= place), default=GIVEN)
        return start, min((own for own in drifts if own > place), default=np.inf)


def _start(rows: pd.DataFrame, place: int, is_suspect: bool) -> int | None:
    """Return the latest place from which on the p-values are too low."""
    for start in np.unique(rows["place"])[::-1].tolist():
        if _are_low(rows[rows["place"] >= start], is_suspect and start == place):
            return int(start)
    return None


def _drifted(rows: pd.DataFrame, place: int, is_unreliable: bool) -> dict[str, int]:
    """Test each class with a threshold of its own, and then the others together."""
    found: dict[str, int] = {}
    has_own = ~rows["is_pooled"].astype(bool)
    for name, own in rows[has_own].groupby("label"):
        is_latest = own["place"] == place
        # Most classes are nowhere near the limit, and need no closer look.
        if is_latest.any() and own["surprise"][is_latest].mean() > 1:
            start = _start(own, place, own["is_suspect"][is_latest].any())
            found |= {} if start is None else {str(name): start}
    # One class's drift is no reason to doubt the rest, but that of most classes is.
    is_general = is_unreliable or len(found) > max(rows["label"].nunique() / 2, 1)
    rest = rows if is_general else rows[~rows["label"].isin(found)]
    if (start := _start(rest, place, is_general)) is not None:
        found[_ALL] = start
    return found
