"""Say which checks could not run, and warn of flagged rows that nothing accounts for."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln

from csforest.conformal.levels import rows_needed
from csforest.errors import listing
from csforest.insight.checks.moves import FEWEST_ROWS, RELABEL
from csforest.insight.findings import Finding
from csforest.insight.result import Result
from csforest.runtime.text import counted, percent

_FEWEST_GROUPS = 20  # in the batch
_FEWEST_OF_A_CLASS = 10  # calibration rows, or groups
_FAR_MORE, _LEVEL = 0.07, 0.01  # than alpha, as a share of the batch


def why_batch_is_untested(result: Result) -> str | None:
    """Return why this batch cannot show where its classes lie, or None if it can."""
    if len(result) < FEWEST_ROWS:
        return f"the batch has fewer than {FEWEST_ROWS} rows"
    if (n_independent := result.sample_sizes.batch) < 1.5:
        return "the batch counts as one group"
    if n_independent < _FEWEST_GROUPS:
        worth = counted(round(n_independent), "independent row")
        return f"the batch's groups or copies leave it worth only {worth}"
    return None


def untested_classes(result: Result) -> NDArray[np.bool_]:
    """Mark the classes that the drift test can say nothing about."""
    has_few = result.sample_sizes.reference < _FEWEST_OF_A_CLASS
    return np.asarray(has_few | bool(why_batch_is_untested(result)))


def on_unchecked(result: Result) -> Iterator[Finding]:
    """Name what was not checked, so that it does not pass for having been."""
    if reason := why_batch_is_untested(result):
        yield Finding("unchecked", "note", f"Drift could not be checked: {reason}.")
    elif (untested := untested_classes(result)).any():
        units = "rows" if result.reference_groups is None else "groups"
        yield Finding(
            "unchecked",
            "note",
            f"Drift could not be checked for {listing(result.classes[untested], 3)}: that needs "
            f"{_FEWEST_OF_A_CLASS} calibration {units} of a class.",
        )
    if result.is_frozen:
        text = "The columns could not be checked: a frozen model has no table to compare with."
        yield Finding("unchecked", "note", text)


def exceeds_chance(result: Result, share: float) -> bool:
    """Say whether `share` of the batch is far more than alpha, and not by chance.

    A threshold is itself drawn from a few calibration rows, so the count is beta-binomial.
    """
    if share < result.alpha + _FAR_MORE:
        return False
    n = len(result) if why_batch_is_untested(result) else round(result.sample_sizes.batch)
    enough = result.n_calibration[result.n_calibration >= rows_needed(result.alpha)]
    size = enough.min() + 1 if len(enough) else 1 / result.alpha
    k, a, b = np.arange(round(share * n), n + 1), result.alpha * size, (1 - result.alpha) * size
    logarithms = betaln(k + a, n - k + b) - betaln(a, b) - betaln(k + 1, n - k + 1) - np.log(n + 1)
    return bool(np.exp(logarithms).sum() < _LEVEL)


def on_unexplained(result: Result) -> Iterator[Finding]:
    """Warn if far more than alpha is flagged, unless the known classes are seen to be in place."""
    flagged = result.is_novel
    if not len(result) or not exceeds_chance(result, flagged.mean()):
        return
    untested, nearest = untested_classes(result), result.fit.argmax(axis=1)
    beside = flagged & untested[nearest]
    if reason := why_batch_is_untested(result):
        reason = f"Drift would do the same, and could not be checked: {reason}."
    elif exceeds_chance(result, beside.mean()):
        sizes = np.bincount(nearest[beside])
        names = listing(result.classes[np.flatnonzero(sizes >= sizes.max() / 2)], 3)
        reason = (
            f"Many of them lie nearest to {names}, which has too few calibration rows to show "
            "whether it has grown or moved."
        )
    elif result.shares.share[-1] < (flagged.mean() - result.alpha) / 2:
        reason = "The estimated shares of the known classes leave little room for a new one."
    elif result.shares.low[-1] <= 0 and (unseen := result.shares.low[:-1] <= 0).any():
        reason = f"Too few rows show {listing(result.classes[unseen], 3)} to be where it was."
    else:
        return
    yield Finding(
        "unexplained",
        "warning",
        f"{percent(flagged.mean())} of the rows are flagged, where about {100 * result.alpha:g}% "
        f"would be by chance, and nothing shows that a new class is the cause. {reason}",
        f"Look at the flagged rows. If they are of known classes: {RELABEL}",
    )
