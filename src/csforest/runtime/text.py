"""Compare users' text, and show it as text."""

import re
import unicodedata

# Control characters, and the marks that reorder what follows them.
_INVISIBLE = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def folded(text: str) -> str:
    """Return what is left of a name or category when case and padding are ignored."""
    return " ".join(unicodedata.normalize("NFKC", text).upper().casefold().split())


def visible(text: object, longest: int | None = None) -> str:
    """Spell out the characters that a terminal would obey, and shorten to `longest`."""
    shown = _INVISIBLE.sub(lambda found: repr(found[0])[1:-1], str(text))
    return shown if longest is None or len(shown) <= longest else shown[: longest - 1] + "…"


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """Write "1 row" or "2,000 rows"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def rate(value: float) -> str:
    """Write a rate to three places, or a dash if it is over no rows."""
    return "-" if value != value else f"{value:.3f}"


def percent(share: float) -> str:
    """Write a share as a percentage, or a dash if it is unknown."""
    return "-" if share != share else f"{share:.1%}"


def as_unicode(value: object) -> str:
    """Write a value as text that UTF-8 can hold, with any lone surrogate spelt out."""
    return str(value).encode(errors="backslashreplace").decode()
