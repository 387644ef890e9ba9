"""What was typed and what was found in this run."""

import shlex
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from csforest.cli.terminal import show_finding
from csforest.findings import Finding, kind_of

if TYPE_CHECKING:
    from csforest.prediction import Prediction


@dataclass
class Transcript:
    """One run of the command."""

    arguments: list[str] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)
    is_stream: bool = False  # its pieces are no samples of it, so their mix of rows shows nothing
    is_holding: bool = False  # until a verdict can come first

    @property
    def command(self) -> str:
        """The line that repeats the run."""
        return shlex.join(["csforest", *self.arguments])

    def add(self, new: Finding) -> None:
        """Take in a finding once. In a stream, a check that counts rows speaks only once too."""
        if new in self.findings or (self.is_stream and kind_of(new).needs_sample):
            return
        if kind_of(new).counts_rows and any(new[:2] == old[:2] for old in self.findings):
            return
        self.findings.append(new)
        if not self.is_holding:
            show_finding(new)

    def release(self) -> list[Finding]:
        """Stop holding warnings back, and return those that were."""
        held, self.is_holding = self.findings * self.is_holding, False
        return held

    def added_to(self, result: "Prediction") -> "Prediction":
        """Return the result with what the reader, and any later step, had to say.

        Whoever shows the result shows those, so they are held back no more.
        """
        own = result.all_findings()
        held = self.release()
        return result.with_findings(f for f in held if f not in own and not kind_of(f).counts_rows)
