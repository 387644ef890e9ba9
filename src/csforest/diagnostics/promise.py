"""Say whom a result's sets cover, and how much of that is proved."""

from collections.abc import Sequence

import numpy as np

from csforest.conformal.pools import DEFAULT_ALPHA, group_weights, rows_needed
from csforest.diagnostics.remedies import is_of_a_workspace
from csforest.diagnostics.result import Result
from csforest.diagnostics.subgroups import has_own_cell
from csforest.errors import listing
from csforest.findings import Finding, FindingKind, kind_of
from csforest.runtime.arrays import Mask
from csforest.runtime.text import counted, percent

_RECENT_ROWS = "the recent rows that you labelled are a random sample of this batch or one like it"
DISCOVERIES = FindingKind("discoveries")  # a note that their rate is not proved


def _level(alpha: float) -> str:
    return f"{100 * max(1 - alpha, 0):g}%"


def outside_the_proof(result: Result, findings: Sequence[Finding]) -> str | None:
    """Return why not even coverage is proved, if it is not."""
    if result.proof.lacking:
        return result.proof.lacking
    if (result.n_groups < result.n_calibration).any():
        return "some class has too few subjects"
    for found in findings:
        if kind_of(found).voids_proof and found.severity != "note":
            return kind_of(found).cause
    return None


def is_in_doubt(findings: Sequence[Finding]) -> bool:
    """Say whether more known rows than alpha may be flagged, by what was found."""
    return any(
        found.severity == "unreliable" or (found.severity != "note" and kind_of(found).voids_proof)
        for found in findings
    )


def unpromised_classes(result: Result) -> Mask:
    """Mark the learned classes that have no calibration rows to stand for them."""
    if result.learned is None or not result.pool:
        return np.zeros(len(result.classes), bool)
    return np.asarray(result.learned & result.pool.classes & (result.reference.counts() == 0))


def _on_learned(result: Result) -> str:
    if not (unpromised := unpromised_classes(result)).any():
        return ""
    until = "you have labelled random rows of the batch"
    if is_of_a_workspace(result):
        until = f"{rows_needed(DEFAULT_ALPHA)} of its labelled rows are random ones"
    return (
        f"This leaves out the learned {listing(result.classes[unpromised], 5)}. A learned class "
        f"has no promise of coverage until {until}."
    )


def _on_taught(result: Result) -> str:
    """Say that a class's threshold knows nothing of the rows that were added to it."""
    if result.taught is None or result.n_recent:
        return ""
    return (
        f"For {listing(result.classes[result.taught], 5)}, that holds only for rows like the first "
        "training rows. If the rows that were learned under such a name are of another kind, that "
        "kind has no promise until you have labelled random rows of the batch."
    )


def _for_whom(result: Result) -> str:
    level, pool = f"about {_level(result.alpha)}", result.pool
    grouped = result.reference_groups is not None
    mix = _RECENT_ROWS if result.n_recent else None
    if result.p_values is None or (pool and pool.classes.all()):
        rows = "a subject's known rows" if grouped else "all known rows"
        units = "subjects" if grouped else "rows"
        mix = mix or f"the batch's known classes have the same shares as among the labelled {units}"
        return (
            f"Coverage is overall: {level} of {rows} have their class in their set, if {mix}. "
            "A single class may fare far worse."
        )
    if pool and (pool.classes & ~unpromised_classes(result)).any():
        mix = mix or "these have the same shares among themselves as in training"
        return (
            f"Coverage is {level} for each large class, and on average over "
            f"{listing(result.classes[pool.classes & ~unpromised_classes(result)], 5)}, if {mix}."
        )
    rows = "a new subject's rows of the class" if grouped else "its rows"
    condition = f", if {mix}" if mix else ""
    return f"Coverage is for each class: {level} of {rows} have it in their set{condition}."


def _on_subgroups(result: Result) -> str:
    if not result.within:
        return ""
    is_promised, where = has_own_cell(result), listing(result.within.columns)
    if not is_promised.any():
        return f"No subgroup of {where} has enough labelled rows for a promise of its own."
    if is_promised.all():
        return f"That holds within each value of {where} that the labelled rows have, in any mix."
    return (
        f"That holds within each value of {where}, in any mix, but only where it has enough "
        f"labelled rows: for {is_promised.sum():,} of {is_promised.size:,} pairs of a class and a "
        "subgroup."
    )


def _on_borrowing(result: Result) -> str:
    """Bound the misses of a pool that was topped up. The borrowed votes may all be wasted."""
    pool, groups = result.pool, result.reference_groups
    if not pool or not (pool.classes & ~unpromised_classes(result)).any():
        return ""
    if (is_own := pool.classes[result.reference.labels[pool.rows]]).all():
        return ""
    votes = np.ones(len(is_own)) if groups is None else group_weights(groups[pool.rows])
    n_own, n_borrowed = votes[is_own].sum(), votes[~is_own].sum()
    bound = percent(min(result.alpha * (n_own + n_borrowed + 1) / (n_own + 1), 1))
    unit = "row" if groups is None else "subject"
    return (
        f"Those small classes have only {counted(round(n_own), f'labelled {unit}')} between them, "
        f"too few for a threshold, so {n_borrowed:.0f} of another class are used too. For that "
        f"reason up to {bound} of their rows may be missed."
    )


def _on_groups(result: Result) -> str:
    if result.sites:
        mix = " together, mixed as in the recent rows" if result.sites[1:] else ""
        names = listing(result.sites, 5)
        return f"This holds for the rows of {names}{mix}, and for no other subject."
    if result.reference_groups is None:
        return ""
    return (
        "That is an average over new subjects, in which each counts once, however many rows it "
        "has. Over all rows, or within one subject, more may be missed."
    )


def _on_proof(result: Result, findings: Sequence[Finding]) -> str:
    if reason := outside_the_proof(result, findings):
        return f"That figure is not proved, since {reason}."
    level = _level(result.proof.factor * result.alpha)
    if is_of_a_workspace(result) and (result.n_sampled or result.learned is not None):
        return "Once a workspace has labels, that figure is not proved, but it held in trials."
    if result.learned is not None or result.taught is not None:
        return (
            f"After learning, that figure rests on csforest's trials. For a proof of at least "
            f"{level}, label random rows of a later batch (csforest sample, then --calibrate-on)."
        )
    if result.is_frozen:
        return f"At least {level} is proved, apart from one small step in freezing a model."
    return f"At least {level} is proved."


def coverage_promise(result: Result, findings: Sequence[Finding]) -> str:
    """Say whom the sets cover, and how much of that is proved."""
    if refuted := [found for found in findings if kind_of(found).refutes_promise]:
        level = _level(result.alpha)
        return f"The promise of {level} coverage is withdrawn: {kind_of(refuted[0]).cause}."
    parts = (
        _for_whom(result),
        _on_subgroups(result),
        _on_learned(result),
        _on_taught(result),
        _on_borrowing(result),
        _on_groups(result),
        _on_proof(result, findings),
    )
    return " ".join(filter(None, parts))


def _why_fdr_is_unproved(result: Result, findings: Sequence[Finding]) -> str | None:
    """Return why the false discovery rate is not proved, or None if it is."""
    if result.reference_groups is not None:
        return "rows share subjects"
    if result.pool:
        return "classes share a threshold, and if their shares change every discovery can be false"
    if not result.proof.bounds_discoveries:
        return "only the exact mode (--calibration exact), CRF and DC have that proof"
    if result.within and not has_own_cell(result).all():
        return "some subgroups have too few labelled rows"
    if result.is_frozen:
        return "one small step in freezing a model lies outside the proof"
    return outside_the_proof(result, findings)


def fdr_status(result: Result, findings: Sequence[Finding]) -> str:
    """Say whether the false discovery rate of an alert list is proved, and if not, why."""
    if reason := _why_fdr_is_unproved(result, findings):
        return f"observed, not proved, since {reason}"
    return "proved, if the recent rows are a random sample" if result.n_recent else "proved"
