"""What a result promises, and whether that is proved. It all follows from what was done."""

from collections.abc import Sequence

import numpy as np

from csforest.conformal.hierarchy import group_weights
from csforest.errors import listing
from csforest.insight.findings import Finding
from csforest.insight.result import Result
from csforest.runtime.text import counted, percent

_ONE_SPLIT = "CRF", "DC"  # all batch rows are ranked among the same held-out rows
_HELD_OUT = *_ONE_SPLIT, "BCOPS", "ACRF"
_BROKEN = {  # findings that put the proof's assumptions in doubt
    "artefact": "a column differs between the files",
    "clustered": "rows come in clusters",
    "drift": "a known class may have moved",
    "groups": "the groups are not like those that calibrate",
    "label_shift": "the mix of the pooled classes has changed",
    "normalisation": "one file holds raw counts and the other normalised values",
    "recent": "the recent rows are unlike the batch",
    "repeats": "repeated rows may cost coverage",
    "unlabelled": "recent rows were skipped in labelling",
}


def _level(alpha: float) -> str:
    return f"{100 * max(1 - alpha, 0):g}%"


def _is_among(result: Result, methods: tuple[str, ...]) -> bool:
    """Say whether the result is from the exact mode, or from one of `methods`."""
    return result.settings.get("calibration") == "exact" or result.settings.get("method") in methods


def _outside_the_proof(result: Result, findings: Sequence[Finding]) -> str | None:
    """Return why not even coverage is proved, if it is not."""
    if result.settings.get("method") == "ACRFShift":
        return "the weights of the rows are estimated"
    if (result.n_groups < result.n_calibration).any():
        return "some class has too few groups"
    for found in findings:
        if found.kind in _BROKEN and found.severity != "note":
            return _BROKEN[found.kind]
    return None


def _for_whom(result: Result) -> str:
    level, pool = f"about {_level(result.alpha)}", result.pool
    grouped = result.reference_groups is not None
    mix = "the recent rows are a random sample of the batch" if result.n_recent else None
    if result.p_values is None or (pool and pool.classes.all()):
        rows = "a group's known rows" if grouped else "all known rows"
        units = "groups" if grouped else "rows"
        mix = mix or f"the calibration {units} have the batch's mix of classes"
        return (
            f"Coverage is overall: {level} of {rows} have their class in their set, if {mix}. "
            "A single class may fare far worse."
        )
    if pool:
        mix = mix or "their mix is as in training"
        return (
            f"Coverage is {level} for each large class, and on average over "
            f"{listing(result.classes[pool.classes], 5)}, if {mix}."
        )
    rows = "its rows in a group" if grouped else "its rows"
    condition = ", if its recent rows are a random sample of them" if result.n_recent else ""
    return f"Coverage is for each class: {level} of {rows} have it in their set{condition}."


def _on_borrowing(result: Result) -> str:
    """Bound the misses of a pool that was topped up. The borrowed votes may all be wasted."""
    pool, groups = result.pool, result.reference_groups
    if not pool or (is_own := pool.classes[result.reference.labels[pool.rows]]).all():
        return ""
    votes = np.ones(len(is_own)) if groups is None else group_weights(groups[pool.rows])
    n_own, n_borrowed = votes[is_own].sum(), votes[~is_own].sum()
    bound = percent(min(result.alpha * (n_own + n_borrowed + 1) / (n_own + 1), 1))
    unit, rows = ("row", "its rows") if groups is None else ("group", "the rows of such a group")
    return (
        f"That pool has only {counted(round(n_own), f'calibration {unit}')} and borrows "
        f"{n_borrowed:.0f}, so up to {bound} of {rows} may be missed."
    )


def _on_groups(result: Result) -> str:
    if result.sites:
        mix = " together, mixed as in the recent rows" if result.sites[1:] else ""
        names = listing(result.sites, 5)
        return f"This holds for the rows of {names}{mix}, and for no other group."
    if result.reference_groups is None:
        return ""
    return (
        "That is an average over new groups, in which a large group counts no more than a small "
        "one. Over all rows, or within one group, more may be missed."
    )


def _on_proof(result: Result, findings: Sequence[Finding]) -> str:
    if reason := _outside_the_proof(result, findings):
        return f"The level is not proved, since {reason}."
    level = _level(result.alpha if _is_among(result, _HELD_OUT) else 2 * result.alpha)
    if result.is_frozen:
        return f"At least {level} is proved, but for a frozen model's bins."
    return f"At least {level} is proved."


def coverage_promise(result: Result, findings: Sequence[Finding]) -> str:
    """Say whom the sets cover, and how much of that is proved."""
    parts = (
        _for_whom(result),
        _on_borrowing(result),
        _on_groups(result),
        _on_proof(result, findings),
    )
    return " ".join(filter(None, parts))


def _why_fdr_is_unproved(result: Result, findings: Sequence[Finding]) -> str | None:
    """Return why the false discovery rate is not proved, or None if it is."""
    if result.reference_groups is not None:
        return "rows come in groups"
    if result.pool:
        return "classes share a threshold, and after label shift every discovery can be false"
    if not _is_among(result, _ONE_SPLIT):
        return "only the exact mode (--calibration exact), CRF and DC have that proof"
    if result.is_frozen:
        return "a frozen model's bins lie outside the proof"
    return _outside_the_proof(result, findings)


def fdr_status(result: Result, findings: Sequence[Finding]) -> str:
    """Say whether the false discovery rate of an alert list is proved, and if not, why."""
    if reason := _why_fdr_is_unproved(result, findings):
        return f"observed, not proved, since {reason}"
    return "proved, if the recent rows are a random sample" if result.n_recent else "proved"
