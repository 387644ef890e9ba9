"""Check that there are enough calibration rows, and enough groups."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.conformal.hierarchy import group_weights
from csforest.conformal.levels import as_written, rows_needed
from csforest.conformal.pools import ENOUGH_ROWS, Pool, cohorts, pooled_classes
from csforest.insight.checks.limits import exceeds_chance
from csforest.insight.findings import Finding, Severity
from csforest.insight.result import Result, count_statuses
from csforest.runtime.text import counted, percent

_MOST_NAMED = 8
_FEWEST_ROWS = 20  # in a smaller batch, counts say little
_FLOOD = 0.05  # the share of the batch that a small class must spoil
_ERRORS = 3  # standard ones


def _short_classes(result: Result, short: NDArray[np.intp], counts: NDArray[Any]) -> str:
    named = ", ".join(f"{str(result.classes[k])!r} has {counts[k]}" for k in short[:_MOST_NAMED])
    rest = len(short) - _MOST_NAMED
    return named + (f" and {rest} more fall short" if rest > 0 else "")


def _pool_under(coverage: str, result: Result) -> Pool | None:
    reference = result.reference_fit
    classes = pooled_classes(coverage, reference.counts())
    return Pool.of(classes, reference.labels, np.random.default_rng(0))


def _sets_under(coverage: str, result: Result) -> NDArray[np.bool_]:
    """Estimate the sets of another promise, by ranking each row's mean score."""
    return result.reference_fit.p_values(result.fit, _pool_under(coverage, result)) >= result.alpha


def _odds_of_a_miss(coverage: str, result: Result) -> NDArray[np.float64]:
    """For each class, the own rows that another promise would lose for each one that it keeps."""
    missed = result.reference_fit.missed(_pool_under(coverage, result), result.alpha)
    return np.asarray((missed + 1) / np.maximum(result.reference.counts() - missed, 1))


def _in_words(sets: NDArray[np.bool_]) -> str:
    return ", ".join(f"{count:,} {status}" for status, count in count_statuses(sets).items())


def _on_one_threshold(result: Result) -> Iterator[Finding]:
    if result.n_calibration[0] + 1 < 1 / as_written(result.alpha):
        yield Finding(
            "small_class",
            "warning",
            f"There are only {result.n_calibration[0]} calibration rows, too few for a threshold "
            f"at alpha={result.alpha:g}, so the sets say little.",
            "Add rows, or raise alpha.",
        )


def _on_flood(result: Result, coverage: str, better: NDArray[np.bool_]) -> str | None:
    """Name the small classes that are in many sets from which a shared threshold keeps them."""
    n_rows = result.reference.counts()
    small = np.flatnonzero(n_rows < ENOUGH_ROWS)
    spared = (result.sets & ~better)[:, small]
    # Some of those rows are the class's own, which the shared threshold would miss.
    own = (result.sets & better).sum(axis=0) * _odds_of_a_miss(coverage, result)
    n_spoilt = round(spared.any(axis=1).sum() - np.minimum(own[small], spared.sum(axis=0)).sum())
    if n_spoilt < max(_FLOOD * len(result), _FEWEST_ROWS):
        return None
    worst = small[spared.sum(axis=0) >= spared.sum(axis=0).max() / 4]
    return (
        f"Few calibration rows make a loose threshold: {_short_classes(result, worst, n_rows)}. "
        f"That puts a small class into the sets of about {counted(n_spoilt, 'row')} that hardly "
        "fit it."
    )


def on_small_classes(result: Result) -> Iterator[Finding]:
    """Name the classes that can never be ruled out, or that few rows let into many sets."""
    if result.p_values is None:
        yield from _on_one_threshold(result)
        return
    sizes, needed, n_rows = (
        result.n_calibration,
        rows_needed(result.alpha),
        result.reference.counts(),
    )
    short, pool = np.flatnonzero(sizes < needed), result.pool
    if not len(short) and (n_rows >= ENOUGH_ROWS).all():
        return
    options = [] if pool and pool.classes.all() else ["overall"] if pool else ["pooled", "overall"]
    options *= len(sizes) > 1 and int(n_rows.sum()) >= needed
    others = {name: _sets_under(name, result) for name in options if len(result) >= _FEWEST_ROWS}
    text = _on_flood(result, options[0], others[options[0]]) if others else None
    severity: Severity = "warning"
    if len(short):
        is_shared = pool and pool.classes[short].all()
        has = f"the shared set has {sizes[short[0]]}"
        text = (
            f"A class needs at least {needed} calibration rows at alpha={result.alpha:g}, but "
            f"{has if is_shared else _short_classes(result, short, sizes)}. So small a class is in "
            "every set, and no row can be flagged novel."
        )
        # The small classes' own rows fit no other class either.
        usual = result.n_training[short].sum() / result.n_training.sum()
        if len(result) and exceeds_chance(result, result.is_unmatched.mean() - usual):
            severity = "unreliable"
            text += (
                f" Yet {counted(int(result.is_unmatched.sum()), 'row')} fit no class that could be "
                "tested. They get the small class, whatever they are."
            )
    if text is None:
        return
    if others:
        would = (f"{name} coverage, about {_in_words(sets)}" for name, sets in others.items())
        text += f" This batch has {_in_words(result.sets)}; with {'; with '.join(would)}."
    remedy = "Add rows, leave the class out of training (--min-class-size), or raise alpha."
    if options:
        flags = " or ".join(f"--coverage {name}" for name in options)
        remedy = (
            f'Pass {flags} (coverage="{options[0]}" in Python), for a promise that is an average '
            f"over classes. Or else {remedy.lower()}"
        )
    yield Finding("small_class", severity, text, remedy)


def on_few_groups(result: Result) -> Iterator[Finding]:
    """Name the classes with too few groups for the proof."""
    n_groups = result.n_groups
    if not len(few := np.flatnonzero(n_groups < result.n_calibration)):
        return
    lone = " A class of one group shows nothing of how groups differ, and may be missed far more."
    yield Finding(
        "few_groups",
        "warning",
        f"Coverage is approximate, not proved: at alpha={result.alpha:g} the proof needs "
        f"{rows_needed(result.alpha)} calibration groups of a class, but "
        f"{_short_classes(result, few, n_groups)}. More than {100 * result.alpha:g}% of their rows "
        f"from a new group may be missed.{lone * bool((n_groups[few] == 1).any())}",
        "Label rows from more groups.",
    )


def on_unequal_groups(result: Result) -> Iterator[Finding]:
    """Warn if the large groups fit worst. Each has one vote, so more rows than alpha are missed."""
    if (groups := result.reference_groups) is None or not len(groups):
        return
    labels, pool = result.reference.labels, result.pool
    rows = pd.DataFrame({"score": result.reference_fit.of_own_class(), "group": groups})
    rows["set"] = cohorts(labels, pool.classes) if pool else labels
    rows["vote"] = rows.groupby("set")["group"].transform(group_weights)
    votes = rows.sort_values("score").groupby("set")["vote"]
    rows["missed"] = votes.cumsum() <= result.alpha * votes.transform("sum")
    by_group = rows.groupby("group")["missed"].agg(["mean", "size"])
    of_rows, of_groups = rows["missed"].mean(), by_group["mean"].mean()
    uneven = by_group["size"] / len(rows) - 1 / len(by_group)
    error = by_group["mean"].std(ddof=0) * np.sqrt(np.square(uneven).sum())
    if of_rows > 2 * result.alpha and of_rows - of_groups > _ERRORS * error:
        yield Finding(
            "unequal_groups",
            "warning",
            "The promise is an average over groups, and the large groups fit their classes worst. "
            f"Of all the calibration rows, {percent(of_rows)} would be missed.",
            "If every row matters alike, lower alpha; or calibrate on random rows of the batch, "
            "without groups (csforest sample).",
        )
