"""The members of `Prediction` that only programs written for earlier releases use."""

from csforest.diagnostics.result import Result
from csforest.diagnostics.testable import FEWEST_ROWS
from csforest.findings import Finding


class OlderNames(Result):
    """Each gives some of the findings as plain text."""

    def all_findings(self) -> list[Finding]:
        """Return the findings, the worst first."""
        raise NotImplementedError

    @property
    def notes(self) -> tuple[str, ...]:
        """Kept for compatibility. The texts of `raised`. Use `findings`."""
        return tuple(map(str, self.raised))

    def _note(self, *kinds: str) -> str | None:
        found = (f for f in self.all_findings() if f.kind in kinds and f.severity != "note")
        return " ".join(map(str, found)) or None

    @property
    def small_class_note(self) -> str | None:
        """Kept for compatibility. The text of any finding of the kind "small_class"."""
        return self._note("small_class")

    @property
    def few_groups_note(self) -> str | None:
        """Kept for compatibility. The text of any finding of the kind "few_groups"."""
        return self._note("few_groups")

    @property
    def drift_note(self) -> str | None:
        """Kept for compatibility. The text of any finding that a known class has changed."""
        moved = len(self) >= FEWEST_ROWS and self.drift_test.suspect.any()
        return self._note("drift", "clustered", "changed_mix") or (
            self._note("artefact") if moved else None
        )

    def all_notes(self) -> list[str]:
        """Return all findings as text. Kept for compatibility. Use `findings`.

        Returns
        -------
        list of str
        """
        return list(map(str, self.all_findings()))
