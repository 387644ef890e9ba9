"""Match the features of two matrices by name, whichever way each of them names its genes."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from csforest.errors import InputError, listing

# Other names of the features: what each set of them is called, and then each feature's name in it.
Aliases = Mapping[str, Mapping[str, str]]
_NEARLY_ALL = 0.9
POSITION = "their positions"
REPEATED = "the names that repeat"  # holds just the features that `distinct_names` told apart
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


def repeats_in(names: Sequence[Any]) -> Aliases:
    """Return the name that the file gave to each feature whose name repeats, if any does."""
    counts = Counter(map(str, names))
    pairs = zip(distinct_names(names), map(str, names), strict=True)
    found = {name: written for name, written in pairs if counts[written] > 1}
    return {REPEATED: found} if found else {}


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


class _Side(NamedTuple):
    """The features of one matrix."""

    names: Sequence[str]
    aliases: Aliases

    @property
    def others(self) -> Aliases:
        return {way: to for way, to in self.aliases.items() if way != REPEATED}

    def namings(self, unsure: Collection[str]) -> dict[str, dict[str, str]]:
        """Return each way of naming the features. Those that are `unsure` have no own name."""
        rest = {way: {n: to[n] for n in self.names if n in to} for way, to in self.others.items()}
        return {"their names": {n: n for n in self.names if n not in unsure}} | rest


def _namesakes(*sides: _Side) -> dict[str, set[str]]:
    """Return the numbered names behind each name that repeats in either matrix."""
    found = defaultdict(set)
    for side in sides:
        for name, written in side.aliases.get(REPEATED, {}).items():
            found[written].add(name)
    return found


def _best_pairs(theirs: _Side, ours: _Side, unsure: Collection[str]) -> tuple[dict[str, str], str]:
    """Match by the pair of namings under which most features agree, and say which those are."""
    # Names that are only 0, 1, 2 say nothing, if both sides have better ones.
    are_numbers = all(side.others and _is_counter(side.names) for side in (theirs, ours))
    if set(theirs.names) <= set(ours.names) and not are_numbers and not unsure:
        return {name: name for name in theirs.names}, ""
    tried = [
        (*_pairs(their_naming, our_naming), first, second)
        for (first, their_naming), (second, our_naming) in product(
            theirs.namings(unsure).items(), ours.namings(unsure).items()
        )
        if not first == second == POSITION  # where both have names, those decide
    ]
    if not are_numbers:  # other names may add to what the names themselves say, not overturn it
        tried = [found for found in tried if _agree(found[0], tried[0][0])]
    elif any(found[0] for found in tried[1:]):
        tried = tried[1:]
    pairs, is_loose, first, second = max(tried, key=lambda found: len(found[0]))
    how = f"{first} in training and {second} in the batch"
    return pairs, how + ", ignoring letter case and version numbers" * is_loose


def renamed(
    names: Sequence[str], aliases: Aliases, like: Sequence[Any], their_aliases: Aliases
) -> Renaming:
    """Give features the names of the training ones, `like`, that they match."""
    theirs = _Side(list(map(str, like)), their_aliases)
    ours = _Side(names, aliases)
    namesakes = _namesakes(theirs, ours)
    pairs, how = _best_pairs(theirs, ours, set().union(*namesakes.values()))
    notes = [
        f"Features were matched by {how}: {old!r} is taken for {new!r}."
        for old, new in pairs.items()
        if old != new
    ][:1]

    # Where no id tells namesakes apart, their order does, but only if both matrices have as many.
    wanted, lost = set(theirs.names), []
    for written, numbered in namesakes.items():
        own = numbered.intersection(names)
        if own & pairs.keys():
            continue
        if own == numbered & wanted or written not in own & wanted:
            pairs |= {name: name for name in own if name not in pairs.values()}
        else:
            lost.append(written)
    if lost:
        notes.append(
            f"The files differ in their number of features named {listing(lost, 3)}, and no ids "
            "tell those apart, so they are left out."
        )
    if not notes:
        return Renaming(list(names))
    # A feature that matches none must not pass for one by its own name.
    matched = [pairs.get(n, f"{n} (unmatched)" if n in wanted else n) for n in names]
    return Renaming(matched, " ".join(notes))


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
