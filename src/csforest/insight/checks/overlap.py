"""Check whether the sets say anything."""

from collections.abc import Iterator

import numpy as np

from csforest.insight.checks.moves import FEWEST_ROWS
from csforest.insight.findings import Finding
from csforest.insight.result import Result
from csforest.runtime.text import counted, percent

_MOSTLY = 0.6  # of the rows that are not flagged
_MANY_CLASSES, _WELL, _VERY_WELL = 10, 0.7, 0.88
_BY_CHANCE = 0.2  # of the way from guessing to being always right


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
