"""The bytes of a file or of standard input, decompressed within limits."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
import zlib
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from csforest.errors import InputError, suggestion

MAX_BYTES = 4 << 30
_SUSPECT_BYTES, _SUSPECT_RATIO = 256 << 20, 500  # no real table this large shrinks this much
_PIECE, _MEASURED_FIRST = 16 << 20, 512 << 20

_OPENERS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
DAMAGE = (OSError, EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, RuntimeError)


def source_name(path: Path) -> str:
    """Return how messages refer to a file."""
    return "standard input" if str(path) == "-" else str(path)


def damaged(source: str, error: Exception) -> InputError:
    """Return the error for a file that failed with one of DAMAGE."""
    return InputError(f"{source} is damaged or cut short ({error}). Copy it again.")


def check_size(size: int, packed: int, source: str) -> None:
    """Refuse content of `size` bytes, from a file of `packed` bytes, that is past the limits."""
    if size > MAX_BYTES or (size > _SUSPECT_BYTES and size > _SUSPECT_RATIO * packed):
        raise InputError(
            f"{source} expands past the limit ({MAX_BYTES >> 30} GiB, or {_SUSPECT_RATIO} times "
            "its own size). Give a large batch as a folder of Parquet files."
        )


def _read_within_limit(
    stream: IO[bytes], packed: int, source: str, most: int = MAX_BYTES
) -> bytes | None:
    """Return the content; or None, having checked its size, if it is longer than `most`."""
    content, size = io.BytesIO(), 0
    while piece := stream.read(_PIECE):
        size += len(piece)
        check_size(size, packed, source)
        content = content if size <= most else io.BytesIO()
        content.write(piece)
    return content.getvalue() if size <= most else None


def _expanded(raw: bytes, source: str) -> bytes:
    """Decompress. What is large is measured first, so that a refusal takes little memory."""
    if (stream := decompressing(plain := io.BytesIO(raw), raw)) is plain:
        return raw
    content = _read_within_limit(stream, len(raw), source, _MEASURED_FIRST)
    if content is None:
        content = _read_within_limit(decompressing(io.BytesIO(raw), raw), len(raw), source)
    return content or b""


def _unzipped(raw: bytes, source: str) -> bytes:
    """Return the one file in a zip archive; a workbook or .npz archive stays whole."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), len(raw), source)
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if {"[Content_Types].xml", "mimetype"} & set(names) or all(n[-4:] == ".npy" for n in names):
            return raw
        if len(names) != 1:
            raise InputError(f"{source} holds {len(names)} files. Unpack it and name one.")
        with archive.open(names[0]) as member:
            return _read_within_limit(member, len(raw), source) or b""


def open_source(path: Path) -> Any:
    """Open a file, or standard input for "-", to read bytes."""
    if str(path) == "-":
        return nullcontext(sys.stdin.buffer)
    try:
        return path.open("rb")
    except FileNotFoundError as error:
        hint = suggestion(path.name, (other.name for other in path.parent.glob("*")))
        raise InputError(f"There is no file {path}.{hint or ' Check the path.'}") from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Name a readable file.") from error


def decompressing(stream: Any, head: bytes) -> Any:
    """Return a reader of what `stream`, which starts with `head`, holds."""
    opener = next((opener for magic, opener in _OPENERS.items() if head.startswith(magic)), None)
    return opener(stream) if opener else stream


def read_bytes(path: Path) -> bytes:
    """Return a file's content. Compression is recognised by content, not by name."""
    source = source_name(path)
    check_size(path.stat().st_size if path.is_file() else 0, MAX_BYTES, source)
    with open_source(path) as file:
        raw = _read_within_limit(file, MAX_BYTES, source) or b""
    try:
        raw = _expanded(raw, source)
        return _unzipped(raw, source) if raw.startswith(b"PK\x03\x04") else raw
    except DAMAGE as error:
        raise damaged(source, error) from error
