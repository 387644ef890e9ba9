"""The built-in text encoder: TF-IDF of word and character n-grams, on its leading components."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from csforest.embedding.cache import Encoded
from csforest.embedding.encoders import Embedder
from csforest.runtime.arrays import Matrix
from csforest.runtime.components import principal_axes
from csforest.runtime.text import folded

LONGEST = 20_000  # characters that are read of a text
_SIZES = 3, 4, 5  # of character n-grams
_MOST_TERMS, _DIMENSIONS = 20_000, 256  # the first for words, and again for characters
_TEXTS_PER_DIMENSION = 4  # with fewer, the components would only tell each text from the others
_IDEOGRAPHS = "\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff"  # Chinese and Japanese have no spaces
_MARKS = r"\s\x00-/:-@\[-`{-\xbf\u060c\u061f\u0964\u2000-\u206f\u3000-\u303f"
# Python's \w would cut the words of Indic scripts at each vowel sign.
_WORD = re.compile(f"[{_IDEOGRAPHS}]|[^{_IDEOGRAPHS}{_MARKS}]+")


def words_of(text: str) -> list[str]:
    """Cut a text into words, in any script. Case does not count. An ideograph is a word."""
    return _WORD.findall(folded(text[:LONGEST]))


def _counts(rows: Iterable[Iterable[str]]) -> tuple[sparse.csr_array, list[str]]:
    """Count the terms of each row."""
    places: dict[str, int] = {}
    columns: list[int] = []
    starts = [0]
    for terms in rows:
        columns += [places.setdefault(term, len(places)) for term in terms]
        starts.append(len(columns))
    entries = np.ones(len(columns), np.float32), np.array(columns, np.intp), starts
    counts = sparse.csr_array(entries, (len(starts) - 1, len(places)))
    counts.sum_duplicates()
    return counts, list(places)


def word_counts(texts: Iterable[str]) -> tuple[sparse.csr_array, list[str]]:
    """Count each text's words, and its pairs of neighbouring words."""
    return _counts([*own, *map(" ".join, pairwise(own))] for own in map(words_of, texts))


def _pieces(term: str) -> list[str]:
    word = "" if " " in term else f" {term} "
    return [word[at : at + size] for size in _SIZES for at in range(len(word) - size + 1)]


def _both_counts(texts: Sequence[str]) -> list[tuple[sparse.csr_array, list[str]]]:
    """Return the counts of word n-grams, and of the character n-grams within words."""
    by_word, words = word_counts(texts)
    of_words, pieces = _counts(map(_pieces, words))
    return [(by_word, words), (by_word @ of_words, pieces)]


@dataclass(eq=False)
class Vocabulary:
    """Some terms, and the inverse document frequency of each."""

    terms: list[str]
    weights: Matrix

    @classmethod
    def fit(cls, counts: sparse.csr_array, terms: list[str]) -> "Vocabulary":
        """Keep the commonest terms that two texts or more have."""
        n_texts = np.bincount(counts.indices, minlength=len(terms))
        kept = sorted(np.flatnonzero(n_texts > 1), key=lambda at: (-n_texts[at], terms[at]))
        kept = kept[:_MOST_TERMS]
        weights = 1 + np.log((1 + counts.shape[0]) / (1 + n_texts[np.array(kept, np.intp)]))
        return cls([terms[at] for at in kept], weights.astype(np.float32))

    @cached_property
    def _places(self) -> dict[str, int]:
        return {term: at for at, term in enumerate(self.terms)}

    def tf_idf(self, counts: sparse.csr_array, terms: list[str]) -> sparse.csr_array:
        """Return rows of unit length. Each is summed in one order, whatever the other rows are."""
        places = np.array([self._places.get(term, -1) for term in terms], np.intp)
        known = np.flatnonzero(places >= 0)
        entries = np.ones(len(known), np.float32), (known, places[known])
        found = counts @ sparse.csr_array(entries, (len(terms), len(self.terms)))
        found.sort_indices()
        found.data = (1 + np.log(found.data)) * self.weights[found.indices]
        lengths = np.sqrt(found.power(2) @ np.ones(len(self.terms), np.float32))
        found.data /= np.repeat(lengths, np.diff(found.indptr))
        return found


def _tf_idf(vocabularies: Sequence[Vocabulary], counted: Sequence[Any]) -> sparse.csr_array:
    pairs = zip(vocabularies, counted, strict=True)
    return sparse.hstack([own.tf_idf(*counts) for own, counts in pairs], format="csr")


class Ngrams(Embedder):
    """Latent semantic analysis of the texts that it was fitted on."""

    name, revision, kinds = "n-grams", "1", ("text",)

    def __init__(self, vocabularies: list[Vocabulary], components: Matrix) -> None:
        self.vocabularies, self.components = vocabularies, components

    @classmethod
    def fit(cls, texts: Iterable[str]) -> "Ngrams":
        """Fit on the distinct texts in sorted order, so that their files leave no trace."""
        counted = _both_counts(sorted(set(texts)))
        vocabularies = [Vocabulary.fit(*counts) for counts in counted]
        matrix = _tf_idf(vocabularies, counted)
        n_texts, n_terms = matrix.shape
        if not n_terms:
            return cls(vocabularies, np.zeros((0, 1), np.float32))
        most = min(_DIMENSIONS, max(n_texts // _TEXTS_PER_DIMENSION, 16), n_texts, n_terms)
        axes = principal_axes(matrix, np.zeros(n_terms, np.float32), most, np.random.default_rng(0))
        return cls(vocabularies, axes.astype(np.float16).astype(np.float32, order="C"))

    def _encode(self, kind: str, items: Sequence[Any]) -> Sequence[Encoded | None]:
        vectors = _tf_idf(self.vocabularies, _both_counts(items)) @ self.components
        return list(map(Encoded, vectors, (len(text) > LONGEST for text in items)))
