"""Read numbers as people write them: either decimal mark, grouped digits, signs and units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from csforest.data.kinds.numbers import INFINITE
from csforest.findings import notice
from csforest.io.values.cells import Cells, among, matching
from csforest.runtime.arrays import Array, Mask

_EXPONENT = r"(?:[eE][+-]?\d+)?"
PLAIN = rf"-?(?:\d+\.?\d*|\.\d+){_EXPONENT}"
_GRAMMAR = {  # by decimal mark; the second branch has grouped digits, in threes or India's way
    ".": rf"{PLAIN}|-?[1-9](?:\d{{0,2}}(?:,\d{{3}})+|\d?(?:,\d\d)+,\d{{3}})(?:\.\d*)?{_EXPONENT}",
    ",": rf"-?(?:\d+,?\d*|,\d+){_EXPONENT}|-?[1-9]\d{{0,2}}(?:\.\d{{3}})+(?:,\d*)?{_EXPONENT}",
}
_SPACE = r"[ \x{a0}\x{202f}\x{2009}]"
_TIDYING = [  # in order
    (r"^[−–]", "-"),
    (rf"^(-?\(?)[$€£¥₹]{_SPACE}?|{_SPACE}?[$€£¥₹]$", r"\1"),
    (r"^\((.*\d)\)$|^([\d.,]*\d)-$", r"-\1\2"),
    (r"^\+", ""),
    (rf"{_SPACE}?%$", "e-2"),
]
_GROUP_MARK = rf"(?:{_SPACE}|['’])"
_INFINITE = {"inf", "-inf", "+inf", "infinity", "-infinity", "+infinity", "∞", "-∞"}
_SAME_SCALE = 30  # about the square root of the factor of 1,000 between the two readings


class Numerals:
    """Which words of a column are numbers, and under which decimal mark."""

    def __init__(self, cells: Cells, words: pa.Array | None = None) -> None:
        self.cells, self.text = cells, cells.words if words is None else words
        plain = matching(self.text, PLAIN)
        all_used = plain.all() and not cells.reading.missing  # a code such as -999 is plain too
        self.used = plain if all_used else ~cells.absent
        self.fits = {".": plain}
        is_plain = plain[self.used].all()
        if not is_plain:
            self._tidy()
            self.fits["."] = matching(self.text, _GRAMMAR["."])
        # Plain numbers in a comma-separated or typed file are what they seem.
        if (
            not is_plain
            or not (cells.grid.delimiter == "," or cells.is_typed_number)
            or cells.reading.decimal
        ):
            self.fits[","] = matching(self.text, _GRAMMAR[","])
        self.is_number = np.logical_or.reduce(list(self.fits.values())) & self.used
        self.is_infinite = self.used & ~self.is_number
        if not is_plain:
            self.is_infinite &= among(cells.words, _INFINITE)
        self.is_word = self.used & ~self.is_number & ~self.is_infinite

    def _tidy(self) -> None:
        for pattern, replacement in _TIDYING:
            self.text = pc.replace_substring_regex(self.text, pattern, replacement)
        grouped = matching(self.text, rf"-?\d{{1,3}}(?:{_GROUP_MARK}\d{{3}})+(?:[.,]\d*)?")
        joined = pc.replace_substring_regex(self.text, _GROUP_MARK, "")
        self.text = pc.if_else(grouped, joined, self.text)

    def marks(self) -> list[str]:
        """Return the decimal marks under which every number in the column can be read."""
        return [mark for mark, fits in self.fits.items() if fits[self.is_number].all()]

    def _is_ambiguous(self) -> bool:
        return len(self.marks()) == 2 and bool((matching(self.text, ".*[.,].*") & self.used).any())

    def values(self, mark: str) -> Array:
        """Return the value of each word, 0 where there is none. Integers keep every digit."""
        text = pc.if_else(self.is_number, self.text, "0")
        if "," in self.fits:
            text = pc.replace_substring(text, "." if mark == "," else ",", "")
            text = pc.replace_substring(text, ",", ".")
        if not matching(text, r"-?\d+").all() or pc.max(pc.utf8_length(text)).as_py() > 300:
            return np.asarray(text.cast(pa.float64()))
        try:
            return np.asarray(text.cast(pa.int64()))
        except pa.ArrowInvalid:
            return np.array([int(word) for word in text.to_pylist()], object)

    def _scale(self, mark: str) -> float:
        sizes = np.abs(self.values(mark).astype(float))
        return float(np.exp(np.average(np.log(sizes + (sizes == 0)), weights=self.cells.counts)))

    def _marks_in_file(self) -> set[str]:
        """Return the decimal marks that the file's unambiguous columns show."""
        grid = self.cells.grid
        if grid.decimal_marks is None:
            others = (
                Numerals(Cells(grid, at, self.cells.reading)) for at in range(len(grid.names))
            )
            found = [other.marks() for other in others if not other.is_word.any()]
            grid.decimal_marks = {marks[0] for marks in found if len(marks) == 1}
        return grid.decimal_marks

    def _resolve(self, others: Sequence["Numerals"]) -> str:
        """Decide between 1,234 as a thousand and as a fraction; refuse to guess."""
        if self.cells.reading.decimal:
            return self.cells.reading.decimal
        in_file = self._marks_in_file()
        # A sheet mixes true numbers with text, so its other columns say less than a text file's.
        if len(in_file) == 1 and self.cells.grid.delimiter:
            return next(iter(in_file))
        for other in others:
            if other.is_number.any() and other.marks() and not other._is_ambiguous():
                scale = other._scale(other.marks()[0])
                near = [
                    m for m in ".," if scale / _SAME_SCALE < self._scale(m) < scale * _SAME_SCALE
                ]
                if len(near) == 1:
                    return near[0]
        if len(in_file) == 1:
            return next(iter(in_file))
        has_comma = matching(self.text, ".*,.*")
        if not has_comma.any() and self.cells.grid.delimiter != ";":
            return "."
        raise self.cells.error(
            matching(self.text, ".*[.,].*") & self.used,
            'could be a fraction or a number of thousands. Pass --decimal "." or --decimal ",".',
        )

    def read(self, others: Sequence["Numerals"] = ()) -> Any:
        """Return the column's numbers. `others` are the same column in the other files."""
        cells, marks = self.cells, self.marks()
        if self.is_word.any():
            raise cells.error(
                self.is_word,
                "is not a number, as the rest of the column is. Correct it; or pass --missing "
                "WORD if it means no value; or train with --text COLUMN or --ignore COLUMN.",
            )
        if not marks:
            rarer = min(self.fits.values(), key=lambda fits: cells.counts[fits].sum())
            odd = rarer & ~np.logical_and.reduce(list(self.fits.values()))
            raise cells.error(odd, "has another decimal mark than the rest. Use one throughout.")
        values = self.values(self._resolve(others) if self._is_ambiguous() else marks[0])
        if self.is_infinite.any():
            is_negative = matching(cells.words, "[-−].*")
            values = np.where(
                self.is_infinite, np.where(is_negative, -np.inf, np.inf), values.astype(float)
            )
        values = finite(values, f"Column {cells.name!r}")
        return with_gaps(values[cells.codes], ~self.used[cells.codes])


def finite(values: Array, place: str) -> Array:
    """Put infinite values beyond all the others."""
    if values.dtype.kind != "f" or not (infinite := np.isinf(values)).any():
        return values
    notice(f"{place} has infinite values. They count as beyond every finite one.")
    values = values.astype(np.promote_types(values.dtype, np.float32))
    is_vast = bool((np.abs(values[~infinite]) >= INFINITE).any())
    limit = np.finfo(values.dtype).max if is_vast else INFINITE
    return np.clip(values, -limit, limit)


def with_gaps(values: Array, missing: Mask) -> Any:
    """Return numbers with some missing, in a dtype that rounds none of them."""
    if not missing.any():
        return values
    if values.dtype.kind in "iu":
        return pd.arrays.IntegerArray(values, missing)
    return np.where(missing, np.nan, values)


def typed_numbers(cells: Cells) -> Any:
    """Return a column that the format holds as numbers."""
    raw = cells.raw
    values = np.asarray(raw.fill_null(0) if raw.null_count else raw)
    values = finite(values, f"Column {cells.name!r}")
    missing = np.asarray(raw.is_null())
    return with_gaps(
        values, missing | cells.blank[cells.codes] if cells.reading.missing else missing
    )
