"""Decide for each class which batches' random rows calibrate: all since it last drifted.

A random row got its p-value before anyone saw its label. Unless its class has drifted, that p-value
is uniform. So drift shows in what was delivered, and no forest is needed to find it. The test looks
back over ever more batches, as in the adaptive window of Han, Huang and Wang (arXiv 2406.06516).
"""

from collections.abc import Container, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincc

from csforest.runtime.arrays import Array
from csforest.workspace.actions import Renames
from csforest.workspace.state import Period

GIVEN = -1  # the place of the first training rows, before all batches
_LEVEL, _LEVEL_IF_SUSPECT = 0.001, 0.1  # the second if the batch itself gave a sign of drift
_LONGEST = 8  # batches that are tested together
_ALL = ""  # stands for all classes; no label is spelt so
# What is known of one random row. `n_rows` calibrated its class, and `surprise` is -log(p).
_ROW = np.dtype(
    [
        ("label", object),
        ("place", int),
        ("n_rows", int),
        ("is_pooled", bool),
        ("is_suspect", bool),
        ("surprise", float),
    ]
)


def _random_rows(period: Period, place: int, renames: Renames) -> Array:
    """Return a batch's random rows whose class had a promise when it was delivered."""
    scoring, sample = period.delivered, period.labels.sample
    classes: dict[str, dict[int, Any]] = {}  # a merged class has several columns
    for at, own in enumerate(scoring.summary["classes"]):
        if own["n_rows"]:
            classes.setdefault(renames.latest(own["name"], scoring.revision), {})[at] = own
    labels = period.labels.table["label"].loc[sample].to_numpy()
    p_values = scoring.table.filter(regex="^p_").to_numpy()[sample]
    lines = []
    for name, parts in classes.items():
        n_rows = min(own["n_calibration"] for own in parts.values())
        marks = [any(own[mark] for own in parts.values()) for mark in ("is_pooled", "is_suspect")]
        # Half a step down, the p-values of n calibration rows are as near uniform as can be.
        half = 0.5 / (n_rows + 1)
        values = np.maximum(p_values[labels == name][:, list(parts)].max(axis=1) - half, half)
        lines += [(name, place, n_rows, *marks, surprise) for surprise in -np.log(values)]
    return np.array(lines, _ROW)


def _are_low(rows: Array, is_suspect: bool) -> bool:
    """Test by Fisher's method. The calibration rows are a sample too, which adds to the noise."""
    sizes: dict[str, int] = {}
    for name, n_rows, is_pooled in rows[["label", "n_rows", "is_pooled"]].tolist():
        key = _ALL if is_pooled else name
        sizes[key] = max(sizes.get(key, 0), n_rows)
    worth = 1 / (1 / len(rows) + 1 / max(sum(sizes.values()), 1))
    chance = gammaincc(worth, worth * rows["surprise"].mean())
    return bool(chance < (_LEVEL_IF_SUSPECT if is_suspect else _LEVEL))


def _without(rows: Array, names: Container[str]) -> Array:
    return np.asarray(rows[np.array([name not in names for name in rows["label"]], bool)])


class Windows(NamedTuple):
    """The places of the batches in which each class drifted, and in which all did."""

    drifts: dict[str, list[int]]

    @classmethod
    def of(cls, periods: Sequence[Period], renames: Renames) -> "Windows":
        """Go through the batches in order. After a drift, the test starts afresh."""
        drifts: dict[str, list[int]] = {}
        seen: list[Array] = []
        for place, period in enumerate(periods):
            if not len(period.labels.sample):
                continue
            seen = [*seen[1 - _LONGEST :], _random_rows(period, place, renames)]
            found = _drifted(np.concatenate(seen), place, not period.delivered.summary["reliable"])
            for name, start in found.items():
                drifts.setdefault(name, []).append(start)
            is_spent = _ALL in found
            seen = [] if is_spent else [_without(own, found) for own in seen]
        return cls(drifts)

    def span(self, name: str, place: int) -> tuple[int, float]:
        """Return the first place whose rows of a class are like those at `place`, and the end."""
        drifts = [*self.drifts.get(name, ()), *self.drifts.get(_ALL, ())]
        start = max((own for own in drifts if own <= place), default=GIVEN)
        return start, min((own for own in drifts if own > place), default=np.inf)


def _start(rows: Array, place: int, is_suspect: bool) -> int | None:
    """Return the latest place from which on the p-values are too low."""
    for start in np.unique(rows["place"])[::-1].tolist():
        if _are_low(rows[rows["place"] >= start], is_suspect and start == place):
            return int(start)
    return None


def _drifted(rows: Array, place: int, is_unreliable: bool) -> dict[str, int]:
    """Test each class with a threshold of its own, and then the others together."""
    found: dict[str, int] = {}
    alone = rows[~rows["is_pooled"]]
    for name in dict.fromkeys(alone["label"][alone["place"] == place]):
        own = alone[alone["label"] == name]
        latest = own[own["place"] == place]
        # Most classes are nowhere near the limit, and need no closer look.
        if latest["surprise"].mean() > 1:
            start = _start(own, place, latest["is_suspect"].any())
            found |= {} if start is None else {name: start}
    # One class's drift is no reason to doubt the rest, but that of most classes is.
    is_general = is_unreliable or len(found) > max(len(set(rows["label"])) / 2, 1)
    rest = rows if is_general else _without(rows, found)
    if (start := _start(rest, place, is_general)) is not None:
        found[_ALL] = start
    return found
