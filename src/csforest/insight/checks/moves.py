"""Check whether the known classes have moved."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from csforest.errors import listing
from csforest.insight.findings import Finding
from csforest.insight.result import Result
from csforest.runtime.text import percent

FEWEST_ROWS = 30  # a smaller batch shows nothing of where classes lie
RELABEL = (
    "Label random rows with `csforest sample BATCH -n 150 -o to-label.xlsx`, and add "
    "`--calibrate-on to-label.xlsx --coverage overall` (in Python, `sample` and `calibrate`)."
)
_MANY_FLAGGED, _MOSTLY_NEW, _FEW_IN_PLACE = 0.2, 0.5, 0.1  # shares of the batch
_A_TRACE = 0.25  # of a class's share in training


def has_moved(result: Result) -> bool:
    """Say whether much of the batch fits no class, and hardly any class is where it was.

    New classes also fit none, but they leave the known ones in place.
    """
    if len(result) < FEWEST_ROWS:
        return False
    drift, (*known, new) = result.drift_test, np.nan_to_num(result.shares.share)
    many = result.is_novel.mean() >= result.alpha + _MANY_FLAGGED
    if np.dot(known, ~drift.suspect) < _FEW_IN_PLACE:
        return bool(many or (new >= _MOSTLY_NEW and result.reference.counts().all()))
    return bool(many and (drift.suspect & ~drift.absent).sum() > max(len(known) / 2, 1))


def displaced(result: Result) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Mark the classes that may have moved, and those that are merely absent.

    A class that has moved right away looks absent, but leaves many flagged rows beside it.
    """
    drift, training = result.drift_test, result.n_training / result.n_training.sum()
    nearest = (scores[result.is_novel].argmax(axis=1) for scores in (result.fit, result.scores))
    beside = np.max([np.bincount(k, minlength=len(training)) for k in nearest], axis=0) / len(
        result
    )
    has_trace = beside >= np.maximum(_A_TRACE * training, 2 * result.alpha)
    is_gone = result.shares.high[:-1] < _A_TRACE * np.minimum(training, 2 * beside)
    absent = drift.absent & ~has_trace
    return (drift.suspect & ~absent) | (is_gone & has_trace & (not result.n_recent)), absent


def flagged_shares(result: Result) -> str:
    """Set the share that is flagged beside that of a method which ignores the batch."""
    other = result.supervised_share
    beside = "" if other is None else f", where a supervised forest would flag {percent(other)}"
    flagged, new = float(result.is_novel.mean()), float(result.shares.share[-1])
    if flagged < result.alpha + _MANY_FLAGGED and new >= _MOSTLY_NEW:
        strange = f"about {percent(new)} of the rows lie where no class did"
        return f"{strange}, though only {percent(flagged)} are flagged"
    return f"{percent(flagged)} of the rows are flagged{beside}"


def on_drift(result: Result) -> Iterator[Finding]:
    """Name the classes that have moved, unless a plainer cause is known; and the absent ones."""
    causes = {found.kind for found in result.raised if found.severity == "unreliable"}
    if len(result) < FEWEST_ROWS or causes:
        return
    if has_moved(result):
        text = (
            "The known classes have moved, or nearly all of the batch is new: "
            f"{flagged_shares(result)}. Coverage may not hold for any class."
        )
        yield Finding("drift", "unreliable", text, RELABEL)
        return
    suspect, absent = displaced(result)
    if suspect.any():
        yield Finding(
            "drift",
            "warning",
            f"Coverage may not hold for {listing(result.classes[suspect])}. The batch rows in or "
            "near such a class do not lie as its calibration rows do: it has drifted, or a new "
            "class lies beside it.",
            RELABEL,
        )
    if absent.any():
        text = f"The batch seems to have no rows of {listing(result.classes[absent])}."
        yield Finding(
            "absent",
            "note",
            f"{text} A class that has moved onto another would look just the same, and its rows "
            "would be missed. The two cannot be told apart without labels.",
            "If you expected such rows, label some of the batch (csforest sample).",
        )
