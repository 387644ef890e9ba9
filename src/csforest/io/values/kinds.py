"""Decide a column's type over all files together, and read it."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from csforest.io.values.cells import Cells, among, matching
from csforest.io.values.numerals import Numerals, typed_numbers, with_gaps
from csforest.io.values.spellings import agree_on_spellings, read_categories, spelt_as

Kind = str | Sequence[str]  # "number", "boolean", "time", or the known categories

_TRUE = {"true", "yes", "1", "1.0", "on", "wahr", "vrai", "verdadero", "t", "y"}
_FALSE = {"false", "no", "0", "0.0", "off", "falsch", "faux", "falso", "f", "n"}

_CLOCK = (
    r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[AaPp][Mm])?(?: ?(?:Z|UTC|GMT|[+-]\d\d:?(?:\d\d)?))?"
)
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_YEAR_FIRST = r"\d{4}[-/.]\d\d?[-/.]\d\d?"
_YEAR_LAST = r"\d\d?[-/]\d\d?[-/](?:\d\d|\d{4})|\d\d?\.\d\d?\.\d{4}|[0-3]\d\.[01]\d\.\d\d"
_NAMED = rf"\d\d?[- /]{_MONTH}[- /]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
_DATE = rf"(?:{_YEAR_FIRST}|{_YEAR_LAST}|{_NAMED})"
_TIME = rf"{_DATE}(?:(?:[T :]|, ){_CLOCK})?|{_CLOCK}|(?:19|20)\d\d-[01]\d"

_MOST_CODES = 20  # a column of at most this many numbers may be codes, with words among them
_MOST_STRAYS = 5  # distinct words, such as "<LOD", among many numbers


def is_time(cells: Cells) -> bool:
    """Say whether a column holds dates or times of day."""
    if cells.is_typed_number:
        return False
    first = next((word for word in cells.words[:20].to_pylist() if re.search(r"\d", word)), "")
    if not re.search(r"\d[-/:, ]|\.\d+\.", first):  # spares wide tables the long pattern
        return False
    return bool((matching(cells.words, _TIME) | cells.absent).all())


def _read_times(cells: Cells) -> Any:
    words = pd.Series(cells.words.to_pylist()).mask(cells.absent)
    readings = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on each format that it infers
        if matching(cells.words, _CLOCK)[~cells.absent].all():
            words = "1970-01-01 " + words
        by_month = not matching(cells.words, rf"(?:{_YEAR_LAST}).*").any()
        for day_first in (False,) if by_month else (False, True):
            form = "mixed" if by_month else None
            times = pd.to_datetime(
                words, errors="coerce", dayfirst=day_first, utc=True, format=form
            )
            if (times.isna() == cells.absent).all():
                readings.append(times)
    if not readings or not readings[0].equals(readings[-1]):
        raise cells.error(~cells.absent, "is not a clear date. Write dates as 2024-01-31.")
    return readings[0].array[cells.codes]


def _is_boolean(cells: Cells) -> bool:
    if cells.is_typed_number:
        return bool(cells.raw.to_pandas().dropna().isin([0, 1]).all())
    if len(cells.words) > 40:
        return False
    words = {word.lower() for word in cells.listed(~cells.absent)}
    letters = {word for word in words if len(word) == 1 and word.isalpha()}
    return words <= _TRUE | _FALSE and (letters <= {"y", "n"} or letters <= {"t", "f"})


def _read_booleans(cells: Cells) -> Any:
    truth = among(cells.words, _TRUE).astype(np.int64)
    return with_gaps(truth[cells.codes], cells.absent[cells.codes])


def _are_padded_codes(files: Sequence[Numerals]) -> bool:
    """Say whether leading zeros, as in 007, mean something.

    They do not if only some files have them and the rest hold the same values bare: a spreadsheet
    has dropped the zeros.
    """
    padded = [matching(numerals.cells.words, r"0\d+") for numerals in files]
    if not any(mask.any() for mask in padded):
        return False
    words = [numerals.cells.listed(numerals.is_number) for numerals in files]
    clash = any(len({word.lstrip("0") for word in own}) < len(own) for own in words)
    return clash or all(mask.any() for mask in padded)


def _are_numbers(files: Sequence[Numerals]) -> bool:
    """Say whether a column is numeric, so that any word in it is a mistake."""
    words = [int(numerals.cells.counts[numerals.is_word].sum()) for numerals in files]
    numbers = [int(numerals.cells.counts[numerals.is_number].sum()) for numerals in files]
    if not sum(words):
        return not _are_padded_codes(files)
    if numbers[0] and not words[0]:
        return not _are_padded_codes(files[:1])
    if sum(numerals.is_number.sum() for numerals in files) > _MOST_CODES * len(files):
        few_words = all(numerals.is_word.sum() <= _MOST_STRAYS for numerals in files)
        return few_words or sum(words) < sum(numbers) / 4
    return not all(words[1:] or [0]) and sum(words) <= max(sum(numbers) / 50, sum(numbers) > 2)


def read_together(files: Sequence[Cells]) -> list[Any]:
    """Return one column's values in each file, all of one type."""
    if all(cells.is_typed_number for cells in files):
        return [typed_numbers(cells) for cells in files]
    if all(map(_is_boolean, files)):
        return [_read_booleans(cells) for cells in files]
    if all(map(is_time, files)):
        return [_read_times(cells) for cells in files]
    numerals = [Numerals(cells) for cells in files]
    if _are_numbers(numerals):
        return [
            typed_numbers(n.cells) if n.cells.is_typed_number else n.read(numerals)
            for n in numerals
        ]
    spellings = agree_on_spellings(files)
    return [read_categories(cells, spellings) for cells in files]


def read_as(cells: Cells, kind: Kind) -> Any:
    """Return a column whose type is already fixed. No row's reading depends on another's words."""
    if not isinstance(kind, str):
        return read_categories(cells, spelt_as(kind, cells))
    if cells.is_typed_number:
        return typed_numbers(cells)
    if kind == "time" and is_time(cells):
        return _read_times(cells)
    words = cells.words
    if kind == "boolean":
        words = pc.if_else(among(words, _TRUE), "1", pc.if_else(among(words, _FALSE), "0", words))
    return Numerals(cells, words).read()
