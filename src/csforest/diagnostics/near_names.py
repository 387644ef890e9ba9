"""Notice a name that is nearly one in use, since a slip would start a class of its own."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from csforest.findings import Finding, FindingKind
from csforest.runtime.text import folded

NEAR_NAME = FindingKind("near_name", "a name is nearly another")
_SHORTEST = 5  # letters: shorter names that differ in one are mostly meant to


def _bare(name: object) -> str:
    return re.sub(r"[\s_.\-]+", "", re.sub(r"\.0+$", "", folded(str(name)))) or str(name)


def _are_one_slip_apart(first: str, second: str) -> bool:
    """Say whether one letter was added, changed, or swapped with the next."""
    while first and second and first[0] == second[0]:
        first, second = first[1:], second[1:]
    while first and second and first[-1] == second[-1]:
        first, second = first[:-1], second[:-1]
    is_swap = len(first) == 2 and first == second[::-1]
    return (first + second).isalpha() and (is_swap or max(len(first), len(second)) == 1)


def near_name(name: Any, names: Iterable[Any]) -> Any | None:
    """Return the one of `names` that `name` may be a slip for; None if it is one of them."""
    names, bare = list(names), _bare(name)
    if name in names:
        return None
    for other in names:
        is_long = min(len(bare), len(_bare(other))) >= _SHORTEST
        if bare == _bare(other) or (is_long and _are_one_slip_apart(bare, _bare(other))):
            return other
    return None


def on_near_names(
    given: Iterable[Any],
    names: list[Any],
    remedy: str = "If so, rename it to that, which merges the two; or undo.",
) -> Iterator[Finding]:
    """Ask about each new name that is nearly one in use, or one before it."""
    names = list(names)
    for name in dict.fromkeys(given):
        if (other := near_name(name, names)) is not None:
            yield NEAR_NAME("warning", f"{name!r} is a new name. Did you mean {other!r}?", remedy)
        names.append(name)
