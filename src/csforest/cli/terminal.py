"""Words and tables for the terminal. Users' text is never read as markup."""

import shlex
import sys
from collections.abc import Iterable, Sequence
from typing import Any, TextIO

from csforest.findings import Finding
from csforest.runtime.text import visible

_HEADINGS = {"note": "Note", "warning": "Warning", "unreliable": "Warning (unreliable)"}


def _write(line: str, stream: TextIO) -> None:
    encoding = stream.encoding or "utf-8"
    print(line.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def say(message: str = "", stream: TextIO | None = None) -> None:
    """Print one line, to standard error unless told otherwise."""
    _write(visible(message), stream or sys.stderr)


def next_step(words: str, *command: object) -> None:
    """Say what to do next, with the line to type."""
    say(words)
    say(f"  {shlex.join(['csforest', *map(str, command)])}")


def show_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], stream: TextIO | None = None
) -> None:
    """Print aligned columns: the first to the left, the others to the right."""
    from rich.cells import cell_len

    lines = [[visible(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        rest = [gap + cell for gap, cell in zip(gaps[1:], line[1:], strict=True)]
        _write("  ".join([line[0] + gaps[0], *rest]).rstrip(), stream or sys.stderr)


def show_frame(frame: Any, stream: TextIO | None = None) -> None:
    """Print a pandas frame of text, without its index."""
    show_table(frame.columns.tolist(), frame.to_numpy().tolist(), stream)


def show_finding(finding: Finding) -> None:
    """Print the evidence, and the remedy on a line of its own."""
    say(f"{_HEADINGS[finding.severity]}: {finding.text}")
    if finding.remedy:
        say(f"  {finding.remedy}")
