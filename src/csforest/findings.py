"""What csforest has to tell the user, as data.

A check returns findings of its own `FindingKind`, and the result carries them. They are shown once,
by the method that the user called or by the command. What is said while files are read, before
there is a result, goes to the listener of the caller's own thread, or else to Python's warnings.
"""

import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal, NamedTuple

from csforest.errors import CSForestWarning, Notice, ReadingNotice

Severity = Literal["note", "warning", "unreliable"]
SEVERITIES = ("unreliable", "warning", "note")


class Finding(NamedTuple):
    """One thing that a check found.

    Attributes
    ----------
    kind : str
        A word that programs can rely on, such as "drift".
    severity : str
        "note", "warning", or "unreliable" if the sets should not be used.
    text : str
        What was found, with the evidence.
    remedy : str
        What to do about it. It is empty if nothing need be done.
    """

    kind: str
    severity: Severity
    text: str
    remedy: str = ""

    def __str__(self) -> str:
        return f"{self.text} {self.remedy}".strip()


@dataclass(frozen=True)
class FindingKind:
    """What all findings of one kind share. Define it beside its check."""

    name: str
    cause: str = "a check raised a warning"  # as the verdict gives it
    unreliable_cause: str | None = None  # the same, if it is surer for an unreliable finding
    first_step: str = "Label 150 random rows"  # the verdict's advice, if it is unreliable
    caveat: str | None = None  # what the verdict says even of a note; "{text}" is its own text
    category: type[CSForestWarning] | None = None  # of its Python warning
    voids_proof: bool = False  # as a warning, it puts the proof's assumptions in doubt
    refutes_promise: bool = False  # it shows that coverage has failed
    outlasts_batch: bool = False  # a frozen model repeats such a warning for all later rows
    at_any_level: bool = False  # it bears on p-values, whatever alpha is
    counts_rows: bool = False  # its words change with the rows and alpha, so one such is enough
    needs_sample: bool = False  # a piece of a stream cannot show it

    def __post_init__(self) -> None:
        FINDING_KINDS[self.name] = self

    def __call__(self, severity: Severity, text: str, remedy: str = "") -> Finding:
        """Return a finding of this kind."""
        return Finding(self.name, severity, text, remedy)


FINDING_KINDS: dict[str, FindingKind] = {}
READING = FindingKind("reading", category=ReadingNotice)  # how a file was read
OTHER_KIND = FindingKind("other")
_listener: ContextVar[Callable[[Finding], None] | None] = ContextVar("listener", default=None)


def kind_of(finding: Finding) -> FindingKind:
    """Return what is known of a finding's kind."""
    return FINDING_KINDS.get(finding.kind, OTHER_KIND)


def any_unreliable(findings: Iterable[Finding]) -> bool:
    """Say whether, by these findings, the sets should not be used."""
    return any(found.severity == "unreliable" for found in findings)


def worst_first(findings: Iterable[Finding]) -> list[Finding]:
    """Sort by severity, and drop repeats."""
    return sorted(dict.fromkeys(findings), key=lambda found: SEVERITIES.index(found.severity))


@contextmanager
def listening(listener: Callable[[Finding], None]) -> Iterator[None]:
    """Hand what this thread announces to `listener`, in place of Python's warnings."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def is_listening() -> bool:
    """Say whether this thread's findings go to a listener."""
    return _listener.get() is not None


_NOT_THE_CALLER = "csforest", "contextlib"  # the second runs our decorators


def _warn(finding: Finding, category: type[CSForestWarning] | None) -> None:
    """Issue a warning that points at the first caller outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_CALLER:
        level, frame = level + 1, frame.f_back
    warning = (category or (Notice if finding.severity == "note" else CSForestWarning))(
        str(finding)
    )
    warning.finding = finding
    warnings.warn(warning, stacklevel=level)


def announce(
    findings: Iterable[Finding], category: type[CSForestWarning] | None = None
) -> tuple[Finding, ...]:
    """Tell the user of each finding now, and return them."""
    found = tuple(findings)
    for finding in found:
        if listener := _listener.get():
            listener(finding)
        else:
            _warn(finding, category or kind_of(finding).category)
    return found


def notice(text: str, kind: FindingKind = READING) -> None:
    """Say what was decided about a file."""
    announce([kind("note", text)], ReadingNotice)


def warn(text: str, severity: Severity = "warning") -> None:
    """Say something that is of no particular kind."""
    announce([OTHER_KIND(severity, text)])
