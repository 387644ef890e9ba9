"""Say how to get labels: from files and sheets, or in a workspace, which asks for them itself."""

from collections.abc import Iterable

from csforest.diagnostics.result import Result
from csforest.findings import Finding

_FOR_FILES = "csforest sample", "--calibrate-on", "--learn"
ASKING = "`csforest export FOLDER --to-label N`"
IN_A_WORKSPACE = (
    f"Label the rows that the workspace asks for: {ASKING}, then `csforest label` (in Python, "
    "`to_label`, then `label`)."
)
_AS_A_BATCH = "Add the rows to the workspace as a batch, and label those that it asks for."
_AT_INIT = "A workspace takes such options when it is made, by `csforest init`."


def is_of_a_workspace(result: Result) -> bool:
    """Say whether a workspace scored the batch."""
    return result.n_sampled is not None


def sampling_command(result: Result) -> str:
    """Return the command that chooses random rows of this result's batch."""
    return ASKING if is_of_a_workspace(result) else "`csforest sample`"


def suited_remedy(result: Result, remedy: str) -> str:
    """Replace advice about sheets and files, if a workspace has no use for it."""
    if not is_of_a_workspace(result):
        return remedy
    if any(words in remedy for words in _FOR_FILES):
        return _AS_A_BATCH if result.is_frozen else IN_A_WORKSPACE
    is_about_options = " --" in remedy and ASKING not in remedy and _AT_INIT not in remedy
    return f"{remedy} {_AT_INIT}" if is_about_options else remedy


def with_suited_remedies(result: Result, findings: Iterable[Finding]) -> list[Finding]:
    """Do that for each finding."""
    return [found._replace(remedy=suited_remedy(result, found.remedy)) for found in findings]
