"""Free text and images: columns whose values say little until an encoder has made them vectors."""

import re
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self
from urllib.parse import unquote

import numpy as np
import pandas as pd

from csforest.data.kinds.base import GAP_BITS, Column, text_bits
from csforest.data.kinds.categories import Categories, CategoryCoder, Coded
from csforest.data.kinds.numbers import Measurement
from csforest.embedding.ngrams import words_of
from csforest.embedding.pictures import ImageData, Picture, is_image, is_pillow_image
from csforest.errors import InputError
from csforest.runtime.arrays import Indices, Keys, Mask

_FEWEST_TEXTS, _MOST_READ = 30, 500  # distinct values
_FEWEST_WORDS = 2.5  # on average: a person's name, or a code with a unit, has two
_SENTENCE, _FEWEST_SENTENCES = 5, 15  # words; and such values among those that are read
_LETTERS_PER_WORD = 5  # in a script such as Thai, which has no spaces
_UNSPACED = re.compile("[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff]")
_DATE_WORD = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?|[ap]m|utc|gmt|[a-z]{1,2}[sde]t|jan(uary)?|"
    r"feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|(sep(t|tem)?|oct(o)?|nov(em)?|dec(em)?)(ber)?"
)


def _n_words(text: str) -> float:
    """Count the words of a text. A code, an address or a path has no spaces, and is one at most."""
    total = len(_UNSPACED.findall(text)) / _LETTERS_PER_WORD
    for chunk in text[:400].split():
        words = words_of(chunk)
        n_ideographs = sum(len(word) == 1 and word > "\u3000" for word in words)
        total += n_ideographs / 2 or any(len(w) > 1 and not re.search(r"\d", w) for w in words)
    return total


def is_prose(values: Sequence[str], n_rows: int) -> bool:
    """Say whether the distinct `values` of a column are many, and are phrases rather than codes."""
    if len(values) < max(min(_FEWEST_TEXTS, n_rows / 2), 3):
        return False
    some = sorted(values)[:: len(values) // _MOST_READ + 1]
    lengths = np.array([min(_n_words(text), 2 * _SENTENCE) for text in some])
    # In a log, one short line with a counter may make up most of the distinct values.
    if lengths.mean() < _FEWEST_WORDS and (lengths >= _SENTENCE).sum() < _FEWEST_SENTENCES:
        return False
    return not all(_DATE_WORD.fullmatch(w) for t in some for w in words_of(t) if w.isalpha())


class Encodable(Coded):
    """The values themselves serve only to know equal rows, and to be shown."""

    @abstractmethod
    def item(self, level: str) -> Any:
        """Return what an encoder is given for one of the levels."""

    def distinct(self) -> tuple[list[Any], Indices]:
        """Return the items that occur, and each row's place among them; -1 for a gap."""
        used = np.unique(self.codes[self.codes >= 0])
        places = np.where(self.codes < 0, -1, used.searchsorted(self.codes))
        return [self.item(self.levels[at]) for at in used], places

    @classmethod
    def coder(cls, columns: Sequence[Any], max_bins: int) -> CategoryCoder:
        return CategoryCoder([])

    @classmethod
    def expander(cls, columns: Sequence[Any]) -> Measurement:
        return Measurement(0, 0.0, any(column.missing.any() for column in columns))

    def extent(self) -> str:
        return f"holds {self.kind}s"


class Texts(Encodable):
    """Sentences, titles or log lines. A blank one is missing."""

    kind = "text"

    @classmethod
    def recognise(cls, series: pd.Series, content: str, name: object) -> Column | None:
        if content not in ("string", "categorical", "mixed", "mixed-integer", "bytes"):
            return None
        column = Categories.recognise(series, content, name)
        if len(column.levels) > 2 and is_prose(list(column.counts()), (~column.missing).sum()):
            return cls.conform(column, name)
        return None

    @classmethod
    def conform(cls, column: Column, name: object, levels: Sequence[str] = ()) -> Self:
        if isinstance(column, Images):
            raise InputError(f"Column {name!r} holds images, not text. Give its texts as strings.")
        codes, words = column.spelt((), name)
        is_blank = np.array([not word.strip() for word in words] + [True])
        return cls.of(np.where(is_blank[codes], -1, codes), words)

    def item(self, level: str) -> str:
        return level


def file_of(word: str) -> Path:
    """Return the path that some text spells. A name that is not Unicode comes as a URI."""
    is_uri = word.startswith("file://")
    return Path(unquote(word.removeprefix("file://"), errors="surrogateescape") if is_uri else word)


@dataclass(eq=False)
class Images(Encodable):
    """Image files or PIL images. Each level is a path, or a name made from the content."""

    pictures: dict[str, Picture] = field(default_factory=dict)
    unread: frozenset[str] = frozenset()  # the digests of those that an encoder could not read
    kind = "image"

    @classmethod
    def _of_values(cls, values: Sequence[Any]) -> Self:
        pictures: dict[str, Picture] = {}
        names: list[str | None] = []
        name: str | None
        for value in values:
            if isinstance(value, ImageData) or is_pillow_image(value):
                picture = Picture.of(value)
                pictures[name := f"image {picture.digest[:16]}"] = picture
            elif (name := None if value is None else str(value)) and name not in pictures:
                pictures[name] = Picture.of(file_of(name))
            names.append(name or None)
        codes, levels = pd.factorize(np.array(names, object))
        return cls(codes, list(levels), pictures)

    @classmethod
    def recognise(cls, series: pd.Series, content: str, name: object) -> Column | None:
        if content not in ("mixed", "unknown-array", "bytes"):
            return None
        values = [None if gap else v for v, gap in zip(series, series.isna(), strict=True)]
        present = [value for value in values if value is not None]
        return cls._of_values(values) if sum(map(is_image, present)) > len(present) / 2 else None

    @classmethod
    def conform(cls, column: Column, name: object, levels: Sequence[str] = ()) -> Self:
        return column if isinstance(column, cls) else cls._of_values(column.texts())

    def item(self, level: str) -> Picture:
        return self.pictures[level]

    @property
    def is_unread(self) -> Mask:
        """Which rows have an image that could not be read."""
        of_levels = [self.pictures[level].digest in self.unread for level in self.levels]
        return np.array([*of_levels, False])[self.codes]

    def take(self, rows: Indices) -> Self:
        return replace(self, codes=self.codes[rows])

    def joined(self, other: Any) -> Self:
        return replace(
            super().joined(other),
            pictures=self.pictures | other.pictures,
            unread=self.unread | other.unread,
        )

    def keys(self) -> Keys:
        digests = (self.pictures[level].digest for level in self.levels)
        return np.append(text_bits(digests), np.uint64(GAP_BITS))[self.codes]

    def ordinals(self) -> Indices:
        return np.where(self.missing, 0, pd.factorize(self.keys())[0] + 1)

    def agrees(self, first: Indices, second: Indices) -> Any:
        return (keys := self.keys())[first] == keys[second]
