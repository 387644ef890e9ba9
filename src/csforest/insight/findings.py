"""What a check has to tell the user."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from csforest.errors import ArtefactWarning, CSForestWarning, Notice, SmallClassWarning, warn

Severity = Literal["note", "warning", "unreliable"]
SEVERITIES = ("unreliable", "warning", "note")
_CATEGORIES = {
    "artefact": ArtefactWarning,
    "small_class": SmallClassWarning,
    "no_discovery": SmallClassWarning,
}


class Finding(NamedTuple):
    """One thing that bears on a result."""

    kind: str
    severity: Severity
    text: str  # the evidence
    remedy: str = ""

    def __str__(self) -> str:
        return f"{self.text} {self.remedy}".strip()


def worst_first(findings: Iterable[Finding]) -> list[Finding]:
    """Sort by severity, and drop repeats."""
    return sorted(dict.fromkeys(findings), key=lambda found: SEVERITIES.index(found.severity))


def announce(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """Issue each finding as a Python warning, and return them."""
    found = tuple(findings)
    for finding in found:
        usual = Notice if finding.severity == "note" else CSForestWarning
        warn(str(finding), _CATEGORIES.get(finding.kind, usual), finding)
    return found
