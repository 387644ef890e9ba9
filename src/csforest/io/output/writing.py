"""Write a table in the format that its name asks for."""

import bz2
import csv
import gzip
import io
import json
import lzma
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, TextIO

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from csforest.errors import InputError
from csforest.findings import notice
from csforest.runtime.atomic import check_writable, replacing
from csforest.runtime.text import counted, visible

_FORMATS = {".csv": "csv", ".txt": "csv", "": "csv", ".tsv": "tsv", ".parquet": "parquet"}
_FORMATS |= {".pq": "parquet", ".xlsx": "xlsx", ".jsonl": "jsonl", ".ndjson": "jsonl"}
_COMPRESSORS: dict[str, Any] = {
    ".gz": lambda file, name: gzip.GzipFile(name, "wb", fileobj=file),
    ".bz2": lambda file, _: bz2.BZ2File(file, "wb"),
    ".xz": lambda file, _: lzma.LZMAFile(file, "wb"),  # noqa: SIM115
}
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_CHARACTERS = 1_048_575, 16_384, 32_767
_ROWS_AT_ONCE = 10_000
OUR_SHEET = "csforest"

FORMULA = re.compile(r"[\t\r]|\s*[=+\-@＝＋－＠]")
_HARMLESS = r"(?:[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?|[+-]+)"  # a number, or signs alone
_NO_FORMULA = re.compile(rf"{_HARMLESS}(?:[|;]{_HARMLESS})*")  # or a set of such labels


def output_format(path: Path | None) -> str:
    """Return "csv", "tsv", "jsonl", "parquet" or "xlsx"."""
    if path is None:
        return "csv"
    packed = path.suffix.lower() in _COMPRESSORS
    kind = _FORMATS.get((Path(path.stem) if packed else path).suffix.lower())
    if kind is None or (packed and kind in ("parquet", "xlsx")):
        raise InputError(
            f"Cannot tell the format of {path}. End the name in .csv, .tsv, .jsonl (each "
            "optionally with .gz), .parquet or .xlsx."
        )
    return kind


def check_output(path: Path | None, inputs: Iterable[Path]) -> None:
    """Fail before the work starts if the table could not be written."""
    check_writable(path, inputs)
    output_format(path)


def check_fits(path: Path | None, n_rows: int, n_columns: int) -> None:
    """Fail before the work starts if the table is too large for its format."""
    if output_format(path) == "xlsx" and (n_rows > _SHEET_ROWS or n_columns > _SHEET_COLUMNS):
        raise InputError(f"{path}: the result is too large for a sheet. Write .parquet or .csv.")


def as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a cell as a formula, with the apostrophe that it hides."""
    runs = isinstance(cell, str) and FORMULA.match(cell) and not _NO_FORMULA.fullmatch(cell)
    return f"'{cell}" if runs else cell


def _rows(table: pd.DataFrame) -> Iterator[list[Any]]:
    """Yield rows of Python values, None where missing."""
    for start in range(0, len(table), _ROWS_AT_ONCE):
        part = table.iloc[start : start + _ROWS_AT_ONCE].astype(object)
        yield from part.to_numpy(object, na_value=None).tolist()


def write_text(table: pd.DataFrame, stream: TextIO, kind: str, header: bool = True) -> None:
    """Write "csv", "tsv" or "jsonl" to an open stream."""
    names = table.columns.tolist()
    if kind == "jsonl":
        for row in _rows(table):
            record = dict(zip(names, row, strict=True))
            stream.write(json.dumps(record, ensure_ascii=stream.isatty(), default=str) + "\n")
        return
    options: dict[str, Any] = {"delimiter": "\t" if kind == "tsv" else ",", "lineterminator": "\n"}
    writer, quoting = (
        csv.writer(stream, **options),
        csv.writer(stream, quoting=csv.QUOTE_ALL, **options),
    )
    clean = (
        (lambda cell: visible(cell or "") if isinstance(cell, str) else cell)
        if stream.isatty()
        else as_text
    )
    for rows in ([names] * header, _rows(table)):
        for row in rows:
            # Python before 3.13 leaves a lone carriage return unquoted, which would end the row.
            breaks = any("\r" in cell for cell in row if isinstance(cell, str))
            (quoting if breaks else writer).writerow(map(clean, row))


def _write_workbook(table: pd.DataFrame, path: Path, header: bool) -> None:
    from xlsxwriter import Workbook
    from xlsxwriter.exceptions import FileCreateError

    content = io.BytesIO()  # an archive that fails on a full disk complains again as it is dropped
    try:
        with Workbook(content, {"constant_memory": True}) as workbook:
            _fill(workbook, table, header)
    except FileCreateError as error:  # it wraps the error of a temporary file
        raise error.args[0] from error
    path.write_bytes(content.getbuffer())


def _fill(workbook: Any, table: pd.DataFrame, header: bool) -> None:
    sheet, n_cut = workbook.add_worksheet(OUR_SHEET), 0
    sheet.freeze_panes(int(header), 0)
    for at, name in enumerate(table.columns if header else ()):
        sheet.write_string(0, at, name)
    for line, row in enumerate(_rows(table), start=header):
        for at, cell in enumerate(row):
            if isinstance(cell, int | float) and abs(cell) < 1e15:  # a sheet keeps 15 digits
                sheet.write(line, at, cell)
            elif cell is not None and cell != "":
                sheet.write_string(line, at, str(cell))
                n_cut += len(str(cell)) > _CELL_CHARACTERS
    if n_cut:
        notice(
            f"A workbook's cell holds {_CELL_CHARACTERS:,} characters, so {counted(n_cut, 'text')} "
            "had to be cut. To keep all of each, write .csv."
        )


@contextmanager
def text_output(path: Path | None) -> Iterator[TextIO]:
    """Open standard output, or a file that appears whole or not at all, for UTF-8 text."""
    if path is None:
        if hasattr(sys.stdout, "reconfigure"):
            sys.stdout.reconfigure(encoding="utf-8")
        yield sys.stdout
        return
    with replacing(path) as draft, draft.open("wb") as file:
        packed = _COMPRESSORS.get(path.suffix.lower(), lambda file, _: file)(file, path.stem)
        with io.TextIOWrapper(packed, "utf-8", newline="") as stream:
            yield stream


def _write_parquet(pieces: Iterable[pd.DataFrame], path: Path) -> None:
    with ExitStack() as stack:
        writer = None
        for piece in pieces:
            table = pa.Table.from_pandas(piece, preserve_index=False).replace_schema_metadata()
            writer = writer or stack.enter_context(pq.ParquetWriter(path, table.schema))
            writer.write_table(table.cast(writer.schema))


def write_pieces(pieces: Iterable[pd.DataFrame], path: Path | None, header: bool = True) -> None:
    """Write consecutive parts of one table to `path`, atomically, or as CSV to standard output."""
    kind, parts = output_format(path), iter(pieces)
    first = next(parts, None)
    if first is None:
        raise InputError("There are no rows to write. Give a table with at least one.")
    parts = chain([first], parts)
    if path is None or kind not in ("parquet", "xlsx"):
        with text_output(path) as stream:
            for piece in parts:
                write_text(piece, stream, kind, header and piece is first)
                stream.flush()
        return
    with replacing(path) as draft:
        if kind == "parquet":
            _write_parquet(parts, draft)
        else:
            table = pd.concat(parts)
            check_fits(path, *table.shape)
            _write_workbook(table, draft, header)


def write_and_keep(pieces: Iterable[pd.DataFrame], path: Path | None) -> None:
    """Do the same with parts that cannot be made again. Those before an error are written."""
    failures: list[Exception] = []

    def until_failure() -> Iterator[pd.DataFrame]:
        try:
            yield from pieces
        except Exception as error:
            failures.append(error)

    parts = until_failure()
    if (first := next(parts, None)) is not None or not failures:
        write_pieces(parts if first is None else chain([first], parts), path)
    if failures:
        raise failures[0]


def write_sheet(table: pd.DataFrame, path: Path | None, header: bool = True) -> None:
    """Write a table that a person is to fill in.

    Excel reads a text file in the system's code page, unless it starts with a byte-order mark. So
    one is written if the text is not all ASCII.
    """
    if path is None or (kind := output_format(path)) not in ("csv", "tsv"):
        write_pieces([table], path, header)
        return
    write_text(table, content := io.StringIO(), kind, header)
    with text_output(path) as stream:
        stream.write("\ufeff" * (not content.getvalue().isascii()) + content.getvalue())


def write_table(table: pd.DataFrame, path: Path | None) -> None:
    """Write a whole table, as `write_pieces` does."""
    write_pieces([table], path)
