"""Which encoding a text file is in."""

import codecs
import re
from collections.abc import Iterable

from charset_normalizer import from_bytes

from csforest.errors import InputError, notice
from csforest.runtime.text import folded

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
