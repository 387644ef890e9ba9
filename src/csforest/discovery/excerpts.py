"""Quote texts briefly, without the greeting or heading that many of them start with."""

import re
from collections.abc import Iterable, Iterator
from os.path import commonprefix
from typing import NamedTuple

from csforest.data.kinds import Texts
from csforest.data.table import Table
from csforest.data.vectors import encodable
from csforest.runtime.text import visible

_MOST_TEXTS = 1_000  # that are searched for openings
_SHARED_BY = 0.1  # of the distinct texts
_SHORTEST_OPENING = 30  # characters: a shorter one leaves room for what follows
_MOST_READ = 2_000  # characters of a text
_SENTENCE_END = re.compile(r"(?<=[.!?])\s+|(?<=[。！？])")
_CLAUSE_END = re.compile(r"[,;:]\s+|[，；：、]")
_ANY_END = re.compile(f"{_SENTENCE_END.pattern}|{_CLAUSE_END.pattern}")


def _one_line(text: str) -> str:
    return " ".join(text[:_MOST_READ].split())


def _whole_words(start: str) -> str:
    return start[: start.rfind(" ") + 1] or start


def _opening(shared: str) -> str:
    """Drop an unfinished clause or word, which belongs with what follows."""
    ends = [found.end() for found in _ANY_END.finditer(shared)]
    is_near_an_end = ends and len(shared) - ends[-1] < _SHORTEST_OPENING
    return shared[: ends[-1]] if is_near_an_end else _whole_words(shared)


class Excerpts(NamedTuple):
    """The openings that many of some texts share, the longest first."""

    openings: tuple[str, ...] = ()

    @classmethod
    def of(cls, texts: Iterable[str]) -> "Excerpts":
        """Find them. In sorted order, the texts with one opening stand together."""
        distinct = list(dict.fromkeys(texts))
        lines = sorted(set(map(_one_line, distinct[:: len(distinct) // _MOST_TEXTS + 1])))
        reach = max(int(_SHARED_BY * len(lines)), 1)
        pairs = zip(lines, lines[reach:], strict=False)
        found = {_opening(commonprefix(pair)) for pair in pairs}  # noqa: RUF071
        long_enough = (own for own in found if len(own) >= _SHORTEST_OPENING)
        return cls(tuple(sorted(long_enough, key=len, reverse=True)))

    @classmethod
    def of_table(cls, table: Table) -> "Excerpts":
        """Find those of all of a table's columns of text."""
        columns = (own for _, own in encodable(table) if isinstance(own, Texts))
        return cls.of(text for own in columns for text in own.counts())

    def _rest(self, line: str) -> str:
        opening = next((own for own in self.openings if line.startswith(own)), "")
        return line.removeprefix(opening) or line

    def quote(self, text: str, longest: int) -> str:
        """Return a text on one line. If it is too long, its opening goes before its end does."""
        line = _one_line(text)
        if len(line) > longest and (rest := self._rest(line)) != line:
            line = f"…{rest}"
        return visible(line, longest)

    def passages(self, text: str, longest: int) -> Iterator[str]:
        """Yield the whole text if it is short; or else its sentences, or their clauses."""
        line = _one_line(text)
        if len(line) <= longest:
            yield line
            return
        for sentence in filter(None, _SENTENCE_END.split(self._rest(line))):
            clauses = [sentence] if len(sentence) <= longest else _CLAUSE_END.split(sentence)
            for clause in filter(None, clauses):
                is_short = len(clause) <= longest
                yield clause if is_short else f"{_whole_words(clause[:longest]).rstrip()}…"
