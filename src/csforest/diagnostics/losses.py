"""Judge whether known rows are being lost, and give the one cause that explains it best.

`Losses` says what the scores show, class by class. `analysis/causes.py` then looks at the rows for
a plainer cause than drift, and notes it in the result. `on_losses` puts both into words.
"""

import shlex
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csforest.conformal.proofs import ALIGNED_FILES
from csforest.diagnostics.result import Mix, Result
from csforest.diagnostics.testable import (
    FEWEST_ROWS,
    exceeds_chance,
    untested_classes,
    why_batch_is_untested,
)
from csforest.errors import listing
from csforest.findings import Finding, FindingKind, Severity, any_unreliable
from csforest.runtime.arrays import Floats, Indices, Mask
from csforest.runtime.text import percent

RELABEL = (
    "Run `csforest sample BATCH -n 150 -o to-label.xlsx`, label those rows, and predict again with "
    "`--calibrate-on to-label.xlsx --coverage overall` (in Python, `sample` and `calibrate`)."
)
_MANY_FLAGGED, _MOSTLY_NEW, _FEW_IN_PLACE = 0.2, 0.5, 0.1  # shares of the batch
_HINT = 0.1  # a p-value of the drift test
_A_TRACE = 0.25  # of a class's share in training
ALIGN = (
    "If the batch is from another laboratory or instrument, you can also try --align (align=True "
    "in Python), which needs no labels but has no proof."
)
DRIFT = FindingKind(
    "drift",
    "a known class may have moved",
    unreliable_cause="the known classes have moved",
    voids_proof=True,
    at_any_level=True,
    counts_rows=True,
    needs_sample=True,
)
UNEXPLAINED = FindingKind(
    "unexplained",
    "many rows are flagged, and nothing shows that they are new",
    at_any_level=True,
    counts_rows=True,
    needs_sample=True,
)
ABSENT = FindingKind(
    "absent",
    caveat="A class seems absent, which cannot be told from its having moved onto another.",
    counts_rows=True,
)
BESIDE_NEW = FindingKind("beside_new")
CHANGED_MIX = FindingKind(
    "changed_mix",
    "the batch has another mix of subgroups",
    voids_proof=True,
    at_any_level=True,
    counts_rows=True,
    needs_sample=True,
)


def strange_rows(result: Result) -> Mask:
    """Mark the rows that are flagged, or would be if each class were judged by its own rows.

    A shared threshold, or a class that is too small to rule out, takes in rows that are nothing
    like it. So such a class keeps only the rows that resemble it.
    """
    if not result.pool and result.can_flag:
        return result.is_novel
    is_strange, untested = np.zeros(len(result), bool), untested_classes(result)
    for stratum in result._strata:
        reference = stratum.labelled.by_fit
        lowest = np.maximum(result.alpha, 1.5 / (reference.counts() + 1))
        fits = (reference.p_values(stratum.batch.fit) >= lowest) & ~untested
        is_strange[stratum.rows] = ~fits.any(axis=1) & ~untested[stratum.batch.resembled]
    return is_strange | result.is_novel


def _has_moved(result: Result) -> bool:
    """Say whether much of the batch fits no class, and hardly any class is where it was.

    New classes also fit none, but they leave the known ones in place.
    """
    drift, (*known, new) = result.drift_test, np.nan_to_num(result.shares.share)
    strange = strange_rows(result).mean()
    if result.proof == ALIGNED_FILES:  # some drift is always left, and the finding says so
        return bool(strange >= _MOSTLY_NEW)
    many = strange >= result.alpha + _MANY_FLAGGED
    # Once a class is seen to have moved, one that is too small to test cannot vouch for the rest.
    untested = untested_classes(result)
    in_place = ~drift.suspect & ~(untested & (drift.suspect & ~untested).any())
    if min(np.dot(known, in_place), 1 - strange) < _FEW_IN_PLACE:
        return bool(many or (new >= _MOSTLY_NEW and not np.isnan(result.shares.share).any()))
    n_judged = len(known) if untested.all() else (~untested).sum()
    return bool(many and (drift.suspect & ~drift.absent).sum() > max(n_judged / 2, 1))


def _usual_shares(result: Result) -> Floats:
    counts = result.reference.counts() if result.n_recent else result.n_training
    return np.asarray(counts / counts.sum())


class Losses(NamedTuple):
    """What the scores show of the known classes. A small batch shows nothing."""

    is_general: bool  # the classes have moved together
    moved: Mask  # those that may have
    absent: Mask  # those that merely have no rows

    @classmethod
    def of(cls, result: Result) -> "Losses":
        """Judge each class. One that has moved right away looks absent, but leaves flagged rows."""
        if len(result) < FEWEST_ROWS:
            nothing = np.zeros(len(result.classes), bool)
            return cls(False, nothing, nothing)
        drift, usual, flagged = result.drift_test, _usual_shares(result), result.is_novel
        nearest = (scores[flagged].argmax(axis=1) for scores in (result.fit, result.scores))
        beside = np.max([np.bincount(k, minlength=len(usual)) for k in nearest], axis=0) / len(
            result
        )
        has_trace = beside >= np.maximum(_A_TRACE * usual, 2 * result.alpha)
        is_gone = result.shares.high[:-1] < _A_TRACE * np.minimum(usual, 2 * beside)
        # What is left of a class that has moved is its tail, which falls short of the core.
        is_gone |= (result.shares.high[:-1] < usual / 3) & (drift.p_value < _HINT)
        absent = drift.absent & ~has_trace
        suspect = drift.suspect if result.beside_new is None else drift.suspect & ~result.beside_new
        return cls(_has_moved(result), (suspect & ~absent) | (is_gone & has_trace), absent)

    def is_widespread(self, result: Result) -> bool:
        """Say whether most classes have moved. A new class disturbs only those beside it."""
        n_present = (~self.absent & ~untested_classes(result)).sum()
        return self.is_general or bool(self.moved.sum() > max(n_present / 2, 1))


def explained_classes(result: Result, rest: Indices, beside: Mask) -> Mask:
    """Mark the suspect classes that pass the drift test on the `rest`: the rows outside new groups.

    `beside` marks the classes that accept any of those groups' rows. A class that has moved away
    forms a group too, but then leaves too little of itself behind.
    """
    drift = result.drift_test
    again = result._drift_in(result._strata_of(result._batch.take(rest))) if len(rest) else drift
    return np.asarray(drift.suspect & ~drift.absent & beside & ~again.suspect)


def new_rows_name(result: Result, name: str) -> str:
    """Name the share that no known class accounts for. After drift, it holds known rows too."""
    losses = Losses.of(result)
    has_drifted = (losses.is_general or losses.moved.any()) and not result.mix
    return f"{name} or drifted" if has_drifted else name


def flagged_shares(result: Result) -> str:
    """Set the share that is flagged beside that of a method which ignores the batch."""
    other = result.supervised_share
    beside = (
        ""
        if other is None
        else f", where a plain classifier that ignores the batch would flag {percent(other)}"
    )
    flagged, new = float(result.is_novel.mean()), float(result.shares.share[-1])
    new = max(new, float(strange_rows(result).mean()))
    if flagged < result.alpha + _MANY_FLAGGED <= new:
        strange = f"about {percent(new)} of the rows lie where no class did"
        return f"{strange}, though only {percent(flagged)} are flagged"
    return f"{percent(flagged)} of the rows are flagged{beside}"


def mix_in_words(mix: Mix) -> tuple[str, str]:
    """Return what has changed, and what to do about it."""
    remedy = (
        f"Pass --within {shlex.quote(mix.column)} (within={mix.column!r} in `fit`), for coverage "
        "within each of its values."
    )
    return f"In column {mix.column!r}, {mix.change}.", remedy


def _on_changed_mix(result: Result, mix: Mix, losses: Losses) -> Finding:
    severity: Severity = "unreliable" if losses.is_general else "warning"
    change, remedy = mix_in_words(mix)
    text = (
        f"{change} Rows are compared with labelled rows of the old mix, so known rows look new: "
        f"{flagged_shares(result)}. Within each value, the classes lie where they did."
    )
    return CHANGED_MIX(severity, text, remedy)


def on_losses(result: Result) -> Iterator[Finding]:
    """Name the cause, if known rows are being lost; and the classes that seem absent."""
    if any_unreliable(result.raised):
        return  # a column, or clusters of rows
    losses = Losses.of(result)
    if result.mix:
        yield _on_changed_mix(result, result.mix, losses)
        return
    remedy = f"{RELABEL} {ALIGN}" if result.may_align else RELABEL
    if losses.is_general:
        text = (
            "The known classes have moved, or nearly all of the batch is new: "
            f"{flagged_shares(result)}. Coverage may not hold for any class."
        )
        yield DRIFT("unreliable", text, remedy)
        return
    if losses.moved.any():
        yield DRIFT(
            "warning",
            f"Coverage may not hold for {listing(result.classes[losses.moved])}. The batch rows "
            "that resemble such a class fit it less well than its labelled rows do. Either it has "
            "drifted, or a new class is very like it.",
            remedy,
        )
    if result.beside_new is not None and result.beside_new.any():
        yield BESIDE_NEW(
            "note",
            f"New groups lie close to {listing(result.classes[result.beside_new], 5)}. Some of "
            "their rows are not flagged, and get such a class. Apart from those groups, the class "
            "lies where it did in training.",
            "Name the groups and learn them (--review, then --learn).",
        )
    if losses.absent.any():
        text = f"The batch seems to have no rows of {listing(result.classes[losses.absent])}."
        yield ABSENT(
            "note",
            f"{text} A class that has moved onto another would look just the same, and its rows "
            "would be missed. The two cannot be told apart without labels.",
            "If you expected such rows, label some of the batch (csforest sample).",
        )
    if not losses.moved.any():
        yield from on_unexplained(result)


def on_unexplained(result: Result) -> Iterator[Finding]:
    """Warn if far more than alpha is flagged, unless the known classes are seen to be in place."""
    flagged = result.is_novel
    if not len(result) or not exceeds_chance(result, flagged.mean()):
        return
    untested, resembled = untested_classes(result), result._batch.resembled
    # A class that is hardly learned fits no row best, not even its own.
    is_unlearned = np.isnan(result.shares.share[resembled])
    nearest = np.where(is_unlearned, resembled, result.fit.argmax(axis=1))
    beside = flagged & untested[nearest]
    if reason := why_batch_is_untested(result):
        reason = f"Drift would do the same, and could not be checked: {reason}."
    elif exceeds_chance(result, beside.mean()):
        sizes = np.bincount(nearest[beside])
        names = listing(result.classes[np.flatnonzero(sizes >= sizes.max() / 2)], 3)
        reason = (
            f"Many of them lie nearest to {names}, which has too few labelled rows to show "
            "whether it has grown or moved."
        )
    elif result.shares.share[-1] < (flagged.mean() - result.alpha) / 2:
        reason = "The estimated shares of the known classes leave little room for a new one."
    elif result.shares.low[-1] <= 0 and (unseen := result.shares.low[:-1] <= 0).any():
        reason = (
            f"Too few rows fit {listing(result.classes[unseen], 3)} to rule out that it has "
            "drifted."
        )
    else:
        return
    yield UNEXPLAINED(
        "warning",
        f"{percent(flagged.mean())} of the rows are flagged, where about {100 * result.alpha:g}% "
        f"would be by chance, and nothing shows that a new class is the cause. {reason}",
        f"Look at the flagged rows. If they are of known classes: {RELABEL}",
    )
