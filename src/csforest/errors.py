"""The errors and warnings that csforest raises on purpose."""

import difflib
from collections.abc import Iterable, Sequence
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """Data, a file or a setting cannot be used. The message gives the cause and the remedy."""


class CSForestWarning(UserWarning):
    """The result is computed, but something weakens it."""

    finding: Any = None  # the same in its parts, if it is one of a result's findings


class SmallClassWarning(CSForestWarning):
    """A class has too few calibration rows for the level that was asked for."""


class ArtefactWarning(CSForestWarning):
    """One column alone tells the batch from the training rows."""


class Notice(CSForestWarning):
    """Something was dealt with in a way that the user should know of."""


class ReadingNotice(Notice):
    """A file was read with a choice that the user should know of."""


def extra_module(name: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return import_module(name)
    except ImportError as error:
        raise InputError(
            f'This needs {name}. In the csforest checkout, run: pip install ".[{extra}]"'
        ) from error


def is_installed(*names: str) -> bool:
    """Say whether some optional dependencies are there, without importing them."""
    return all(find_spec(name) for name in names)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items for a message, and count the rest."""
    quoted = [repr(str(item)) for item in items]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def named(noun: str, items: Sequence[object]) -> str:
    """Write "the column 'a'" or "the columns 'a', 'b'"."""
    return f"the {noun}{'s' * (len(items) != 1)} {listing(items)}"


def suggestion(name: object, choices: Iterable[object]) -> str:
    """Return " Did you mean ...?" for the nearest choice, or nothing if none is near."""
    folded = {str(choice).casefold(): str(choice) for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
