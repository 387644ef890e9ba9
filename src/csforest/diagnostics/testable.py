"""Say what a batch and its labelled rows are too few to show, and what is beyond chance."""

from collections.abc import Iterator

import numpy as np
from scipy.special import betaln

from csforest.conformal.pools import rows_needed
from csforest.diagnostics.result import Result
from csforest.diagnostics.shares import SampleSizes
from csforest.diagnostics.strata import FEWEST_OF_A_CLASS
from csforest.errors import listing
from csforest.findings import Finding, FindingKind
from csforest.runtime.arrays import Mask
from csforest.runtime.text import counted

FEWEST_ROWS = 30  # a smaller batch shows nothing of where classes lie
_FEWEST_GROUPS = 20  # in the batch
_FAR_MORE, _LEVEL = 0.07, 0.01  # than alpha, as a share of the batch
UNCHECKED = FindingKind("unchecked", caveat="{text}")
_ON_LEARNED = " That is usual for a newly learned class, of which only random rows count."


def why_batch_is_untested(result: Result) -> str | None:
    """Return why this batch cannot show where its classes lie, or None if it can."""
    if len(result) < FEWEST_ROWS:
        return f"the batch has fewer than {FEWEST_ROWS} rows"
    if (n_independent := result.sample_sizes.batch) < 1.5:
        return "all rows of the batch count as one subject"
    if n_independent < _FEWEST_GROUPS:
        worth = counted(round(n_independent), "independent row")
        return f"so many rows share a subject, or are copies, that the batch is worth only {worth}"
    return None


def untested_classes(result: Result) -> Mask:
    """Mark the classes that the drift test can say nothing about."""
    if why_batch_is_untested(result):
        return np.ones(len(result.classes), bool)
    labelled = result._labelled
    labelled = labelled.take(result._is_believed) if result.older else labelled
    sizes = SampleSizes.of(0, None, labelled.by_fit, labelled.groups)
    return np.asarray(sizes.reference < FEWEST_OF_A_CLASS)


def on_unchecked(result: Result) -> Iterator[Finding]:
    """Name what was not checked, so that it does not pass for having been."""
    if reason := why_batch_is_untested(result):
        yield UNCHECKED("note", f"Drift could not be checked: {reason}.")
    elif (untested := untested_classes(result)).any():
        units = "rows" if result.reference_groups is None else "subjects"
        picked = "" if result.learned is None else _ON_LEARNED
        older = ""
        if untested[result._labelled.labels[~result._is_believed]].any():
            older = " Its older rows do not count, as the recent rows are unlike them."
        yield UNCHECKED(
            "note",
            f"Drift could not be checked for {listing(result.classes[untested], 3)}: that needs "
            f"{FEWEST_OF_A_CLASS} labelled {units} of a class.{picked}{older}",
        )
    if result.is_frozen:
        text = "The columns could not be checked: a frozen model has no table to compare with."
        yield UNCHECKED("note", text)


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
