"""Binary files that are not read. Each is named, with a way to convert it."""

import re

from csforest.errors import InputError
from csforest.io.formats.source import Source
from csforest.io.grid import Grid

_EXPORT = "Export the table as CSV or Parquet"
_KNOWN = {
    rb"RD[XA][23]\n|[XA]\n\0\0\0[\x02\x03]": (
        "an R data file",
        "In R, use write.csv; for cells, write .h5ad",
    ),
    rb"MATLAB \d": ("a MATLAB file", "In MATLAB, use writetable"),
    rb"\x80[\x02-\x05]": (
        "a Python pickle, which could run code",
        "Load it yourself and use to_parquet",
    ),
    rb"SQLite format 3\0": ("a SQLite database", _EXPORT),
    rb".{8}DUCK": ("a DuckDB database", _EXPORT),
    rb".{4}Standard (Jet|ACE) DB": ("an Access database", _EXPORT),
    rb"ORC[\0-\x1f]": ("an ORC file", _EXPORT),
    rb"Obj\x01": ("an Avro file", _EXPORT),
    rb"CDF[\x01\x02\x05]": ("a NetCDF file", _EXPORT),
    rb"\xff{4}..\0\0": ("an Arrow stream", "Write it as Feather or Parquet"),
    rb"FCS\d\.\d {4}": ("a flow cytometry file (FCS)", _EXPORT),
    rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\n\r\r\n.{4}(M<\+\x1a|\x1a\+<M)": (
        "a packet capture",
        "Run Zeek on it, and give its conn.log",
    ),
    rb"%PDF-": ("a PDF document", _EXPORT),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF.{4}WEBP": (
        "an image",
        "Give a folder of images to `csforest embed`",
    ),
    rb"7z\xbc\xaf|Rar!\x1a|\x04\x22\x4d\x18|.{257}ustar[\0 ]": (
        "an archive",
        "Unpack it and name one table",
    ),
}
_CONTROLS = re.compile("[\0-\x08\x0e-\x19\x1c-\x1e]")
_SAMPLE = 2_000


def _described(raw: bytes) -> tuple[str, str] | None:
    return next((what for mark, what in _KNOWN.items() if re.match(mark, raw, re.S)), None)


def _is_text(head: bytes) -> bool:
    """Say whether the bytes hold few control codes, as they are or as wide characters."""
    if len(_CONTROLS.findall(head.decode("latin-1"))) <= max(len(head) / 50, 1):
        return True
    for encoding in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"):
        text = head.decode(encoding, "replace")
        if not _CONTROLS.search(text) and text.count("\ufffd") <= 1:
            return True
    return False


def recognises(source: Source) -> bool:
    """Look for a known mark, or for what no text would hold."""
    head = source.raw[:_SAMPLE]
    if head.startswith(b"%PDF-") or (_CONTROLS.search(head.decode("latin-1")) and _described(head)):
        return True
    return not (source.reading.encoding or _is_text(head))


def read(source: Source) -> Grid:
    """Refuse it."""
    what, remedy = _described(source.raw[:_SAMPLE]) or ("a binary file of an unknown kind", _EXPORT)
    raise InputError(f"{source.name} is {what}. csforest does not read that. {remedy}.")
