"""Decide whether to align the two files, and say what was done."""

from collections.abc import Iterator

from csforest.analysis.causes import mix_behind
from csforest.data.table import RowSource
from csforest.diagnostics.artefacts import ARTEFACT
from csforest.diagnostics.losses import Losses
from csforest.diagnostics.result import Inputs
from csforest.diagnostics.scales import NORMALISATION
from csforest.diagnostics.testable import why_batch_is_untested
from csforest.findings import Finding, FindingKind
from csforest.prediction import Prediction
from csforest.runtime.text import percent

ALIGNED = FindingKind("aligned", "the two files were aligned, which has no proof", voids_proof=True)


def why_not_align(result: Prediction, inputs: Inputs, batch: RowSource) -> str | None:
    """Return the reason, if there is one. Needless aligning moves new classes onto known ones."""
    losses = Losses.of(result)
    if not losses.is_widespread(result):
        if reason := why_batch_is_untested(result):
            return f"drift could not be checked, as {reason}"
        return "the checks found no drift that most classes share, and aligning can hide new ones"
    if mix := mix_behind(result, losses, inputs, batch):
        return f"the changed mix of {mix.column!r} explains the drift"
    return None


def not_aligned(reason: str | None) -> Finding:
    """Say that nothing was done. Without a `reason`, it was for want of numbers."""
    reason = reason or "that needs at least two columns of numbers"
    return ALIGNED("note", f"The files were not aligned: {reason}.")


def after_aligning(before: Prediction) -> Iterator[Finding]:
    """Say that the files were aligned. What set their columns apart is then only a remark."""
    yield ALIGNED(
        "warning",
        f"The known classes had moved, and {percent(before.is_unmatched.mean())} of the rows "
        "fitted none, so the two files were aligned. More known rows than alpha may still be "
        "missed. A new class that is like a known one may have been moved onto it.",
        "For a proved promise, label random rows of the batch (csforest sample).",
    )
    for finding in before.raised:
        is_corrected = finding.kind in (ARTEFACT.name, NORMALISATION.name)
        if is_corrected and finding.severity != "note":
            yield Finding(finding.kind, "note", f"Before aligning: {finding.text}")
        else:
            yield finding
