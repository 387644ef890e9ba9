"""What was typed and what was warned of in this run, kept for the report."""

import shlex
from dataclasses import dataclass, field
from typing import Any

from csforest.cli.terminal import say
from csforest.errors import Notice, ReadingNotice, SmallClassWarning

_RARE_CLASSES = " To leave classes out, pass --min-class-size N or --classes A,B."


@dataclass
class Transcript:
    """One run of the command."""

    arguments: list[str] = field(default_factory=list)
    warnings: dict[str, Warning | str] = field(default_factory=dict)

    def show_warning(self, message: Warning | str, *_: Any, **__: Any) -> None:
        """Print a warning once, without Python's file and line."""
        repeats_itself = isinstance(message, SmallClassWarning) and any(
            str(message)[:80] == text[:80]
            for text in self.warnings  # a stream's counts differ
        )
        if str(message) not in self.warnings and not repeats_itself:
            self.warnings[str(message)] = message
            heading = "Note" if isinstance(message, Notice) else "Warning"
            say(f"{heading}: {message}{_RARE_CLASSES * isinstance(message, SmallClassWarning)}")

    def for_report(self, every_warning: bool = False) -> dict[str, Any]:
        """Return the command line and the notes on reading, as the report takes them."""
        said = self.warnings.items()
        notices = [text for text, kind in said if every_warning or isinstance(kind, ReadingNotice)]
        return {"command": shlex.join(["csforest", *self.arguments]), "notices": notices}


current = Transcript()
