"""What was typed and what was warned of in this run."""

import shlex
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from csforest.cli.terminal import say
from csforest.errors import IdentifierNotice, Notice, ReadingNotice
from csforest.insight.findings import Finding

if TYPE_CHECKING:
    from csforest.prediction import Prediction

_HEADINGS = {"note": "Note", "warning": "Warning", "unreliable": "Warning (unreliable)"}
_COUNTED = {
    "small_class",
    "drift",
    "absent",
    "uninformative",
    "many_classes",
    "label_shift",
    "unexplained",
}


def show_finding(finding: Finding) -> None:
    """Print the evidence, and the remedy on a line of its own."""
    say(f"{_HEADINGS[finding.severity]}: {finding.text}")
    if finding.remedy:
        say(f"  {finding.remedy}")


def _as_finding(message: Warning | str) -> Finding:
    if isinstance(found := getattr(message, "finding", None), Finding):
        return found
    kind = "reading" if isinstance(message, ReadingNotice) else "other"
    kind = "identifier" if isinstance(message, IdentifierNotice) else kind
    return Finding(kind, "note" if isinstance(message, Notice) else "warning", str(message))


@dataclass
class Transcript:
    """One run of the command."""

    arguments: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    ignored: frozenset[str] = frozenset()  # kinds
    is_holding: bool = False  # until a verdict can come first

    @property
    def command(self) -> str:
        """The line that repeats the run."""
        return shlex.join(["csforest", *self.arguments])

    def show_warning(self, message: Warning | str, *_: Any, **__: Any) -> None:
        """Take in a warning once. In a stream, a check that counts rows speaks only once too."""
        new = _as_finding(message)
        if new in self.findings or new.kind in self.ignored:
            return
        if new.kind in _COUNTED and any(new[:2] == old[:2] for old in self.findings):
            return
        self.findings.append(new)
        if not self.is_holding:
            show_finding(new)

    def release(self) -> list[Finding]:
        """Stop holding warnings back, and return those that were."""
        held, self.is_holding = self.findings * self.is_holding, False
        return held

    def added_to(self, result: "Prediction") -> "Prediction":
        """Return the result with what the reader, and any later step, had to say."""
        own = result.all_findings()
        return result.with_findings(
            f for f in self.findings if f not in own and f.kind not in _COUNTED
        )


current = Transcript()
