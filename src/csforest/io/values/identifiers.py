"""Recognise columns that name rows rather than describe them."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from csforest.io.values.cells import Cells
from csforest.io.values.kinds import is_time
from csforest.io.values.numerals import Numerals

_FEWEST_ROWS = 20  # in fewer, any column may look like a counter or be all distinct
_NEARLY_ALL = 0.9
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|idx|index|uid|key|row|rownum|no|nr|#)$)|[a-z]I[dD]$")
_INDEX_NAME = re.compile(r"Unnamed: \d+(\.\d+)?|index|level_\d+")
_TIME_NAME = re.compile(r"(?i)time|date|epoch|(^|[\W_])(ts|at)$")
_EPOCH_SECONDS = 6e8, 4e9  # from 1989 to 2096


def _numbers(cells: Cells) -> NDArray[np.float64] | None:
    """Return the rows' values, roughly, or None if the column is text."""
    if cells.is_typed_number:
        return np.asarray(cells.raw.to_numpy(zero_copy_only=False), float)
    numerals = Numerals(cells)
    if cells.counts[numerals.is_word].sum() > len(cells.raw) / 4:
        return None
    values = numerals.values((numerals.marks() or ["."])[0]).astype(float)
    return np.where(numerals.is_number, values, np.nan)[cells.codes]


def _numeric_reason(name: str, files: Sequence[NDArray[np.float64]]) -> str | None:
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


def identifier_reason(files: Sequence[Cells]) -> str | None:
    """Return why a column is plainly an identifier, or None if it may be a feature."""
    if any(map(is_time, files)):  # a spreadsheet may have turned the other file's to numbers
        return "timestamps"
    name, first = files[0].name, files[0].raw[:200]
    if _INDEX_NAME.fullmatch(name) and _is_index(files[0]):
        return "an unnamed index" if name.startswith("Unnamed") else "a row counter"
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
