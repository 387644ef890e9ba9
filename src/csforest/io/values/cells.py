"""One column of one file, seen through its distinct spellings."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from csforest.errors import InputError
from csforest.io.grid import Grid, Reading, cell_text
from csforest.runtime.arrays import Indices, Mask

MISSING_WORDS = frozenset(
    {"na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "(null)", "\\n"}
    | {"none", "nil", "missing", "?", "-", "--", "–", "—", "."}
)
_ERRORS = {"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!"}


def matching(words: pa.Array, pattern: str) -> Mask:
    """Return which words match a regular expression from start to end."""
    return np.asarray(pc.match_substring_regex(words, f"^(?:{pattern})$"), bool)


def among(words: pa.Array, spellings: Collection[str]) -> Mask:
    """Return which words are one of the lower-case `spellings`."""
    return np.asarray(pc.is_in(pc.utf8_lower(words), pa.array(list(spellings), words.type)), bool)


@dataclass(eq=False)
class Cells:
    """A column of a grid. Types are worked out once for each distinct word, not for each row."""

    grid: Grid
    at: int
    reading: Reading

    @property
    def name(self) -> str:
        """The column's name in this file."""
        return self.grid.names[self.at]

    @property
    def raw(self) -> pa.Array:
        """The column as the file holds it."""
        return self.grid.columns[self.at]

    @property
    def declared(self) -> str | None:
        """The kind of column that the file says this is."""
        return self.grid.kinds.get(self.name)

    @property
    def holds_sets(self) -> bool:
        """Whether these are JSON's lists."""
        return self.grid.omits_gaps and bool(matching(self.words, r"\[.*\]").any())

    @property
    def value_labels(self) -> Mapping[str, float]:
        """The code behind each word that is a value label."""
        return self.grid.value_labels.get(self.name, {})

    def with_column(self, column: pa.Array) -> "Cells":
        """Put other cells in the place of these."""
        return Cells(
            Grid(self.grid.source, [self.name], [column], self.grid.lines), 0, self.reading
        )

    def decoded(self, labels: Mapping[str, Any]) -> "Cells":
        """Put codes in the place of their labels, or the reverse. "missing" stays a gap."""
        is_gap = self.absent & ~among(self.words, {"none", "nil"})
        pairs = zip(self.words.to_pylist(), is_gap, strict=True)
        words = ["" if gap else cell_text(labels.get(word, word)) for word, gap in pairs]
        column = pa.array(words, pa.large_string()).take(self.codes)
        grid = Grid(self.grid.source, [self.name], [column], self.grid.lines, ",")
        return Cells(grid, 0, replace(self.reading, decimal=None))

    @property
    def is_typed_number(self) -> bool:
        """Whether the format itself says that these are numbers."""
        kind = self.raw.type
        return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind))

    def _text(self) -> pa.Array:
        if pa.types.is_nested(self.raw.type):
            raise InputError(
                f"{self.grid.source}: column {self.name!r} holds records, or lists that are not "
                "of numbers. Give each value its own column, or pass --ignore."
            )
        if not pa.types.is_floating(self.raw.type):
            try:
                return self.raw.cast(pa.large_string())
            except pa.ArrowException:  # such as bytes that are not UTF-8
                pass
        cells = [cell_text(v if v == v else None) for v in self.raw.to_pylist()]
        return pa.array(cells, pa.large_string())

    @cached_property
    def _encoded(self) -> pa.DictionaryArray:
        return pc.utf8_trim_whitespace(self._text().fill_null("")).dictionary_encode()

    @property
    def words(self) -> pa.Array:
        """The distinct spellings, without padding."""
        return self._encoded.dictionary

    @property
    def codes(self) -> NDArray[np.int32]:
        """Each row's position in `words`."""
        return np.asarray(self._encoded.indices)

    @cached_property
    def counts(self) -> Indices:
        """The number of rows with each word."""
        return np.bincount(self.codes)

    @cached_property
    def blank(self) -> Mask:
        """Which words are missing in any column: empty, a spreadsheet's error, or listed."""
        listed = [word.strip().lower() for word in self.reading.missing]
        return among(self.words, {"", *_ERRORS, *listed, *(f"{word}.0" for word in listed)})

    @cached_property
    def absent(self) -> Mask:
        """Which words are missing in a column of numbers."""
        return self.blank | among(self.words, MISSING_WORDS)

    def listed(self, which: Mask) -> list[str]:
        """Return the words that a mask selects."""
        return list(self.words.filter(which).to_pylist())

    def error(self, which: Mask, problem: str) -> InputError:
        """Return an error at the first row whose word is selected; `problem` follows the word."""
        row = int(which[self.codes].argmax())
        word = self.words[self.codes[row]].as_py()
        return InputError(f"{self.grid.place(row)}, column {self.name!r}: {word[:60]!r} {problem}")
