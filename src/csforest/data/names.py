"""Match the features of two matrices by name, whichever way each of them names its genes."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from csforest.errors import InputError, listing

# Other names of the features: what each set of them is called, and then each feature's name in it.
Aliases = Mapping[str, Mapping[str, str]]
_NEARLY_ALL = 0.9
POSITION = "their positions"
_VERSION = re.compile(r"(?<=\d{6})\.\d+$")  # as in ENSG00000141510.17


def distinct_names(names: Sequence[Any], joint: str = "-") -> list[str]:
    """Add numbers to names that repeat, as AnnData does: a, a-1, a-2."""
    counts: Counter[str] = Counter()
    taken, seen, result = set(map(str, names)), set(), []
    for name in map(str, names):
        own = name
        while name in seen and own in taken:
            counts[name] += 1
            own = f"{name}{joint}{counts[name]}"
        seen.add(name)
        taken.add(own)
        result.append(own)
    return result


def on_repeats(names: Sequence[Any]) -> str:
    """Say which names repeat, if any do."""
    if not (twice := [name for name, n in Counter(map(str, names)).items() if n > 1]):
        return ""
    return (
        f"Several features are named {listing(twice, 3)}. They are matched in their order, as "
        f"{twice[0]!r}, {twice[0] + '-1'!r} and so on."
    )


def _cleaned(name: str) -> str:
    return _VERSION.sub("", name.strip()).casefold()


def _unambiguous(naming: Mapping[str, str], key: Callable[[str], str]) -> dict[str, str]:
    """Return the feature behind each key that only one has."""
    keys = [key(alias) for alias in naming.values()]
    counts = Counter(keys)
    return {own: name for own, name in zip(keys, naming, strict=True) if counts[own] == 1}


def _pairs(own: Mapping[str, str], other: Mapping[str, str]) -> tuple[dict[str, str], bool]:
    """Return the feature of `own` for each of `other` with one, and whether case was ignored."""
    first, second = _unambiguous(own, str), _unambiguous(other, str)
    pairs = {second[key]: first[key] for key in second if key in first}
    n_exact, taken = len(pairs), set(pairs.values())
    if n_exact < min(len(own), len(other)):
        first, second = _unambiguous(own, _cleaned), _unambiguous(other, _cleaned)
        free = (key for key in second if key in first and first[key] not in taken)
        pairs = {second[key]: first[key] for key in free} | pairs
    return pairs, len(pairs) > n_exact


def _is_counter(names: Sequence[str]) -> bool:
    return list(names) == list(map(str, range(len(names))))


def _agree(pairs: Mapping[str, str], plain: Mapping[str, str]) -> bool:
    """Say whether nearly all features that both match are matched alike."""
    alike = [pairs[name] == plain[name] for name in plain if name in pairs]
    return sum(alike) >= _NEARLY_ALL * len(alike)


class Renaming(NamedTuple):
    """A matrix's features, under the names of the training features where they match any."""

    names: list[str]
    note: str = ""


def renamed(
    names: Sequence[str], aliases: Aliases, like: Sequence[Any], their_aliases: Aliases
) -> Renaming:
    """Use the pair of namings under which most features agree with the training ones, `like`."""
    wanted = list(map(str, like))
    # Names that are only 0, 1, 2 say nothing, if both sides have better ones.
    are_numbers = aliases and their_aliases and _is_counter(names) and _is_counter(wanted)
    if set(wanted) <= set(names) and not are_numbers:
        return Renaming(list(names))

    def namings(own: Sequence[str], others: Aliases) -> dict[str, dict[str, str]]:
        rest = {way: {n: to[n] for n in own if n in to} for way, to in others.items()}
        return {"their names": dict(zip(own, own, strict=True))} | rest

    theirs, ours = namings(wanted, their_aliases), namings(names, aliases)
    tried = [
        (*_pairs(theirs[first], ours[second]), first, second)
        for first in theirs
        for second in ours
        if not first == second == POSITION  # where both have names, those decide
    ]
    if not are_numbers:  # other names may add to what the names themselves say, not overturn it
        tried = [found for found in tried if _agree(found[0], tried[0][0])]
    elif any(found[0] for found in tried[1:]):
        tried = tried[1:]
    pairs, is_loose, first, second = max(tried, key=lambda found: len(found[0]))
    if not (changed := [(old, new) for old, new in pairs.items() if old != new]):
        return Renaming(list(names))
    note = (
        f"Features were matched by {first} in training and {second} in the batch"
        f"{', ignoring letter case and version numbers' * is_loose}: {changed[0][0]!r} is taken "
        f"for {changed[0][1]!r}."
    )
    taken = set(wanted)  # a feature that matches none must not pass for one by its own name
    return Renaming([pairs.get(n, f"{n} (unmatched)" if n in taken else n) for n in names], note)


def in_common(
    own: Sequence[Any], other: Sequence[Any], first: str, second: str
) -> tuple[list[Any], str]:
    """Return the names that two matrices share, and a sentence on how many they are."""
    present = set(map(str, other))
    if not (shared := [name for name in own if str(name) in present]):
        raise InputError(
            f"No feature of {first} ({listing(own[:3])}) is in {second} ({listing(other[:3])}). "
            "Name the genes in one way, by symbol or by Ensembl id; or put the other kind of name "
            "into a column of var."
        )
    return shared, (
        f"Features are matched by name: {len(shared):,} are used, of {len(own):,} in {first} and "
        f"{len(other):,} in {second}."
    )
