"""Open a table in any of the formats, recognised by content."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from python_calamine import CalamineError, CalamineWorkbook

from csforest.errors import InputError, listing, named, notice, suggestion
from csforest.io.decoding import certain_encoding, check_encoding, foreign_words, guess_code_page
from csforest.io.grid import (
    HEAD_RECORDS,
    Grid,
    Reading,
    Record,
    check_width,
    grid_of,
    numbered_names,
    split_header,
    without_blanks,
)
from csforest.io.records import cell_text, delimited_records, find_delimiter, json_grid, json_rows
from csforest.io.sources import DAMAGE, MAX_BYTES, check_size, read_bytes, source_name
from csforest.io.writing import OUR_SHEET
from csforest.runtime.text import counted, folded

_PARQUET, _ZIP, _NPY, _XLS = b"PAR1", b"PK\x03\x04", b"\x93NUMPY", b"\xd0\xcf\x11\xe0"
BINARY_MARKS = _PARQUET, _ZIP, _NPY, _XLS


def arrow_grid(table: pa.Table, source: str) -> Grid:
    """Wrap a typed table."""
    names = [re.sub(r"^__index_level_(\d+)__$", r"Unnamed: \1", n) for n in table.column_names]
    columns = [column.combine_chunks() for column in table.columns]
    plain = [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in columns]
    return Grid(source, names, plain)


def parquet_dataset(path: Path) -> Any:
    """Open a Parquet file or folder. Files go in natural order: part.2 before part.10."""
    import pyarrow.dataset as ds

    try:
        found = ds.dataset(path, format="parquet").files
        found.sort(
            key=lambda name: [int(p) if p.isdigit() else p for p in re.split(r"(\d+)", name)]
        )
        options = {"format": "parquet", "partitioning": "hive", "partition_base_dir": str(path)}
        dataset = ds.dataset(found, **options)
        schemas = [dataset.schema, *(part.physical_schema for part in dataset.get_fragments())]
        schema = pa.unify_schemas(schemas, promote_options="permissive")
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"Cannot read {path}: {error}. Give a folder of Parquet files.") from error
    if not found:
        raise InputError(f"{path} is a folder with no Parquet files. Name a file.")
    for file, own in zip(found, schemas[1:], strict=True):
        if odd := sorted(set(own.names) ^ set(schemas[1].names)):
            raise InputError(
                f"{file} and {found[0]} differ in {named('column', odd)}. Give every part "
                "the same columns."
            )
    return ds.dataset(found, schema=schema, **options)


def _parquet(raw: bytes | Path, source: str) -> Grid:
    if isinstance(raw, Path):
        return arrow_grid(parquet_dataset(raw).to_table(), source)
    file = pq.ParquetFile(pa.BufferReader(raw))
    check_size(4 * file.metadata.num_rows * file.metadata.num_columns, MAX_BYTES, source)
    return arrow_grid(file.read(), source)


def _arrays(raw: bytes, source: str) -> Grid:
    """Read .npy or .npz. A vector is a column under its own name; a matrix's are numbered."""
    loaded = np.load(io.BytesIO(raw), allow_pickle=False)
    arrays = {"1": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    arrays = {name: array for name, array in arrays.items() if array.ndim}
    if len({len(array) for array in arrays.values()}) > 1:
        shapes = listing(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"The arrays of {source} differ in rows: {shapes}. Save one table in it.")
    several = sum(array.ndim > 1 for array in arrays.values()) > 1
    columns: dict[str, Any] = {}
    for name, array in arrays.items():
        if array.dtype.names:
            columns |= {field: array[field] for field in array.dtype.names}
        elif array.ndim == 1 or (array.shape[1:] == (1,) and len(arrays) > 1):
            columns[name] = array.reshape(-1)
        else:
            matrix = array.reshape(len(array), np.prod(array.shape[1:]))
            check_width(matrix.shape[1], source)
            names = [name * several + number for number in numbered_names(matrix.shape[1])]
            columns |= dict(zip(names, matrix.T, strict=True))
    native = [pa.array(c.astype(c.dtype.newbyteorder("="))) for c in columns.values()]
    return Grid(source, list(columns), native, numbered=all(map(str.isdigit, columns)))


def _sheet_records(
    raw: bytes, source: str, wanted: str | None, known: set[str]
) -> Iterator[Record]:
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    names = workbook.sheet_names
    if wanted is None:
        tops = {name: workbook.get_sheet_by_name(name).to_python(nrows=30) for name in names}
        words = {name: {folded(str(c)) for row in top for c in row} for name, top in tops.items()}
        used = [name for name in names if words[name]] or names
        name = max(used, key=lambda sheet: len(words[sheet] & known))
        if len(used) > 1:
            notice(f"{source} has several sheets; reading {name!r}. Choose another with --sheet.")
    elif matches := [name for name in names if folded(name) == folded(wanted)]:
        name = matches[0]
    elif names == [OUR_SHEET]:  # --sheet was meant for the user's own workbooks
        name = OUR_SHEET
    else:
        hint = suggestion(wanted, names)
        raise InputError(f"{source} has no sheet {wanted!r}.{hint} It has {listing(names)}.")
    rows = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
    return (Record(at + 1, [cell_text(cell) for cell in row]) for at, row in enumerate(rows))


def _under_header(
    records: Iterable[Record], source: str, delimiter: str | None, no_header: bool, names: set[str]
) -> Grid:
    empty: list[int] = []
    header, rows, n_titles = split_header(without_blanks(records, empty), source, no_header, names)
    grid = grid_of(header, rows, source, delimiter, no_header)
    if n_titles:
        notice(f"{source}: skipped {counted(n_titles, 'title row')} above the header.")
    if inside := [
        line for line in empty if grid.lines is not None and grid.lines[0] < line < grid.lines[-1]
    ]:
        notice(
            f"{source}: skipped {counted(len(inside), 'row')} of empty cells, first on line "
            f"{inside[0]}. Row numbers in the output do not count them."
        )
    return grid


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


def is_json(head: Sequence[str]) -> bool:
    """Say whether the first lines of a text are JSON rather than delimited."""
    return bool(re.match(r'\s*(\[\s*)?\{\s*["}]', "".join(head[:20])))


def _text(raw: bytes, encoding: str, source: str, reading: Reading, names: set[str]) -> Grid:
    lines = text_lines(io.TextIOWrapper(io.BytesIO(raw), encoding, newline=""), encoding, source)
    head = list(islice(lines, HEAD_RECORDS))
    if is_json(head):
        return json_grid(json_rows(chain(head, lines), source), source)
    delimiter = find_delimiter(head, names, reading.decimal)
    records = delimited_records(chain(head, lines), delimiter, source)
    return _under_header(records, source, delimiter, reading.no_header, names)


def _binary(
    raw: bytes | Path, source: str, sheet: str | None, names: set[str]
) -> Grid | Iterator[Record]:
    try:
        if isinstance(raw, Path) or raw.startswith(_PARQUET):
            return _parquet(raw, source)
        is_npz = raw.startswith(_ZIP) and zipfile.ZipFile(io.BytesIO(raw)).namelist()[0]
        if raw.startswith(_NPY) or str(is_npz).endswith(".npy"):
            return _arrays(raw, source)
        return _sheet_records(raw, source, sheet, names)
    except InputError:
        raise
    except (*DAMAGE, ValueError, MemoryError, pa.ArrowException, CalamineError) as error:
        cause = (
            "it holds pickled objects, which could run code" if "pickle" in str(error) else error
        )
        raise InputError(f"Cannot read {source}: {cause}. Save it again as a table.") from error


def _words_of(grids: Iterable[Grid]) -> set[str]:
    words: set[str] = set()
    for grid in grids:
        words |= foreign_words(grid.names)
        for column in grid.columns:
            if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
                words |= foreign_words(column.unique().drop_null()[:5_000].to_pylist())
    return words


def grids_from_bytes(
    contents: Iterable[bytes | Path],
    sources: Sequence[str],
    reading: Reading,
    expected: Iterable[str],
) -> list[Grid]:
    """Interpret the contents of files, or Parquet folders, that belong together.

    Files in a legacy code page are read last, so that the others can show how words are spelt.
    """
    names, grids, legacy = set(map(folded, expected)), {}, {}
    for at, (raw, source) in enumerate(zip(contents, sources, strict=True)):
        if isinstance(raw, Path) or raw.startswith(BINARY_MARKS):
            sheet = reading.sheets[min(at, len(reading.sheets) - 1)] if reading.sheets else None
            found = _binary(raw, source, sheet, names)
            if not isinstance(found, Grid):
                found = _under_header(found, source, None, reading.no_header, names)
            grids[at] = found
        elif encoding := certain_encoding(raw) or reading.encoding:
            grids[at] = _text(raw, check_encoding(encoding), source, reading, names)
        else:
            legacy[at] = raw
            continue
        names |= set(map(folded, grids[at].names))
    for at, raw in legacy.items():
        words = _words_of(grids.values()) | foreign_words(names)
        encoding = guess_code_page(raw, words, sources[at])
        grids[at] = _text(raw, encoding, sources[at], reading, names)
    return [grids[at] for at in range(len(sources))]


def read_grids(paths: Sequence[Path], reading: Reading, expected: Iterable[str] = ()) -> list[Grid]:
    """Read files that belong together. `expected` column names help to find each header."""
    if [str(path) for path in paths].count("-") > 1:
        raise InputError("Standard input can stand for one file only. Give the other by name.")
    contents = (path if path.is_dir() else read_bytes(path) for path in paths)
    return grids_from_bytes(contents, [source_name(path) for path in paths], reading, expected)
