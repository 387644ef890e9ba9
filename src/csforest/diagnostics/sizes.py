"""Check that there are enough trees and rows, and say why sets hold several classes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from csforest.conformal.pools import (
    ENOUGH_ROWS,
    Pool,
    as_written,
    pooled_classes,
    rows_for_discoveries,
    rows_needed,
)
from csforest.diagnostics.result import Inputs, Result, count_statuses
from csforest.diagnostics.testable import FEWEST_ROWS, exceeds_chance
from csforest.errors import SmallClassWarning, listing
from csforest.findings import Finding, FindingKind, Severity
from csforest.runtime.arrays import Array, Floats, Indices, Mask
from csforest.runtime.text import counted, percent

_FEW_TREES = 50  # below this, more than one pair in a thousand has no tree in common
_MOST_NAMED = 8
_FEWEST_ROWS = 20  # in a smaller batch, counts say little
_FLOOD = 0.05  # the share of the batch that a small class must spoil
FEW_TREES = FindingKind("few_trees", "there are too few trees")
SMALL_BATCH = FindingKind("small_batch", "the batch is too small to learn from")
SMALL_CLASS = FindingKind(
    "small_class", "a small class is in too many sets", category=SmallClassWarning, counts_rows=True
)
NO_DISCOVERY = FindingKind(
    "no_discovery", "the classes are too small for an alert list", category=SmallClassWarning
)
_MOSTLY = 0.6  # of the rows that are not flagged
_MANY_CLASSES, _WELL, _VERY_WELL = 10, 0.7, 0.88
_BY_CHANCE = 0.2  # of the way from guessing to being always right
_TINY = 10  # training rows
MANY_CLASSES = FindingKind(
    "many_classes", "with so many classes most sets hold several", counts_rows=True
)
ODD_ROWS = FindingKind("odd_rows", "a few odd labelled rows make the sets large")
UNINFORMATIVE = FindingKind(
    "uninformative", "the columns say little about the classes", counts_rows=True
)


def on_sizes(inputs: Inputs) -> Iterator[Finding]:
    """Point out too few trees, or too few batch rows."""
    if (n_estimators := inputs.n_trees) is None:
        return
    if n_estimators < _FEW_TREES:
        yield FEW_TREES(
            "warning",
            f"{n_estimators} trees are too few, so the sets will be noisy.",
            f"Use at least {_FEW_TREES}, and 1,000 or more for results that matter.",
        )
    if inputs.n_batch == 1:
        yield SMALL_BATCH(
            "warning",
            "With a batch of one row the trees cannot learn what is new, so a new row is less "
            "likely to be flagged. Coverage still holds.",
            "Score more rows together.",
        )


def short_classes(result: Result, short: Indices, counts: Array) -> str:
    """Name the classes `short`, each with its count."""
    named = ", ".join(f"{str(result.classes[k])!r} has {counts[k]}" for k in short[:_MOST_NAMED])
    rest = len(short) - _MOST_NAMED
    return named + (f" and {rest} more fall short" if rest > 0 else "")


def _with_reason(result: Result, short: Indices, counts: Array) -> str:
    """Name the classes `short`. If they have more labelled rows than count, say why."""
    text, at = short_classes(result, short, counts), short[0]
    if counts[at] == result.n_training[at]:
        return text
    why = "copies of one row count once"
    if result.within:
        why = "each subgroup counts by itself"
    elif result.n_recent or result.learned is not None:
        why = "only the randomly chosen rows count"
    elif result.settings.get("calibration") != "jackknife":
        why = "this method trains on most rows and calibrates on the rest"
    return (
        f"{text} ({str(result.classes[at])!r} has {result.n_training[at]:,} rows in all, but {why})"
    )


def _pool_under(coverage: str, result: Result) -> Pool | None:
    reference = result.reference_fit
    classes = pooled_classes(coverage, reference.counts())
    return Pool.of(classes, reference.labels, np.random.default_rng(0))


def _sets_under(coverage: str, result: Result) -> Mask:
    """Estimate the sets of another promise, by ranking each row's mean score."""
    return result.reference_fit.p_values(result.fit, _pool_under(coverage, result)) >= result.alpha


def _odds_of_a_miss(coverage: str, result: Result) -> Floats:
    """For each class, the own rows that another promise would lose for each one that it keeps."""
    missed = result.reference_fit.missed(_pool_under(coverage, result), result.alpha)
    return np.asarray((missed + 1) / np.maximum(result.reference.counts() - missed, 1))


def _in_words(sets: Mask) -> str:
    return ", ".join(f"{count:,} {status}" for status, count in count_statuses(sets).items())


def _on_one_threshold(result: Result) -> Iterator[Finding]:
    if result.n_calibration[0] + 1 < 1 / as_written(result.alpha):
        yield SMALL_CLASS(
            "warning",
            f"There are only {result.n_calibration[0]} calibration rows, too few for a threshold "
            f"at alpha={result.alpha:g}, so the sets say little.",
            "Add rows, or raise alpha.",
        )


def _on_flood(result: Result, coverage: str, better: Mask) -> str | None:
    """Name the small classes that are in many sets from which a shared threshold keeps them."""
    n_rows = result.reference.counts()
    is_small = n_rows < ENOUGH_ROWS
    if result.learned is not None and result.pool:
        # Such a class shares a threshold already. `better` would only drop its own rows.
        is_small &= ~(result.learned & result.pool.classes)
    small = np.flatnonzero(is_small)
    spared = (result.sets & ~better)[:, small]
    # Some of those rows are the class's own, which the shared threshold would miss.
    own = (result.sets & better).sum(axis=0) * _odds_of_a_miss(coverage, result)
    n_spoilt = round(spared.any(axis=1).sum() - np.minimum(own[small], spared.sum(axis=0)).sum())
    if n_spoilt < max(_FLOOD * len(result), _FEWEST_ROWS):
        return None
    worst = small[spared.sum(axis=0) >= spared.sum(axis=0).max() / 4]
    return (
        "A class with few labelled rows is hard to rule out: "
        f"{_with_reason(result, worst, n_rows)}. That puts a small class into the sets of about "
        f"{counted(n_spoilt, 'row')} that hardly fit it."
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
        has = f"the classes that share a threshold have {sizes[short[0]]} between them"
        text = (
            f"At alpha={result.alpha:g} a class needs at least {needed} labelled rows to calibrate "
            f"on, but {has if is_shared else _with_reason(result, short, sizes)}. So small a class "
            "can never be ruled out: it is in every set, and no row can be flagged novel."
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
        would = (
            f"With {name} coverage it would be about {_in_words(sets)}."
            for name, sets in others.items()
        )
        text += f" This batch has {_in_words(result.sets)}. {' '.join(would)}"
    remedy = "Add rows, leave the class out of training (--min-class-size), or raise alpha."
    if options:
        flags = " or ".join(f"--coverage {name}" for name in options)
        remedy = (
            f'Pass {flags} (coverage="{options[0]}" in Python). Classes then share a threshold, '
            "and coverage holds on average over them, not for each one. "
            f"Or else {remedy.lower()}"
        )
    yield SMALL_CLASS(severity, text, remedy)


def on_no_discovery(result: Result, fdr: float) -> Iterator[Finding]:
    """Say so if an alert list is empty because no p-value can be small enough."""
    k = int(result.n_calibration.argmin())
    smallest = int(result.n_calibration[k])
    n_rows = int((result.novelty_p <= 1 / (smallest + 1)).sum()) or len(result)
    if (needed := rows_for_discoveries(n_rows, len(result), fdr)) > smallest:
        yield NO_DISCOVERY(
            "warning",
            f"No discovery at fdr={fdr:g}: class {str(result.classes[k])!r} has {smallest} "
            "calibration rows, too few to single out any row so surely. To discover the "
            f"{n_rows:,} most novel rows, every class needs at least {needed:,}.",
            "Add rows, or raise fdr.",
        )


def after_halving(
    finding: Finding, result: Result, method: str, whole: pd.Series | None
) -> Finding:
    """Put a small class down to a comparison's halvings, where it is they that made it small.

    `whole` counts the classes before the comparison split them, if it did.
    """
    needed = rows_needed(result.alpha)
    sizes = result.n_training if whole is None else whole[result.classes].to_numpy()
    halved = np.flatnonzero((result.n_calibration < needed) & (sizes >= needed))
    if finding.kind != SMALL_CLASS.name or not len(halved) or result.p_values is None:
        return finding
    k, own = halved[0], result.n_training[halved[0]]
    steps = [] if whole is None else [f"the comparison's own halving leaves {own} to train on"]
    if result.n_calibration[k] < own:
        steps.append(f"{method} calibrates on {result.n_calibration[k]}")
    enough = 4 * needed  # to be halved twice
    how = f"pass --min-class-size {enough}" if (sizes >= enough).sum() > 1 else "raise --alpha"
    return SMALL_CLASS(
        "warning",
        f"Class {str(result.classes[k])!r} has {sizes[k]} rows, but {' and '.join(steps)}. "
        f"With fewer than {needed} it is in every set, so such a method catches nothing here.",
        f"`predict` would use all {sizes[k]}. To compare, {how}.",
    )


def _tiny_classes(result: Result, is_right: Mask) -> list[Any]:
    """Return the tiny classes of a pool, if it is their rows that hold its threshold down."""
    if not (pool := result.pool):
        return []
    labels, scores = result.reference.labels, result.reference_fit.of_own_class()
    is_tiny = pool.classes & (result.n_training < _TINY)
    large = ~is_tiny[labels]
    if len(np.unique(labels[large])) > 1 and is_right[large].mean() < _WELL:
        return []  # the columns fail on the other classes too
    worst = labels[pool.rows][np.argsort(scores[pool.rows])]
    worst = worst[: int(result.alpha * len(worst)) + 1]
    return result.classes[is_tiny].tolist() if is_tiny[worst].mean() >= 0.5 else []


def on_overlap(result: Result) -> Iterator[Finding]:
    """Say why most sets hold several classes, unless a class with few calibration rows does."""
    counts, (scores, labels) = result.counts(), result.reference_fit
    if counts["multiple"] < max(_MOSTLY * (len(result) - counts["novel"]), FEWEST_ROWS):
        return
    sizes = np.bincount(labels)
    if np.count_nonzero(sizes) < 2 or any(on_small_classes(result)):
        return
    # Each class's scores are taken relative to one another, so that a large class is not favoured.
    guesses = (scores - np.median(scores, axis=0)).argmax(axis=1)
    right = float(np.mean(np.bincount(labels, guesses == labels)[sizes > 0] / sizes[sizes > 0]))
    chance = 1 / np.count_nonzero(sizes)
    several = f"{percent(counts['multiple'] / len(result))} of the rows have several classes"
    guess = f"the best guess is right for {percent(right)} of a class's labelled rows"
    if tiny := _tiny_classes(result, guesses == labels):
        exact = ", leave out --calibration exact" * (result.settings.get("calibration") == "exact")
        yield SMALL_CLASS(
            "warning",
            f"{several}, because {listing(tiny, 3)} had fewer than {_TINY} training rows each. "
            "Such a class is hard to learn, and a shared threshold must let its rows in too.",
            f"Label more rows of the smallest classes{exact}, or leave them out of training "
            "(--min-class-size).",
        )
        return
    if len(result.classes) > _MANY_CLASSES and right >= _WELL and not result.pool:
        yield MANY_CLASSES(
            "warning",
            f"{several}, though {guess}. With {counted(len(result.classes), 'class', 'classes')}, "
            "each has a small chance of being wrongly in a set, and those chances add up.",
            'Pass --coverage overall (coverage="overall" in Python).',
        )
        return
    if right >= _VERY_WELL:
        yield ODD_ROWS(
            "warning",
            f"{several}, though {guess}. A few of those rows fit their own class very badly, and "
            "the class must accept every batch row that fits it no worse.",
            "Check the labels, and label more rows; or pass --alpha 0.1.",
        )
        return
    how = "do not tell" if right - chance < _BY_CHANCE * (1 - chance) else "only partly tell"
    yield UNINFORMATIVE(
        "warning",
        f"The columns {how} the classes apart: {several}, and {guess}, against {percent(chance)} "
        "by chance. That does not harm coverage, but the sets say little.",
        "Add columns that bear on the class, merge classes that overlap, or pass --alpha 0.2.",
    )
