"""Sum a result up in words. The verdict follows from what was found, and from nothing else."""

from collections.abc import Sequence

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
from csforest.findings import Finding, kind_of
from csforest.runtime.text import counted, percent

_MOST_CAUSES = 3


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
