"""Read categories and labels, so that case and padding do not tell files apart."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from csforest.errors import InputError, listing, suggestion
from csforest.findings import notice
from csforest.io.values.cells import MISSING_WORDS, Cells
from csforest.io.values.lists import out_of_lists
from csforest.runtime.arrays import Array
from csforest.runtime.text import folded

Spellings = Mapping[str, str | None]  # each word's category; None is a missing value

_WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})(\.0+)?")
_FRACTION = re.compile(r"-?\d*[.,]\d+([eE][+-]?\d+)?")
_NO_FRACTION = re.compile(r"(?<![^,])(-?\d+)\.0+(?![^,])")  # "60.0" is "60", also within a set
_LAST_DOT = re.compile(r"(?<=[^\W\d]{2})\.$")
ZEEK_EMPTY = "(empty)"
_NO_LABEL = MISSING_WORDS - {"none", "nil", "missing", "-", "--", "–", "—"}  # among whole numbers
_SHORTEST_MERGED_LABEL = 3  # "a" and "A", or "Aa" and "AA", are likely to be different classes


def _key(word: str) -> str:
    """Return what the spellings of one category share. A set may be in JSON's form, or Zeek's."""
    if word.startswith("["):
        with suppress(ValueError, TypeError, RecursionError):
            word = ",".join(json.loads(word, parse_int=str, parse_float=str)) or ZEEK_EMPTY
    return folded(_LAST_DOT.sub("", _NO_FRACTION.sub(r"\1", word)))


def _tally(cells: Cells) -> Counter[str]:
    used = ~cells.blank
    return Counter(dict(zip(cells.listed(used), cells.counts[used].tolist(), strict=True)))


def _one_sided_gaps(files: Sequence[Cells], tallies: Sequence[Counter[str]]) -> set[str]:
    """Return words such as "NA" that one file writes where the others have their own gaps.

    A word that several files use, or that stands beside blanks, is a category like any other.
    """
    words = []
    for at, (cells, tally) in enumerate(zip(files, tallies, strict=True)):
        elsewhere = {folded(w) for i, other in enumerate(tallies) if i != at for w in other}
        own = {w for w in tally if folded(w) in MISSING_WORDS and folded(w) not in elsewhere}
        words.append(set() if cells.blank.any() else own)
    have_gaps = all(own or cells.blank.any() for own, cells in zip(words, files, strict=True))
    return set().union(*words) if have_gaps and len(files) > 1 else set()


def _say_merged(name: str, spellings: Spellings) -> None:
    changed = [(word, to) for word, to in spellings.items() if word != to]
    if changed:
        word, to = changed[0]
        more = f", and {len(changed) - 1} more likewise" * (len(changed) > 1)
        notice(
            f"Column {name!r}: {word!r} was read as {'missing' if to is None else repr(to)}{more}. "
            "Pass --text COLUMN to take every spelling as it is."
        )


def agree_on_spellings(files: Sequence[Cells]) -> Spellings:
    """Give each category the spelling that is commonest in the first file that has it."""
    tallies = [_tally(cells) for cells in files]
    # A third file is a small sample, which may lack a spelling by chance.
    gaps = _one_sided_gaps(files[:2], tallies[:2]) | _one_sided_gaps(files, tallies)
    if any(cells.grid.omits_gaps for cells in files) and not any(c.holds_sets for c in files):
        gaps.add(ZEEK_EMPTY)  # in JSON that is the empty text
    usual: dict[str, str] = {}
    spellings: dict[str, str | None] = {}
    for tally in tallies:
        for word, _ in tally.most_common():
            first = usual.setdefault(_key(word), word)
            # Two spellings that every file uses side by side are meant to differ.
            meant = len(files) > 1 and all(
                word in other and first in other for other in tallies[:2]
            )
            spellings[word] = None if word in gaps else word if meant else first
    _say_merged(files[0].name, spellings)
    return spellings


def spelt_as(known: Iterable[str], cells: Cells) -> Spellings:
    """Map a file's words to categories that are already fixed."""
    exact = set(known)
    usual: dict[str, str | None] = dict.fromkeys([*MISSING_WORDS, ZEEK_EMPTY])
    usual |= {_key(level): level for level in sorted(exact)}
    return {w: w if w in exact else usual.get(_key(w), w) for w in cells.listed(~cells.blank)}


def read_categories(cells: Cells, spellings: Spellings | None = None) -> pd.Categorical:
    """Return a column as categories; without `spellings`, exactly as they are written."""
    words = zip(cells.words.to_pylist(), cells.blank, strict=True)
    names = [None if blank else spellings[word] if spellings else word for word, blank in words]
    codes, levels = pd.factorize(np.array(names, object))
    return pd.Categorical.from_codes(codes[cells.codes], levels)


def read_group_names(cells: Cells, spellings: Spellings | None = None) -> pd.Categorical:
    """Return each row's group as text, in which "1.0" is "1"."""
    if cells.blank.any():
        raise cells.error(
            cells.blank,
            "is no subject. Fill it in; a row that stands alone needs a name of its own.",
        )
    return read_names(cells, spellings)


def read_names(cells: Cells, spellings: Spellings | None = None) -> pd.Categorical:
    """Return the same for a column that may have blanks."""
    names = {word: (spellings or {}).get(word) or word for word in cells.words.to_pylist()}
    wholes = {word: whole[1] for word, to in names.items() if (whole := _WHOLE.fullmatch(to))}
    return read_categories(cells, names | wholes)


def label_key(word: str) -> str:
    """Return what two spellings of one label share: "1.0" is "1", and case does not count."""
    whole = _WHOLE.fullmatch(word)
    return whole[1] if whole else folded(word)


def read_label_columns(files: Sequence[Cells], exact: bool) -> list[Array]:
    """Return each file's labels, None where blank. Whole numbers become integers."""
    files = files if exact else list(map(out_of_lists, files))
    usual: dict[str, str] = {}
    spellings: dict[str, Any] = {}
    for at, cells in enumerate(files):
        for word, _ in _tally(cells).most_common():
            first = usual.setdefault(label_key(word), word)
            merged = not exact and (at or len(word) >= _SHORTEST_MERGED_LABEL)
            spellings.setdefault(word, first if merged else word)
    _say_merged(files[0].name, spellings)
    known = {spellings[word] for word in _tally(files[0])}
    numbers = {word for word in known if folded(word) not in _NO_LABEL}
    if not exact and numbers and all(_WHOLE.fullmatch(word) for word in numbers):
        spellings = {word: to for word, to in spellings.items() if folded(word) not in _NO_LABEL}
        wholes = {word: _WHOLE.fullmatch(to) for word, to in spellings.items()}
        spellings |= {word: int(whole[1]) for word, whole in wholes.items() if whole}
    elif (
        not exact
        and len(known) > 20
        and all(_WHOLE.fullmatch(w) or _FRACTION.fullmatch(w) for w in known)
    ):
        raise files[0].error(
            ~files[0].blank,
            f"and {len(known) - 1:,} other numbers make the label look continuous. Choose the "
            "column that holds classes, or pass --text COLUMN if these are classes.",
        )
    return [
        np.array([spellings.get(word) for word in cells.words.to_pylist()], object)[cells.codes]
        for cells in files
    ]


def find_classes(typed: Sequence[str], labels: Array, option: str) -> list[Any]:
    """Return the classes that the user named."""
    classes = {str(label): label for label in pd.unique(labels)}
    by_fold = {folded(name): label for name, label in classes.items()}
    found = []
    for name in typed:
        if name not in classes and folded(name) not in by_fold:
            hint = suggestion(name, classes) or f" The classes are {listing(classes)}."
            raise InputError(f"{option}: there is no class {name!r}.{hint}")
        found.append(classes[name] if name in classes else by_fold[folded(name)])
    return found
