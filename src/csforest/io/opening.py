"""Open files that belong together, each in whichever format its content shows."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from csforest.data.names import distinct_names, on_repeats, repeats_in
from csforest.errors import CSForestWarning, InputError, listing
from csforest.findings import notice
from csforest.io.formats import BINARY, TEXT
from csforest.io.formats.h5ad import is_zarr
from csforest.io.formats.images import is_image_folder
from csforest.io.formats.matrix_market import is_matrix_folder
from csforest.io.formats.source import Source
from csforest.io.grid import Block, Grid, Reading
from csforest.io.sources import (
    certain_encoding,
    check_encoding,
    foreign_words,
    guess_code_page,
    read_bytes,
    source_name,
)
from csforest.io.values.cells import Cells, matching
from csforest.io.values.numerals import PLAIN
from csforest.runtime.arrays import Floats, Mask
from csforest.runtime.text import counted, folded

_KEY = "sample"


def _numbers(cells: Cells) -> tuple[Floats, Mask]:
    """Return the plain numbers of a column, NaN for a gap; and where there is anything else."""
    is_number = matching(cells.words, PLAIN)
    values = np.asarray(pc.if_else(is_number, cells.words, "nan").cast(pa.float64()))
    return values[cells.codes], ~(np.isfinite(values) | cells.absent)[cells.codes]


def transposed(grid: Grid, wanted: set[str], reading: Reading) -> Grid:
    """Name the features by the first column, or by a later one of text that has no repeats.

    Rows that are `wanted`, such as the label, may hold text. If no others do, the features are
    kept together as a matrix.
    """
    columns = [Cells(grid, at, reading) for at in range(len(grid.names))]
    parsed = [_numbers(cells) for cells in columns]
    is_text = [at == 0 or other.mean() > 0.9 for at, (_, other) in enumerate(parsed)]
    is_text[1:] = [False] * (len(is_text) - 1) if all(is_text) else is_text[1:]
    if not (samples := [at for at, text in enumerate(is_text) if not text]):
        raise InputError(f"--transpose: {grid.source} has only one column. Check its separator.")
    naming = next((at for at in range(samples[0]) if len(columns[at].words) == len(grid)), 0)
    if skipped := [name for at, name in enumerate(grid.names) if is_text[at] and at != naming]:
        notice(
            f"{grid.source}: left out {counted(len(skipped), 'column')} of text: "
            f"{listing(skipped, 3)}."
        )
    spelt = [own.words.take(own.codes).to_pylist() for own in columns[: samples[0]]]
    names = distinct_names(spelt[naming])
    if repeats := on_repeats(spelt[naming]):
        notice(f"{grid.source}: {repeats}")
    is_wanted = np.array([folded(name) in wanted for name in names])
    is_plain = not any(parsed[at][1][~is_wanted].any() for at in samples) and reading.decimal != ","
    as_text = np.flatnonzero(is_wanted | (not is_plain))
    text = pa.concat_arrays([columns[at].words.take(columns[at].codes[as_text]) for at in samples])
    own = [text.take(np.arange(at, len(text), len(as_text))) for at in range(len(as_text))]
    block = None
    if is_plain:
        matrix = np.array([parsed[at][0][~is_wanted] for at in samples])
        aliases = {
            f"the column {grid.names[at]!r}": dict(zip(names, own, strict=True))
            for at, own in enumerate(spelt)
            if at != naming
        }
        features = [name for name, aside in zip(names, is_wanted, strict=True) if not aside]
        block = Block(features, matrix, aliases={**aliases, **repeats_in(spelt[naming])})
    key = pa.array([(grid.header or grid.names)[at] for at in samples])
    header = [names[at] for at in as_text]
    lead = f"{_KEY}_name" if _KEY in map(folded, header) else _KEY
    return Grid(grid.source, [lead, *header], [key, *own], None, grid.delimiter, block=block, key=0)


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


def is_parquet_folder(path: Path) -> bool:
    """Say whether a path is a folder that no other format claims."""
    return path.is_dir() and not (is_zarr(path) or is_matrix_folder(path) or is_image_folder(path))
