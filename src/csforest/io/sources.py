"""From a path to its bytes, and from those to text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
from charset_normalizer import from_bytes

from csforest.errors import InputError, suggestion
from csforest.findings import notice
from csforest.runtime.text import folded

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
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LEGACY = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("iso8859_15", "iso8859_2", "koi8_r", "cp850", "cp437", "cp852", "cp866", "mac_roman"),
    *("cp932", "euc_jp", "gb18030", "cp950", "cp949"),
)
_SAMPLE_LINES = 2_000
_WORD = re.compile(r"[^\s\x00-\x40\x5b-\x60\x7b-\x7f]+")  # runs of letters and non-ASCII signs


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


def marked_encoding(head: bytes) -> str | None:
    """Return the Unicode encoding that the start of a file shows, if any."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    head = head[:2000]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def certain_encoding(raw: bytes) -> str | None:
    """Return the encoding if it is one of Unicode's; None means a legacy code page."""
    if marked := marked_encoding(raw):
        return marked
    try:
        return "utf-8" if raw.isascii() or raw.decode("utf-8") else None
    except UnicodeDecodeError:
        return None


def foreign_words(texts: Iterable[str]) -> set[str]:
    """Return the words that are not plain ASCII."""
    words = (word for text in texts if not text.isascii() for word in _WORD.findall(text))
    return {folded(word) for word in words if not word.isascii()}


def _looks_western(text: str) -> bool:
    """Say whether accented letters stand among plain ones, as they do in Western languages."""
    return not re.search(r"[^\x00-\x7f]{4}|[A-Za-z][^\x00-\x7f\xc0-\xffœšž’–—\xa0´][a-z]", text)


def _refuse_mixture(raw: bytes, source: str) -> None:
    """Refuse UTF-8 with a few stray bytes: any code page would garble all the rest."""
    text = raw.decode("utf-8", "surrogateescape")
    stray = [found.start() for found in re.finditer("[\udc80-\udcff]", text)]
    if len(re.findall("[^\x00-\x7f]", text)) > 3 * len(stray):
        line = len((text[: stray[0]] + ".").splitlines())
        raise InputError(
            f"{source}, line {line}: a byte that is not UTF-8, in a file that otherwise is. "
            "Correct it, or name the encoding with --encoding."
        )


def guess_code_page(raw: bytes, known_words: set[str], source: str) -> str:
    """Choose the code page that spells words as the other files do; else guess, and say so."""
    _refuse_mixture(raw, source)
    lines = (found[0] for found in re.finditer(rb"[^\r\n]+", raw) if not found[0].isascii())
    sample = b"\n".join(line for line, _ in zip(lines, range(_SAMPLE_LINES), strict=False))
    readings = {}
    for encoding in _LEGACY:
        try:
            readings[encoding] = sample.decode(encoding)
        except UnicodeDecodeError:
            continue
    matches = {name: len(foreign_words([text]) & known_words) for name, text in readings.items()}
    best = max(matches, key=lambda name: matches[name])
    if matches[best]:
        return best
    if best != "cp1252" or not _looks_western(readings[best]):
        guess = from_bytes(sample, cp_isolation=list(readings)).best()
        best = guess.encoding if guess else best
    words = _WORD.findall(sample.decode(best, "replace"))
    example = next((word for word in words if not word.isascii()), "")
    notice(
        f"{source} is not UTF-8. It was read as {best}, which gives {example[:40]!r}. "
        "If that is wrong, pass --encoding."
    )
    return best


def check_encoding(name: str) -> str:
    """Return `name` if it is a text encoding."""
    try:
        "".encode(name)
    except LookupError as error:
        raise InputError(f"There is no encoding {name!r}. Try cp1252 or utf-8.") from error
    return name
