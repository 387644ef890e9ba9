"""Workbooks: xlsx, xls and ods."""

import io
import re
import zipfile

from python_calamine import CalamineWorkbook, SheetVisibleEnum

from csforest.errors import InputError, listing, suggestion
from csforest.findings import notice
from csforest.io.formats.source import Source
from csforest.io.grid import Grid, Record, cell_text
from csforest.io.headers import under_header
from csforest.io.output.writing import OUR_SHEET
from csforest.runtime.text import counted, folded

# The end of a formula, and then of its cell. An empty text has a value, of the type "str".
_NO_VALUE = re.compile(
    rb'<c (?![^>]*t="str")[^>]*><f\b[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


def recognises(source: Source) -> bool:
    """Take any archive that no other format claims."""
    return source.raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def _likeliest(workbook: CalamineWorkbook, source: Source) -> str:
    """Return the visible sheet that has the most of the expected columns."""
    names = workbook.sheet_names
    tops = {name: workbook.get_sheet_by_name(name).to_python(nrows=30) for name in names}
    words = {name: {folded(str(c)) for row in top for c in row} for name, top in tops.items()}
    shown = {s.name for s in workbook.sheets_metadata if s.visible == SheetVisibleEnum.Visible}
    used = [name for name in names if words[name]] or names
    known = {name: len(words[name] & source.expected) for name in used}
    name = max(used, key=lambda sheet: (known[sheet] > 0, sheet in shown, known[sheet]))
    if len(used) > 1:
        notice(f"{source.name} has several sheets; reading {name!r}. Choose another with --sheet.")
    return name


def _on_formulas(source: Source) -> list[str]:
    """Point out formulas without a value, as programs other than spreadsheets write them."""
    if not source.raw.startswith(b"PK"):
        return []
    with zipfile.ZipFile(io.BytesIO(source.raw)) as archive:
        sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/sheet"))
        n_empty = sum(len(_NO_VALUE.findall(archive.read(name))) for name in sheets)
    remark = (
        f"{source.name} has {counted(n_empty, 'formula')} without a stored value, which counts as "
        "missing. Open it in a spreadsheet program, and save it again."
    )
    return [remark] * bool(n_empty)


def read(source: Source) -> Grid:
    """Read one sheet, as text."""
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(source.raw))
    names, wanted = workbook.sheet_names, source.sheet
    if wanted is None or names == [OUR_SHEET]:  # --sheet is meant for the user's own workbooks
        name = _likeliest(workbook, source)
    elif matches := [name for name in names if folded(name) == folded(wanted)]:
        name = matches[0]
    else:
        hint = suggestion(wanted, names)
        raise InputError(f"{source.name} has no sheet {wanted!r}.{hint} It has {listing(names)}.")
    rows = workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
    records = (Record(at + 1, [cell_text(cell) for cell in row]) for at, row in enumerate(rows))
    grid, remarks = under_header(records, source.name, None, source.reading, source.expected)
    for remark in [*remarks, *_on_formulas(source)]:
        notice(remark)
    return grid
