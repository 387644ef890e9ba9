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


def is_of_a_workspace(result: Result) -> bool:
    """Say whether a workspace scored the batch."""
    return result.n_sampled is not None


def sampling_command(result: Result) -> str:
    """Return the command that chooses random rows of this result's batch."""
    return ASKING if is_of_a_workspace(result) else "`csforest sample`"


def suited_remedy(result: Result, remedy: str) -> str:
    """Replace advice about sheets and files, if a workspace has no use for it."""
    is_about_files = any(words in remedy for words in _FOR_FILES)
    return IN_A_WORKSPACE if is_about_files and is_of_a_workspace(result) else remedy


def with_suited_remedies(result: Result, findings: Iterable[Finding]) -> list[Finding]:
    """Do that for each finding."""
    return [found._replace(remedy=suited_remedy(result, found.remedy)) for found in findings]
