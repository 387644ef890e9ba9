"""Check the classes that share a threshold: whether it fails some, and whether those have grown."""

from collections.abc import Iterator

import numpy as np
from scipy.special import bdtrc

from csforest.diagnostics.result import Result
from csforest.diagnostics.shares import estimate_shares
from csforest.diagnostics.testable import FEWEST_ROWS
from csforest.errors import listing
from csforest.findings import Finding, FindingKind, Severity
from csforest.runtime.arrays import Indices, Mask
from csforest.runtime.text import percent

_TOO_MANY = 1.5  # times alpha, over all the pooled classes
_FAR_TOO_MANY, _LEVEL = 3, 0.1  # times alpha, for one class; and the chance of a false alarm
_OF_WEIGHT = 0.05  # a class's share of the batch
_MOST_NAMED = 5
SHIFTED_MIX = FindingKind(
    "label_shift",
    "the classes that share a threshold have changed their shares",
    voids_proof=True,
    at_any_level=True,
    counts_rows=True,
    needs_sample=True,
)
UNEVEN = FindingKind(
    "uneven",
    "some classes are missed far more often than others",
    counts_rows=True,
    needs_sample=True,
)


def _is_lifted(result: Result) -> Mask:
    """Mark the learned classes whose threshold was set by their own labelled rows."""
    return np.zeros(len(result.classes), bool) if result.lifts is None else ~np.isnan(result.lifts)


def _is_missed(result: Result) -> Mask:
    """Say of each labelled row whether its own class would be left out of its set."""
    labelled = result._labelled
    subgroups = labelled.subgroups if result.within else None
    ranks = result._ranks(labelled.fit, subgroups, result.reference_fit.of_own_class())
    return np.asarray(ranks[np.arange(len(ranks)), labelled.labels] < result.alpha)


def labelled_misses(result: Result) -> tuple[Indices, Indices]:
    """Count each class's labelled rows that can be believed, and those of them that are missed."""
    labels, is_believed = result._labelled.labels, result._is_believed
    is_believed = is_believed & ~_is_lifted(result)[labels]
    rows = labels[is_believed], labels[is_believed & _is_missed(result)]
    n_rows, n_missed = (np.bincount(own, minlength=len(result.classes)) for own in rows)
    return n_rows, n_missed


def _on_surge(result: Result, is_pooled: Mask) -> Finding | None:
    """Weigh each class's rate of misses by its share of the batch, subgroup by subgroup."""
    is_missed, n_classes = _is_missed(result), len(result.classes)
    harm, surely, gained, pooled = np.zeros((4, n_classes))
    for stratum in result._strata:
        labels, weight = stratum.labelled.labels, len(stratum.rows) / len(result) * is_pooled
        n_missed = np.bincount(labels, is_missed[stratum.members], n_classes)
        rates = n_missed / (np.bincount(labels, minlength=n_classes) + 1)
        share, low, _ = (
            np.nan_to_num(own[:-1]) for own in estimate_shares([stratum.usable()], 0.95)
        )
        calibrating = labels[stratum.members < len(result.reference.labels)]
        usual = np.bincount(calibrating, minlength=n_classes) * is_pooled
        usual = usual / max(usual.sum(), 1) * share[is_pooled].sum()
        harm += weight * rates * share
        surely += weight * rates * low
        gained += weight * rates * np.maximum(low - usual, 0)
        pooled += weight * share
    allowed = result.alpha * pooled.sum()
    if surely.sum() <= _TOO_MANY * allowed or gained.sum() <= (_TOO_MANY - 1) * allowed:
        return None
    rows = "recent" if result.n_recent else "labelled"
    return SHIFTED_MIX(
        "warning",
        f"The batch has more of {listing(result.classes[gained >= gained.max() / 2])} than the "
        f"{rows} rows have. Classes share one threshold, and such a class often falls below it. "
        f"About {percent(harm.sum() / pooled.sum())} of the rows of those classes may be missed.",
        "Pass --coverage class, or calibrate on random rows of this batch (csforest sample).",
    )


def _on_uneven(result: Result, is_pooled: Mask) -> Finding | None:
    n_rows, n_missed = labelled_misses(result)
    rates = n_missed / np.maximum(n_rows, 1)
    is_sure = bdtrc(n_missed - 1, n_rows, result.alpha) < _LEVEL / is_pooled.sum()
    bad = np.flatnonzero(is_pooled & is_sure & (rates >= _FAR_TOO_MANY * result.alpha))
    if not len(bad):
        return None
    shares = np.nan_to_num(result.shares.share[bad])
    named = bad[np.argsort(-shares * rates[bad], kind="stable")][:_MOST_NAMED]
    counts = (f"{n_missed[k]:,} of {n_rows[k]:,} for {str(result.classes[k])!r}" for k in named)
    more = f", and like shares for {len(bad) - len(named):,} more" * (len(bad) > len(named))
    severity: Severity = "warning" if shares.max() >= _OF_WEIGHT else "note"
    return UNEVEN(
        severity,
        "Classes share one threshold, and some bear most of its misses. Among the labelled rows it "
        f"misses {', '.join(counts)}{more}.",
        "If such a class matters, pass --coverage class, which needs 20 labelled rows of each.",
    )


def on_pools(result: Result) -> Iterator[Finding]:
    """Warn if a shared threshold serves some class badly, above all if that class has grown."""
    if result.pool and len(result) >= FEWEST_ROWS:
        is_pooled = result.pool.classes & ~_is_lifted(result)
        if not is_pooled.any():
            return
        if found := _on_surge(result, is_pooled) or _on_uneven(result, is_pooled):
            yield found
