"""Say what is promised of the accepted rows, and why none is accepted if none is."""

from collections.abc import Sequence

import numpy as np
from scipy.special import betaincinv

from csforest.decisions.accepting import Basis, Decisions
from csforest.diagnostics.promise import outside_the_proof, unpromised_classes
from csforest.diagnostics.remedies import suited_remedy, with_suited_remedies
from csforest.diagnostics.result import Result
from csforest.errors import listing
from csforest.findings import Finding, FindingKind
from csforest.runtime.text import percent

KNOWN_ONLY = FindingKind("known_only")
NONE_ACCEPTED = FindingKind("none_accepted", "no row can be accepted", counts_rows=True)
_MOST_RUNS = 0.95
_NEW_ROWS = (
    "An accepted row of a new class is wrong too, and adds to that error by an amount that cannot "
    "be known without labels."
)
_FULL_PROMISE = (
    "For a promise about all accepted rows, label random rows of the batch, new ones too: "
    "`csforest sample`, then --calibrate-on (in Python, `sample`, then `calibrate`)."
)


def _level(decisions: Decisions) -> str:
    return f"{100 * decisions.max_error:g}%"


def _for_whom(decisions: Decisions) -> str:
    start = f"On average at most {_level(decisions)} of the accepted rows"
    if decisions.basis is Basis.LABELS:
        return (
            f"{start} are wrong, new classes included. That is proved, if the labelled rows were "
            "drawn at random and the model was not given them."
        )
    if decisions.basis is Basis.RECENT:
        return (
            f"{start} are wrong, new classes included, if the recent rows are a random sample of "
            "this batch or one like it. That is observed, not proved."
        )
    if decisions.basis is Basis.PERIODS:
        return (
            f"{start} are wrong, new classes included, if this batch is like the last one whose "
            "random rows were labelled. That is observed, not proved."
        )
    mix = "" if decisions.basis is Basis.REWEIGHTED else " and keep their shares"
    return (
        f"{start} of known classes are wrong, if those classes have not changed{mix}. That is "
        f"observed, not proved."
    )


def _on_new_classes(result: Result) -> str:
    learned = ""
    if (unpromised := unpromised_classes(result)).any():
        names = listing(result.classes[unpromised], 5)
        learned = f" So can rows of the learned {names}, which too few random rows have checked."
    return f"{_NEW_ROWS}{learned} {suited_remedy(result, _FULL_PROMISE)}"


def highest_error(decisions: Decisions) -> float:
    """Return about the error that nineteen runs in twenty stay under.

    The checked rows that are above the limit are one sample, and the accepted rows another.
    """
    n_accepted, level = int(decisions.accepted.sum()), decisions.max_error
    n_checked = decisions.curve.n_checked * n_accepted / len(decisions.accepted)
    n = 1 / (1 / n_checked + 1 / n_accepted)
    return float(betaincinv(level * n + 1, (1 - level) * n, _MOST_RUNS))


def decision_promise(
    decisions: Decisions, result: Result, findings: Sequence[Finding], is_whole: bool = True
) -> str:
    """Say whom the bound is for, whether it is proved, and how far one run may be off.

    That last is left out unless the rows are a whole batch.
    """
    if decisions.is_refused:
        return " ".join(map(str, with_suited_remedies(result, on_decisions(decisions))))
    parts = [_for_whom(decisions)]
    if decisions.basis is not Basis.LABELS and (doubt := outside_the_proof(result, findings)):
        parts.append(f"It may not hold here, since {doubt}.")
    if is_whole and decisions.accepted.any():
        highest = percent(highest_error(decisions))
        parts.append(
            f"A single run may be off, but that error stays under about {highest} nineteen times "
            "in twenty."
        )
    if not decisions.basis.covers_new_classes:
        parts.append(_on_new_classes(result))
    return " ".join(parts)


def _on_none_accepted(decisions: Decisions) -> Finding:
    curve, level = decisions.curve, _level(decisions)
    text = f"No row can be accepted with an error of at most {level}."
    if len(curve.limits) and curve.errors[0] < 1:
        least = np.ceil(1000 * curve.errors[0]) / 1000
        text += f" The least error at which any can is {least:g}."
    if (needed := curve.checks_needed(decisions.max_error)) is None:
        text += " Even the surest guesses are wrong too often, or all rows look new."
        return NONE_ACCEPTED("warning", text, "Allow a larger error, or add better columns.")
    text += (
        f" The guesses were checked on labelled rows that are worth {curve.n_checked:,.0f}, and "
        f"{level} needs about {needed:,} or more."
    )
    remedy = "Label more random rows of the batch (csforest sample), or allow a larger error."
    return NONE_ACCEPTED("warning", text, remedy)


def on_decisions(decisions: Decisions) -> list[Finding]:
    """Say why nothing is accepted; or else, if so, that the promise leaves out new classes."""
    if decisions.is_refused:
        text = "No row is accepted, because the verdict is that these sets should not be used."
        return [NONE_ACCEPTED("warning", text, _FULL_PROMISE)]
    if len(decisions.accepted) and np.isinf(decisions.curve.limit(decisions.max_error)):
        return [_on_none_accepted(decisions)]
    if decisions.basis.covers_new_classes:
        return []
    text = f"The error of {_level(decisions)} is promised for rows of known classes. {_NEW_ROWS}"
    return [KNOWN_ONLY("note", text, _FULL_PROMISE)]
