"""What a check has to tell the user."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from csforest.errors import ArtefactWarning, CSForestWarning, Notice, warn


class Finding(NamedTuple):
    """One thing that bears on a result."""

    kind: str
    severity: Literal["note", "warning"]
    text: str
    remedy: str = ""

    def __str__(self) -> str:
        return f"{self.text} {self.remedy}".strip()


def announce(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Issue each finding as a Python warning, and return them."""
    found = tuple(findings)
    for finding in found:
        usual = Notice if finding.severity == "note" else CSForestWarning
        warn(str(finding), ArtefactWarning if finding.kind == "artefact" else usual)
    return found
