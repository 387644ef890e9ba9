"""Text whose fields are parted by a character, or by runs of spaces and tabs."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product, takewhile

import numpy as np

from csforest.errors import InputError
from csforest.findings import notice
from csforest.io.formats.source import Source
from csforest.io.grid import HEAD_RECORDS, Grid, Record
from csforest.io.headers import under_header
from csforest.runtime.text import counted, folded

SPACES = " "  # as a delimiter, any run of spaces and tabs
_DELIMITERS = "\t;|,"  # a tie goes to the earlier, since commas also occur inside numbers
_LONGEST_FIELD = 1 << 24
COMMENT = re.compile(r"\s*(#|%|;|\||//)")
FENCE = re.compile(r"\s*(```+|~~~+)[\w ]*\s*")
RULE = re.compile(r"\s*\|?(\s*:?-{2,}:?\s*\|)+(\s*:?-+:?)?\s*")
_MOST_ABOVE = 12  # lines
_WORD = re.compile(r'"((?:[^"\\]|\\.|"")*)"(?=[ \t]|$)|([^ \t]+)')


def _agreement(lines: Sequence[str], delimiter: str) -> float:
    """Return the share of rows that have the usual number of fields, if that is more than one."""
    try:
        widths = [len(row) for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]
    except csv.Error:
        return 0
    several = Counter(width for width in widths if width > 1)
    return max(several.values()) / len(widths) if 2 * several.total() >= len(widths) else 0


def find_delimiter(head: Sequence[str], names: Collection[str], decimal: str | None) -> str:
    """Return the separator that splits the first lines most evenly. `names` are folded."""
    lines = [line for line in head[:HEAD_RECORDS] if line.strip()]
    if lines and lines[0].strip('"').lower().startswith("sep=") and len(lines[0].strip()) <= 7:
        return lines[0].strip('"')[4]
    csv.field_size_limit(_LONGEST_FIELD)
    bare_decimals = decimal == "," and all(re.fullmatch(r"[-\d.]+(,\d+)?\s*", s) for s in lines)
    if bare_decimals or (lines and folded(lines[0]) in names):
        return "\t"  # a single column, whose commas separate nothing
    scores = {d: _agreement(lines, d) for d in _DELIMITERS if any(d in s for s in lines)}
    best = max(scores, key=lambda delimiter: scores[delimiter], default=",")
    return best if scores.get(best) else ","


class _Padded(csv.excel):
    skipinitialspace = True
    strict = True


def _words(line: str) -> list[str]:
    """Split at spaces. R writes a quote inside quotes with a backslash, and others write two."""
    found = _WORD.findall(line.rstrip("\r\n"))
    return [bare or re.sub(r'["\\]"', '"', quoted) for quoted, bare in found]


def delimited_records(
    lines: Iterable[str], delimiter: str, source: str, quoted: bool = True
) -> Iterator[Record]:
    """Yield rows, refusing a quote that is never closed: it would swallow the rows below."""
    if delimiter == SPACES:
        yield from (Record(at, _words(line)) for at, line in enumerate(lines, start=1))
        return
    csv.field_size_limit(_LONGEST_FIELD)
    reader = csv.reader(
        lines, _Padded, delimiter=delimiter, quoting=csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
    )
    start = 1
    try:
        for cells in reader:
            if not (start == 1 and "".join(cells).lower().strip("|;\t,") == "sep="):
                yield Record(start, cells)
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{source}, line {start}: a quoted field is malformed ({error}). Close the quote "
            'right before the separator, and write a quote inside a field as "".'
        ) from error


def _comments(source: Source, delimiter: str) -> set[int]:
    """Return the lines that start with a comment sign, and stand on top or do not fit the table."""

    def width(line: str) -> int:
        return len(_words(line)) if delimiter == SPACES else line.count(delimiter)

    plain = [width(line) for line in source.head if line.strip() and not COMMENT.match(line)]
    usual, found, on_top = Counter(plain).most_common(1)[0][0] if plain else -1, set(), True
    for at, line in enumerate(source.lines()):
        mark = COMMENT.match(line)
        if mark and mark[1] != delimiter and (on_top or width(line) != usual):
            found.add(at)
        elif line.strip():
            on_top = False
    return found


def _uncommented(source: Source, comments: set[int]) -> Iterator[str]:
    """Blank out comments, but for one that holds the header. Lines keep their numbers."""
    for at, line in enumerate(source.lines()):
        if at not in comments:
            yield line
            continue
        bare = line.lstrip("#%;|/ \t")
        is_header = (
            at + 1 not in comments and len(comments) > at and _names_in(bare, source.expected)
        )
        yield (
            bare
            if is_header and not _names_in("".join(source.head[at + 1 : at + 3]), source.expected)
            else "\n"
        )


def _names_in(line: str, expected: set[str]) -> bool:
    return any(folded(word) in expected for word in re.split(r'[\s,;|"]+', line))


def _fits(grid: Grid, source: Source) -> bool:
    if grid.numbered or not source.expected:
        return len(grid.names) > 1 or len(source.expected) == 2  # a label, and one feature
    return any(folded(name) in source.expected for name in grid.names)


def _leniently(source: Source) -> Grid | None:
    """Try runs of spaces, comment lines, and quotes that are only text."""
    reading, plain = source.reading, [line for line in source.head if not COMMENT.match(line)]
    first = reading.separator or find_delimiter(plain, source.expected, reading.decimal)
    # A broken row of a file with commas must not pass for a sound one that is parted by spaces.
    has_own = first != "\t" and first in next((line for line in plain if line.strip()), "")
    for delimiter in dict.fromkeys([first, first if has_own else reading.separator or SPACES]):
        comments = _comments(source, delimiter)
        for skipped, quoted in product(
            [comments, set()][: 1 + bool(comments)], [True, False][: 1 + (delimiter == "\t")]
        ):
            records = delimited_records(
                _uncommented(source, skipped), delimiter, source.name, quoted
            )
            with suppress(InputError):
                grid, remarks = under_header(
                    records, source.name, delimiter, reading, source.expected
                )
                if _fits(grid, source):
                    lines = counted(len(skipped), "comment line")
                    for remark in [f"{source.name}: skipped {lines}."] * bool(skipped) + remarks:
                        notice(remark)
                    return grid
    return None


def _out_of_markdown(source: Source) -> Source:
    """Blank out all but a fenced table, and the rule below a header. Lines keep their numbers."""
    top = list(takewhile(lambda line: '"' not in line, source.head[:_MOST_ABOVE]))
    fence, rule = (
        next((at for at, line in enumerate(top) if mark.fullmatch(line)), None)
        for mark in (FENCE, RULE)
    )
    if fence is not None and any(_is_header(line, source.expected) for line in top[:fence]):
        fence = None
    if fence is None and not (rule and "|" in top[rule - 1]):
        return source
    lines = list(source.lines())
    start, end = 0, len(lines)
    if fence is not None:
        fences = [at for at, line in enumerate(lines) if at > fence and FENCE.fullmatch(line)]
        if fences[1:]:
            raise source.error(fences[1] + 1, "a second Markdown block starts. Give one table.")
        start, end = fence + 1, min(fences, default=end)
    if rule and "|" in top[rule - 1]:
        start = rule - 1
        end = next((at for at in range(rule, end) if "|" not in lines[at]), end)
        if again := next((at for at in range(end, len(lines)) if RULE.fullmatch(lines[at])), None):
            raise source.error(again, "a second Markdown table starts. Give one table.")
    notice(f"{source.name} is Markdown. Only the table in it is read.")
    kept = (line if start <= at < end and at != rule else "\n" for at, line in enumerate(lines))
    return replace(source, raw="".join(kept).encode(errors="replace"), encoding="utf-8")


def _is_header(line: str, expected: set[str]) -> bool:
    return any(folded(cell) in expected for cell in re.split(r"[\t,;|]", line))


def _run_on(source: Source, delimiter: str, grid: Grid) -> int | None:
    """Return where a row first takes in further lines, if all such lines are whole rows too.

    That happens where quotes are only text: one text starts with a quote, and a later one ends so.
    """
    assert grid.lines is not None
    if delimiter == SPACES or b'"' not in source.raw:
        return None
    n_lines = source.raw.count(b"\n") or source.raw.count(b"\r")
    ends = np.append(grid.lines[1:], max(n_lines, grid.lines[-1]) + 1)
    if not len(long := np.flatnonzero(ends - grid.lines > 1)):
        return None
    lines, first = list(source.lines()), None
    for start, end in zip(grid.lines[long].tolist(), ends[long].tolist(), strict=True):
        own = [line for line in lines[start - 1 : end - 1] if line.strip()]
        if len(own) > 1 and own[0].count('"') % 2:
            if any(line.count(delimiter) != len(grid.names) - 1 for line in own):
                return None  # so this file does quote its texts
            first = first or start
    return first


def _minding_quotes(source: Source, delimiter: str, grid: Grid) -> Grid | None:
    """Read quotes as text if they would swallow rows, or else say that they may have."""
    if (line := _run_on(source, delimiter, grid)) is None:
        return None
    place = f"{source.name}, line {line}: a quote opens that is closed on a later line"
    if delimiter == "\t" and len(grid.names) > 1:
        with suppress(InputError):
            records = delimited_records(source.lines(), delimiter, source.name, quoted=False)
            plain = under_header(records, source.name, delimiter, source.reading, source.expected)
            notice(f"{place}. Each line is a whole row, so quotes are read as part of the text.")
            return plain[0]
    notice(
        f"{place}, so those lines are read as one row. If they are several, write each quote "
        'within a text as "", and put the text in quotes.'
    )
    return None


def recognises(source: Source) -> bool:
    """Take any text that no other format claims."""
    return True


def read(source: Source) -> Grid:
    """Read strictly, and only if that fails, in the looser ways."""
    source, reading = _out_of_markdown(source), source.reading
    delimiter = reading.separator or find_delimiter(source.head, source.expected, reading.decimal)
    try:
        records = delimited_records(source.lines(), delimiter, source.name)
        grid, remarks = under_header(records, source.name, delimiter, reading, source.expected)
    except InputError:
        if other := _leniently(source):
            return other
        raise
    if not _fits(grid, source) and (other := _leniently(source)):
        return other
    for remark in remarks:
        notice(remark)
    return _minding_quotes(source, delimiter, grid) or grid
