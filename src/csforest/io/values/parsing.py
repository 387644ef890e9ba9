"""Read a column's text as the numbers, booleans or times that it spells, or find it an id.

Any other text stays text. Which kind of column the values then make is for `data.kinds` to say.
"""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from csforest.data.kinds import Categories
from csforest.io.grid import ROW_NUMBERS
from csforest.io.values.cells import Cells, among, matching
from csforest.io.values.numerals import Numerals, typed_numbers, with_gaps
from csforest.io.values.spellings import ZEEK_EMPTY, agree_on_spellings, read_categories, spelt_as
from csforest.runtime.arrays import Floats

Kind = str | Sequence[str]  # a column's `reads_as`, or the known categories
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
_FEWEST_ROWS = 20  # in fewer, any column may look like a counter or be all distinct
_NEARLY_ALL = 0.9
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|idx|index|uid|key|row|rownum|no|nr|#)$)|[a-z]I[dD]$")
_INDEX_NAME = re.compile(r"Unnamed: \d+(\.\d+)?|index|level_\d+")
_TIME_NAME = re.compile(r"(?i)time|date|epoch|(^|[\W_])(ts|at)$")
_EPOCH_SECONDS = 6e8, 4e9  # from 1989 to 2096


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


def _with_scales(files: Sequence[Cells]) -> Sequence[Cells]:
    """Undo value labels that only mark some points of a scale, such as its ends."""
    if not (labels := {word: to for cells in files for word, to in cells.value_labels.items()}):
        return files
    words = {word for cells in files for word in cells.listed(~cells.absent)} - set(labels)
    numbers = pd.to_numeric(pd.Series(list(words), dtype=object), errors="coerce")
    is_between = numbers.between(min(labels.values()), max(labels.values()), "neither").any()
    is_scale = numbers.notna().all() and (is_between or len(numbers) >= len(labels))
    return [cells.decoded(labels) for cells in files] if is_scale else files


def read_together(files: Sequence[Cells]) -> list[Any]:
    """Return one column's values in each file, all of one type."""
    files = _with_scales(files)
    # Fractions are spelt in too many ways to serve as names.
    are_categories = any(
        cells.declared == Categories.kind
        and not (cells.is_typed_number and matching(cells.words, r".*\..*").any())
        for cells in files
    )
    if all(cells.is_typed_number for cells in files) and not are_categories:
        return [typed_numbers(cells) for cells in files]
    if all(map(_is_boolean, files)):
        return [_read_booleans(cells) for cells in files]
    if all(map(is_time, files)):
        return [_read_times(cells) for cells in files]
    if not are_categories and _are_numbers(numerals := [Numerals(cells) for cells in files]):
        return [
            typed_numbers(n.cells) if n.cells.is_typed_number else n.read(numerals)
            for n in numerals
        ]
    spellings = agree_on_spellings(files)
    return [read_categories(cells, spellings) for cells in files]


def read_as(cells: Cells, kind: Kind) -> Any:
    """Return a column whose type is already fixed. No row's reading depends on another's words."""
    if not isinstance(kind, str):
        if cells.grid.omits_gaps and ZEEK_EMPTY in kind:  # in JSON that is the empty text
            cells = cells.with_column(pc.if_else(pc.equal(cells.raw, ""), ZEEK_EMPTY, cells.raw))
        return read_categories(cells, spelt_as(kind, cells))
    if cells.value_labels and kind == "number":
        cells = cells.decoded(cells.value_labels)
    if cells.is_typed_number and kind != "text":
        return typed_numbers(cells)
    if kind not in ("number", "boolean", "time"):
        return read_categories(cells)
    if kind == "time" and is_time(cells):
        return _read_times(cells)
    words = cells.words
    if kind == "boolean":
        words = pc.if_else(among(words, _TRUE), "1", pc.if_else(among(words, _FALSE), "0", words))
    return Numerals(cells, words).read()


def _numbers(cells: Cells) -> Floats | None:
    """Return the rows' values, roughly, or None if the column is text."""
    if cells.is_typed_number:
        return np.asarray(cells.raw.to_numpy(zero_copy_only=False), float)
    numerals = Numerals(cells)
    if cells.counts[numerals.is_word].sum() > len(cells.raw) / 4:
        return None
    values = numerals.values((numerals.marks() or ["."])[0]).astype(float)
    return np.where(numerals.is_number, values, np.nan)[cells.codes]


def _numeric_reason(name: str, files: Sequence[Floats]) -> str | None:
    pooled = np.concatenate(files)
    steps = [np.diff(values) for values in files]
    low, high = _EPOCH_SECONDS
    in_epoch = any(((pooled > low * u) & (pooled < high * u)).all() for u in (1, 1e3, 1e6, 1e9))
    if in_epoch and (_TIME_NAME.search(name) or all((s >= 0).all() and s.any() for s in steps)):
        return "timestamps"
    if _TIME_NAME.search(name) and ((pooled > 19000100) & (pooled < 21001232)).all():
        return "timestamps"  # dates written as 20240301
    if (pooled % 1 != 0).any() or any(len(np.unique(v)) < len(v) for v in files):
        return None
    if name.startswith("Unnamed: "):
        return "an unnamed index"
    # A counter rises row by row or, once shuffled, still uses each number of a range once.
    ordered = all((s > 0).all() or (s < 0).all() for s in steps)
    dense = all(np.ptp(v) < len(v) for v in files) or np.ptp(pooled) < len(np.unique(pooled))
    if len(pooled) >= _FEWEST_ROWS and (ordered or dense or _ID_NAME.search(name)):
        return "a row counter"
    return None


def _is_index(cells: Cells) -> bool:
    """Say whether these are row numbers that start anew, as when frames have been joined."""
    values = _numbers(cells)
    if values is None or len(values) < _FEWEST_ROWS or (values % 1 != 0).any() or values.min() < 0:
        return False
    n_distinct = len(np.unique(values))  # once shuffled, they still fill most of a range
    fills = n_distinct >= max(len(values) / 10, _FEWEST_ROWS, values.max() / 10)
    return bool((np.diff(values) == 1).mean() > 0.5 or (fills and cells.name.startswith("Unnamed")))


def _is_from_a_sample(cells: Cells) -> bool:
    """Say whether these are a sample's row numbers. Rows that it was joined to have none."""
    filled = ~cells.absent
    are_distinct = filled.sum() >= max(_NEARLY_ALL * cells.counts[filled].sum(), 1)
    is_whole = matching(cells.words, r"\d+(\.0)?")[filled].all()
    return bool(are_distinct and is_whole)


def identifier_reason(files: Sequence[Cells]) -> str | None:
    """Return why a column is plainly an identifier, or None if it may be a feature."""
    if any(map(is_time, files)):  # a spreadsheet may have turned the other file's to numbers
        return "timestamps"
    name, first = files[0].name, files[0].raw[:200]
    if _INDEX_NAME.fullmatch(name) and _is_index(files[0]):
        return "an unnamed index" if name.startswith("Unnamed") else "a row counter"
    if name in ROW_NUMBERS and _is_from_a_sample(files[0]):
        return "a row counter"
    if len(first.unique()) < len(first) / 2 and not _TIME_NAME.search(name):
        return None  # spares most columns the tests below
    numbers = [_numbers(cells) for cells in files]
    if all(values is not None for values in numbers):
        reason = _numeric_reason(name, [values for values in numbers if values is not None])
        whole = all(not np.nansum(values % 1) for values in numbers if values is not None)
        if reason or not (whole and _ID_NAME.search(name)):
            return reason
        numbers = []  # an id with gaps, repeats or more digits than a float has: judge it as text
    n_rows, n_words = sum(len(c.raw) for c in files), sum(len(c.words) for c in files)
    unnamed = name.startswith("Unnamed: ")
    is_text = all(values is None for values in numbers)
    if is_text and (n_rows >= _FEWEST_ROWS or unnamed) and n_words >= _NEARLY_ALL * n_rows:
        return "an unnamed index" if unnamed else "nearly unique"
    return None
