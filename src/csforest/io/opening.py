"""Open files that belong together, each in whichever format its content shows."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import pyarrow as pa

from csforest.errors import CSForestWarning, InputError, listing, notice
from csforest.io.decoding import certain_encoding, check_encoding, foreign_words, guess_code_page
from csforest.io.formats import BINARY, TEXT
from csforest.io.formats.source import Source
from csforest.io.grid import Grid, Reading
from csforest.io.sources import read_bytes, source_name
from csforest.io.transposing import transposed
from csforest.runtime.text import folded


def _binary(source: Source) -> Grid | None:
    try:
        return next((kind.read(source) for kind in BINARY if kind.recognises(source)), None)
    except (InputError, CSForestWarning):
        raise
    except Exception as error:  # each library fails in its own way on a damaged file
        cause = (
            "it holds pickled objects, which could run code" if "pickle" in str(error) else error
        )
        raise InputError(
            f"Cannot read {source.name}: {cause}. Save it again as a table."
        ) from error


def _text(source: Source, encoding: str) -> Grid:
    source.encoding = check_encoding(encoding)
    return next(kind for kind in TEXT if kind.recognises(source)).read(source)


def _words_of(grids: Iterable[Grid]) -> set[str]:
    words: set[str] = set()
    for grid in grids:
        words |= foreign_words(grid.names)
        for column in grid.columns:
            if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
                words |= foreign_words(column.unique().drop_null()[:5_000].to_pylist())
    return words


def _finished(grid: Grid, reading: Reading, wanted: set[str], is_sheet: bool) -> Grid:
    if (
        reading.transpose
        and not grid.block
        and not (is_sheet and wanted & set(map(folded, grid.names)))
    ):
        return transposed(grid, wanted, reading)
    if grid.repeated:
        first = grid.repeated[0]
        notice(
            f"{grid.source} has several columns named {listing(grid.repeated, 3)}. They are "
            f"matched in their order, as {first!r}, {first + '.1'!r} and so on."
        )
    return grid


def grids_from_bytes(
    contents: Iterable[bytes | Path],
    names: Sequence[str],
    reading: Reading,
    expected: Iterable[str],
) -> list[Grid]:
    """Interpret the contents of files, or folders, that belong together.

    Files in a legacy code page are read last, so that the others can show how words are spelt.
    """
    wanted, grids, legacy = set(map(folded, expected)), {}, {}
    known = set() if reading.transpose else set(wanted)
    for at, (raw, name) in enumerate(zip(contents, names, strict=True)):
        sheet = reading.sheets[min(at, len(reading.sheets) - 1)] if reading.sheets else None
        content, folder = (b"", raw) if isinstance(raw, Path) else (raw, None)
        source = Source(name, content, reading, known, folder, sheet)
        if grid := _binary(source):
            grids[at] = grid
        elif encoding := certain_encoding(content) or reading.encoding:
            grids[at] = _text(source, encoding)
        else:
            legacy[at] = source
            continue
        if not reading.transpose:
            known |= set(map(folded, grids[at].names))
    for at, source in legacy.items():
        words = _words_of(grids.values()) | foreign_words(known)
        grids[at] = _text(source, guess_code_page(source.raw, words, source.name))
    return [_finished(grids[at], reading, wanted, at > 1) for at in range(len(names))]


def read_grids(paths: Sequence[Path], reading: Reading, expected: Iterable[str] = ()) -> list[Grid]:
    """Read files that belong together. `expected` column names help to find each header."""
    if [str(path) for path in paths].count("-") > 1:
        raise InputError("Standard input can stand for one file only. Give the other by name.")
    contents = (path if path.is_dir() else read_bytes(path) for path in paths)
    return grids_from_bytes(contents, [source_name(path) for path in paths], reading, expected)
