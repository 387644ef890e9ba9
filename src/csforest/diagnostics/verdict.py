"""Sum a result up in words. The verdict follows from what was found, and from nothing else."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csforest.diagnostics.count import FEWEST_IN_A_GROUP, far_rows, novel_count
from csforest.diagnostics.estimates import batch_shares
from csforest.diagnostics.losses import ALIGN, CHANGED_MIX, Losses, flagged_shares, mix_in_words
from csforest.diagnostics.remedies import is_of_a_workspace, sampling_command
from csforest.diagnostics.result import Result
from csforest.diagnostics.sizes import SMALL_CLASS
from csforest.diagnostics.testable import UNCHECKED, untested_classes, why_batch_is_untested
from csforest.errors import listing
from csforest.findings import Finding, any_unreliable, kind_of
from csforest.runtime.arrays import Mask
from csforest.runtime.text import counted, percent

_MOST_CAUSES = 3
_ABOUT = 0.9  # an estimate that is further below the count would contradict it


def _outcome(result: Result, is_sound: bool = False) -> str:
    counts = result.counts()
    text = (
        f"Of {counted(len(result), 'row')}, {counts['single']:,} got one class, "
        f"{counts['multiple']:,} got several, and {counts['novel']:,} got none (flagged as novel)"
    )
    if sign := _sign_of_news(result):
        return f"{text}. {sign}"
    if not is_sound or why_batch_is_untested(result) or np.isnan(result.shares.share).any():
        return text + "."
    # Without the groups, only the number of flagged rows has been looked at.
    how = " in these numbers" if result.n_new_groups is None else ""
    return f"{text}; there is no clear sign of a new class{how}."


def _counted_rows(result: Result, count: int, has_moved: bool) -> str:
    rows = counted(count, "row is", "rows are")
    unflagged = " (not all of them are flagged)" if count > result.is_unmatched.sum() else ""
    text = f"at least {rows} of no known class{unflagged}"
    if has_moved or untested_classes(result).all():
        return text
    share = float(batch_shares(result, 0.95).share[-1])
    about = f", and about {percent(share)} of the batch seems new"
    return text + about * (share * len(result) >= _ABOUT * count)


def _explained_by_drift(result: Result, moved: Mask) -> int:
    """Count the rows that resemble a class which has moved, less those still in place."""
    if not moved.any():
        return 0
    in_place = np.nansum(result.shares.low[:-1][moved]) * len(result)
    return max(round(moved[result._batch.resembled].sum() - in_place), 0)


def _on_drifted_rows(result: Result, moved: Mask) -> str:
    text = (
        f"A drift of {listing(result.classes[moved], 3)} would explain the flagged rows, so they "
        "are not counted as new."
    )
    if n_groups := result.n_new_groups:
        text += (
            f" Still, {counted(n_groups, 'group of them is', 'groups of them are')} worth a look."
        )
    return text


class _News(NamedTuple):
    """The signs of a new class, less those that a drift would explain."""

    n_rows: int  # at least so many are of no known class
    n_far: int
    n_groups: int
    moved: Mask  # the classes that have drifted
    is_from_drift: bool  # there were signs, before that was allowed for

    @classmethod
    def of(cls, result: Result) -> "_News":
        # The count allows for a changed mix.
        moved = Losses.of(result).moved & (result.mix is None)
        whole_count = novel_count(result, 0.95)
        count = max(whole_count - _explained_by_drift(result, moved), 0)
        n_far = int((far_rows(result) & ~moved[result._batch.resembled]).sum())
        n_groups = (result.n_new_groups or 0) if count or not moved.any() else 0
        return cls(count, n_far, n_groups, moved, bool(whole_count or result.n_new_groups))

    @property
    def is_sure(self) -> bool:
        """Whether there is more than groups, which alone prove nothing."""
        return bool(self.n_rows) or self.n_far >= FEWEST_IN_A_GROUP

    def claim(self, result: Result) -> str | None:
        """Say that something is new, or may be; None if nothing shows that."""
        if not (self.is_sure or self.n_groups):
            return None
        is_unchecked = self.moved.any() or why_batch_is_untested(result)
        start = "Unless the known classes have changed, something" if is_unchecked else "Something"
        return f"{start} {'is' if self.is_sure else 'may be'} new"


def _sign_of_news(result: Result) -> str | None:
    """Give one answer from the count, the rows that are far out, and any groups."""
    news = _News.of(result)
    signs = []
    if news.n_rows:
        signs.append(_counted_rows(result, news.n_rows, bool(news.moved.any())))
    if news.n_far:
        signs.append(f"{counted(news.n_far, 'row lies', 'rows lie')} far beyond all training rows")
    if news.n_groups:
        groups = counted(news.n_groups, "group of rows is", "groups of rows are")
        signs.append(f"{groups} likely new")
    if not signs:
        return _on_drifted_rows(result, news.moved) if news.is_from_drift else None
    if claim := news.claim(result):
        return f"{claim}: {'; '.join(signs)}."
    return f"There is no clear sign of a new class, but {signs[0]}."


class Answer(NamedTuple):
    """The verdict in brief, for the top of a page."""

    trust: str  # "sound", "unchecked", "care" or "unusable"
    heading: str  # whether anything is new, unless the sets cannot tell
    extent: str  # how much is, or why they cannot; empty if the heading says it all
    is_new: bool

    @classmethod
    def of(cls, result: Result, findings: Sequence[Finding]) -> "Answer":
        """Answer as `verdict` does."""
        if any_unreliable(findings):
            return cls("unusable", "These sets should not be used", _cause(findings), False)
        trust = "unchecked" if _caveats(findings) else "sound"
        if any(found.severity == "warning" for found in findings):
            trust = "care"
        news = _News.of(result)
        if claim := news.claim(result):
            return cls(trust, claim, _extent(news, result), True)
        if not result.can_flag:
            return cls(trust, "Nothing can be flagged as new", "", False)
        return cls(trust, "There is no clear sign of a new class", "", False)


def _cause(findings: Sequence[Finding]) -> str:
    kind = kind_of(findings[0])
    cause = kind.unreliable_cause or kind.cause
    return f"{cause[0].upper()}{cause[1:]}."


def _extent(news: _News, result: Result) -> str:
    groups = f"{counted(news.n_groups, 'group is', 'groups are')} likely new"
    if not news.is_sure:
        return f"{groups}."
    rows = f"{counted(news.n_far, 'row lies', 'rows lie')} far beyond all training rows"
    if news.n_rows:
        rows = f"At least {counted(news.n_rows, 'row is', 'rows are')} of no known class"
    text = f"{rows}, and {groups}." if news.n_groups else f"{rows}."
    if news.n_rows > result.is_unmatched.sum():
        text += " Not all new rows are flagged, so some may be accepted wrongly."
    return text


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
    mix = [*mix_in_words(result.mix)] if result.mix else []
    if findings[0][:2] == (CHANGED_MIX.name, "unreliable"):
        return " ".join([f"These sets should not be used: {CHANGED_MIX.cause}.", *mix])
    if findings[0].severity == "unreliable":
        cause, step = serious[0].unreliable_cause or serious[0].cause, serious[0].first_step
        aligning = f" {ALIGN}" * (result.may_align and not is_of_a_workspace(result))
        return (
            f"These sets should not be used: {cause}, and {flagged_shares(result)}. "
            f"{step} of the batch, chosen by {sampling_command(result)}.{aligning}"
        )
    causes = dict.fromkeys(kind.cause for kind in serious)
    start = f"Use these sets with care: {'; '.join(list(causes)[:_MOST_CAUSES])}."
    return " ".join(filter(None, [start, *mix, blind, *caveats, _outcome(result)]))
