"""What a format is given, and what it must do."""

import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from csforest.errors import InputError
from csforest.io.grid import HEAD_RECORDS, Reading


def text_lines(lines: Iterable[str], encoding: str, source: str) -> Iterator[str]:
    """Pass on lines as they are decoded, and explain what cannot be."""
    try:
        for number, line in enumerate(lines, start=1):
            if "\0" in line:
                raise InputError(f"{source}, line {number}: not text. Give a table, such as CSV.")
            yield line.strip("\ufeff\x1a")
    except UnicodeError as error:
        raise InputError(
            f"{source} is not {encoding} text. Give a table, and name its encoding with --encoding."
        ) from error


@dataclass(eq=False)
class Source:
    """A file's content, or a folder."""

    name: str
    raw: bytes  # decompressed; empty for a folder
    reading: Reading
    expected: set[str]  # column names, folded, that help to find a header
    folder: Path | None = None
    sheet: str | None = None
    encoding: str = "utf-8"  # settled before a text format is asked

    def lines(self) -> Iterator[str]:
        """Decode the content, from its start."""
        stream = io.TextIOWrapper(io.BytesIO(self.raw), self.encoding, newline="")
        return text_lines(stream, self.encoding, self.name)

    @cached_property
    def head(self) -> list[str]:
        """The first lines."""
        return list(islice(self.lines(), HEAD_RECORDS))

    def error(self, line: int, problem: str) -> InputError:
        """Return an error that says where it is."""
        return InputError(f"{self.name}, line {line}: {problem}")
