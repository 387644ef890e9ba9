"""Check whether the sets say anything."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from csforest.errors import listing
from csforest.insight.checks.moves import FEWEST_ROWS
from csforest.insight.findings import Finding
from csforest.insight.result import Result
from csforest.runtime.text import counted, percent

_MOSTLY = 0.6  # of the rows that are not flagged
_MANY_CLASSES, _WELL, _VERY_WELL = 10, 0.7, 0.88
_BY_CHANCE = 0.2  # of the way from guessing to being always right
_TINY = 10  # training rows


def _tiny_classes(result: Result, is_right: NDArray[np.bool_]) -> list[Any]:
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
    """Say why most sets hold several classes."""
    counts, (scores, labels) = result.counts(), result.reference_fit
    if counts["multiple"] < max(_MOSTLY * (len(result) - counts["novel"]), FEWEST_ROWS):
        return
    sizes = np.bincount(labels)
    if np.count_nonzero(sizes) < 2:
        return
    # Each class's scores are taken relative to one another, so that a large class is not favoured.
    guesses = (scores - scores.mean(axis=0)).argmax(axis=1)
    right = float(np.mean(np.bincount(labels, guesses == labels)[sizes > 0] / sizes[sizes > 0]))
    chance = 1 / np.count_nonzero(sizes)
    several = f"{percent(counts['multiple'] / len(result))} of the rows have several classes"
    guess = f"the best guess is right for {percent(right)} of a class's calibration rows"
    if tiny := _tiny_classes(result, guesses == labels):
        exact = ", leave out --calibration exact" * (result.settings.get("calibration") == "exact")
        yield Finding(
            "small_class",
            "warning",
            f"{several}, because {listing(tiny, 3)} had fewer than {_TINY} training rows each. "
            "Such a class is hard to learn, and a shared threshold must let its rows in too.",
            f"Label more rows of the smallest classes{exact}, or leave them out of training "
            "(--min-class-size).",
        )
        return
    if len(result.classes) > _MANY_CLASSES and right >= _WELL and not result.pool:
        yield Finding(
            "many_classes",
            "warning",
            f"{several}, though {guess}. With {counted(len(result.classes), 'class', 'classes')}, "
            "the chances of a wrong one add up.",
            'Pass --coverage overall (coverage="overall" in Python).',
        )
        return
    if right >= _VERY_WELL:
        yield Finding(
            "odd_rows",
            "warning",
            f"{several}, though {guess}. A few of those rows fit their own class very badly, and "
            "the threshold must let them in.",
            "Check the labels, and label more rows; or pass --alpha 0.1.",
        )
        return
    how = "do not tell" if right - chance < _BY_CHANCE * (1 - chance) else "only partly tell"
    yield Finding(
        "uninformative",
        "warning",
        f"The columns {how} the classes apart: {several}, and {guess}, against {percent(chance)} "
        "by chance. The sets are valid, but say little.",
        "Add columns that bear on the class, merge classes that overlap, or pass --alpha 0.2.",
    )
