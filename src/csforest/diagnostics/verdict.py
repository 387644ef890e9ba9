"""Sum a result up in words: the verdict on it, and what it promises.

Both follow from what was done and what was found, and from nothing else.
"""

from collections.abc import Sequence

import numpy as np

from csforest.conformal.pools import group_weights
from csforest.diagnostics.count import FEWEST_IN_A_GROUP, far_rows, novel_count
from csforest.diagnostics.drift import (
    UNCHECKED,
    displaced,
    flagged_shares,
    untested_classes,
    why_batch_is_untested,
)
from csforest.diagnostics.result import Result
from csforest.diagnostics.sizes import SMALL_CLASS
from csforest.errors import listing
from csforest.findings import Finding, FindingKind, kind_of
from csforest.runtime.arrays import Mask
from csforest.runtime.text import counted, percent

_MOST_CAUSES = 3
_ONE_SPLIT = "CRF", "DC"  # all batch rows are ranked among the same held-out rows
_HELD_OUT = *_ONE_SPLIT, "BCOPS", "ACRF"
_RECENT_ROWS = "the recent rows that you labelled are a random sample of this batch or one like it"
DISCOVERIES = FindingKind("discoveries")  # a note that their rate is not proved


def _outcome(result: Result, is_sound: bool = False) -> str:
    counts = result.counts()
    text = (
        f"Of {counted(len(result), 'row')}, {counts['single']:,} got one class, "
        f"{counts['multiple']:,} got several, and {counts['novel']:,} got none (flagged as novel)"
    )
    if sign := _sign_of_news(result):
        return f"{text}. {sign}"
    if not is_sound or why_batch_is_untested(result) or not result.reference.counts().all():
        return text + "."
    # Without the groups, only the number of flagged rows has been looked at.
    how = " in these numbers" if result.n_new_groups is None else ""
    return f"{text}; there is no clear sign of a new class{how}."


def _sign_of_news(result: Result) -> str | None:
    """Give one answer from the count, the rows that are far out, and any groups."""
    count, n_far, n_groups = (
        novel_count(result, 0.95),
        int(far_rows(result).sum()),
        result.n_new_groups,
    )
    signs = []
    if count:
        share = max(float(result.shares.share[-1]), count / len(result))
        about = (
            ""
            if untested_classes(result).any()
            else f", and about {percent(share)} of the batch seems new"
        )
        rows = counted(count, "row is", "rows are")
        unflagged = " (not all of them are flagged)" if count > result.is_unmatched.sum() else ""
        signs.append(f"at least {rows} of no known class{unflagged}{about}")
    if n_far:
        signs.append(f"{counted(n_far, 'row lies', 'rows lie')} far beyond all training rows")
    if n_groups:
        signs.append(f"{counted(n_groups, 'group of rows is', 'groups of rows are')} likely new")
    if not signs:
        return None
    is_sure = count or n_far >= FEWEST_IN_A_GROUP  # groups alone prove nothing
    if not (is_sure or n_groups):
        return f"There is no clear sign of a new class, but {signs[0]}."
    has_moved = displaced(result)[0].any() or why_batch_is_untested(result)
    start = "Unless the known classes have changed, something" if has_moved else "Something"
    verb = "is" if is_sure else "may be"
    return f"{start} {verb} new: {'; '.join(signs)}."


def _caveats(findings: Sequence[Finding]) -> list[str]:
    """Return the sentences that say what the checks could not settle."""
    notes = [(found, kind_of(found).caveat) for found in findings if found.severity == "note"]
    notes.sort(key=lambda pair: pair[0].kind != UNCHECKED.name)
    return [caveat.format(text=found.text) for found, caveat in notes if caveat]


def _on_nothing_flagged(result: Result) -> str | None:
    if result.can_flag:
        return None
    text = "Nothing can be flagged as new, because a class with too few rows is in every set"
    if n_rows := int(result.is_unmatched.sum()):
        text += f"; {n_rows:,} of {counted(len(result), 'row')} fit no class that could be tested"
    return text + "."


def verdict(result: Result, findings: Sequence[Finding]) -> str:
    """Say in a few sentences what the result is worth. `findings` have the worst first."""
    serious = [kind_of(found) for found in findings if found.severity != "note"]
    caveats, blind = _caveats(findings), _on_nothing_flagged(result)
    if not serious and not caveats:
        return f"No check found a problem. {_outcome(result, is_sound=True)}"
    if not serious:
        start = "Not everything could be checked, though the other checks passed."
        return " ".join([start, *caveats, _outcome(result)])
    if findings[0][:2] == (SMALL_CLASS.name, "unreliable"):
        return f"These sets should not be used. {blind} Pass --coverage pooled, or add rows."
    if findings[0].severity == "unreliable":
        cause, step = serious[0].unreliable_cause or serious[0].cause, serious[0].first_step
        return (
            f"These sets should not be used: {cause}, and {flagged_shares(result)}. "
            f"{step} of the batch, chosen by `csforest sample`."
        )
    causes = dict.fromkeys(kind.cause for kind in serious)
    start = f"Use these sets with care: {'; '.join(list(causes)[:_MOST_CAUSES])}."
    return " ".join(filter(None, [start, blind, *caveats, _outcome(result)]))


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
        return "some class has too few subjects"
    for found in findings:
        if kind_of(found).voids_proof and found.severity != "note":
            return kind_of(found).cause
    return None


def unpromised_classes(result: Result) -> Mask:
    """Mark the learned classes that have no calibration rows to stand for them."""
    if result.learned is None or not result.pool:
        return np.zeros(len(result.classes), bool)
    return np.asarray(result.learned & result.pool.classes & (result.reference.counts() == 0))


def _on_learned(result: Result) -> str:
    if not (unpromised := unpromised_classes(result)).any():
        return ""
    return (
        f"This leaves out the learned {listing(result.classes[unpromised], 5)}. A learned class "
        "has no promise of coverage until you have labelled random rows of the batch."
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
    if reason := _outside_the_proof(result, findings):
        return f"That figure is not proved, since {reason}."
    level = _level(result.alpha if _is_among(result, _HELD_OUT) else 2 * result.alpha)
    if result.is_frozen:
        return f"At least {level} is proved, apart from one small step in freezing a model."
    if result.learned is not None:
        return (
            f"After learning, that figure rests on csforest's trials. For a proof of at least "
            f"{level}, label random rows of a later batch (csforest sample, then --calibrate-on)."
        )
    return f"At least {level} is proved."


def coverage_promise(result: Result, findings: Sequence[Finding]) -> str:
    """Say whom the sets cover, and how much of that is proved."""
    parts = (
        _for_whom(result),
        _on_learned(result),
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
    if not _is_among(result, _ONE_SPLIT):
        return "only the exact mode (--calibration exact), CRF and DC have that proof"
    if result.is_frozen:
        return "one small step in freezing a model lies outside the proof"
    return _outside_the_proof(result, findings)


def fdr_status(result: Result, findings: Sequence[Finding]) -> str:
    """Say whether the false discovery rate of an alert list is proved, and if not, why."""
    if reason := _why_fdr_is_unproved(result, findings):
        return f"observed, not proved, since {reason}"
    return "proved, if the recent rows are a random sample" if result.n_recent else "proved"
