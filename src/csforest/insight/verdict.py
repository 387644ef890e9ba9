"""Gather all checks, and sum them up."""

from collections.abc import Sequence

from scipy.special import bdtrc

from csforest.insight.checks import limits, moves, overlap, pools, sizes
from csforest.insight.findings import Finding, worst_first
from csforest.insight.result import Result
from csforest.runtime.text import counted, percent

_CAUSES = {
    "artefact": "a column differs between the files",
    "clustered": "rows come in clusters",
    "drift": "a known class may have moved",
    "few_groups": "coverage is only approximate",
    "few_trees": "there are too few trees",
    "groups": "the groups are not like those that calibrate",
    "identifier": "a column looks like an identifier",
    "label_shift": "the mix of the pooled classes has changed",
    "labels": "the true labels do not match the classes",
    "leak": "a column may give the class away",
    "many_classes": "with so many classes most sets hold several",
    "new_value": "a category seems to have been renamed",
    "no_discovery": "the classes are too small for an alert list",
    "normalisation": "one file holds raw counts and the other normalised values",
    "odd_rows": "a few odd calibration rows loosen the threshold",
    "recent": "the recent rows are unlike the batch",
    "repeats": "repeated rows may cost coverage",
    "small_batch": "the batch is too small to learn from",
    "small_class": "a small class is in too many sets",
    "unequal_groups": "the large groups are missed more often",
    "unexplained": "many rows are flagged, and nothing shows that they are new",
    "uninformative": "the columns say little about the classes",
    "unlabelled": "recent rows were skipped in labelling",
}
_FIRST_STEPS = {
    "normalisation": "Give both in one form, and if that does not help, label some rows",
    "artefact": "Correct or drop that column; if the change is real, label some rows",
    "clustered": "Name the clusters with --group-by, drop any synthetic rows, or label some rows",
}
_UNSETTLED = {
    "absent": "A class seems absent, which cannot be told from its having moved onto another.",
    "leak": "A column gives the class away, and only you can tell whether it should.",
}
_MOST_CAUSES, _LEVEL = 3, 0.01


def check_result(result: Result) -> list[Finding]:
    """Run the checks that need only the result."""
    small = list(sizes.on_small_classes(result))
    vague = [] if small else overlap.on_overlap(result)
    drift = list(moves.on_drift(result))
    has_cause = any(found.severity == "unreliable" for found in result.raised) or any(
        found.kind == "drift" for found in drift
    )
    return [
        *drift,
        *(() if has_cause else limits.on_unexplained(result)),
        *small,
        *sizes.on_few_groups(result),
        *sizes.on_unequal_groups(result),
        *pools.on_mix(result),
        *pools.on_recent_mix(result),
        *vague,
        *limits.on_unchecked(result),
    ]


def gathered(result: Result, checked: Sequence[Finding]) -> list[Finding]:
    """Join those to what was found while scoring. A result of the first release has only texts."""
    told = set(map(str, result.raised))
    bare = [Finding("other", "warning", note) for note in result.notes if note not in told]
    return worst_first([*result.raised, *bare, *checked])


def _outcome(result: Result, is_sound: bool = False) -> str:
    counts = result.counts()
    text = (
        f"Of {counted(len(result), 'row')}, {counts['single']:,} got one class, "
        f"{counts['multiple']:,} several and {counts['novel']:,} none"
    )
    if limits.why_batch_is_untested(result) or not result.reference.counts().all():
        return text + "."
    share, low, _ = (values[-1] for values in result.shares)
    if low > 0:
        return f"{text}; about {percent(share)} of the batch seems new."
    chance = bdtrc(counts["novel"] - 1, len(result), 1.5 * result.alpha)
    if is_sound and chance < _LEVEL:
        return f"{text}; that is more than chance would flag."
    return f"{text}; there is no clear sign of a new class." if is_sound else text + "."


def _caveats(findings: Sequence[Finding]) -> list[str]:
    """Return the sentences that say what the checks could not settle."""
    notes = [found for found in findings if found.severity == "note"]
    unsettled = [_UNSETTLED[found.kind] for found in notes if found.kind in _UNSETTLED]
    return [*(found.text for found in notes if found.kind == "unchecked"), *unsettled]


def _on_nothing_flagged(result: Result) -> str | None:
    if result.can_flag:
        return None
    text = "Nothing can be flagged as new, because a class with too few rows is in every set"
    if n_rows := int(result.is_unmatched.sum()):
        text += f"; {n_rows:,} of {counted(len(result), 'row')} fit no class that could be tested"
    return text + "."


def verdict(result: Result, findings: Sequence[Finding]) -> str:
    """Say in a few sentences what the result is worth. `findings` have the worst first."""
    serious = [found.kind for found in findings if found.severity != "note"]
    caveats, blind = _caveats(findings), _on_nothing_flagged(result)
    if not serious and not caveats:
        return f"No check found a problem. {_outcome(result, is_sound=True)}"
    if not serious:
        start = "Not everything could be checked, though the other checks passed."
        return " ".join([start, *caveats, _outcome(result)])
    if findings[0][:2] == ("small_class", "unreliable"):
        return f"These sets should not be used. {blind} Pass --coverage pooled, or add rows."
    if findings[0].severity == "unreliable":
        cause = "the known classes have moved" if serious[0] == "drift" else _CAUSES[serious[0]]
        step = _FIRST_STEPS.get(serious[0], "Label 150 random rows")
        return (
            f"These sets should not be used: {cause}, and {moves.flagged_shares(result)}. "
            f"{step} of the batch with `csforest sample`."
        )
    causes = dict.fromkeys(_CAUSES.get(kind, "a check raised a warning") for kind in serious)
    start = f"Use these sets with care: {'; '.join(list(causes)[:_MOST_CAUSES])}."
    return " ".join(filter(None, [start, blind, *caveats, _outcome(result)]))
