"""Find the texts that are nearly copies: sent again as a reply, or filled in from one form.

Two texts are near copies if they have nearly the same words and pairs of words. Rare ones count for
more, so a greeting that all texts share counts for nothing, and numbers do not count at all. No
label is used, and the texts of both files are read together.

Linked texts are one unit, in which every row counts, unless they differ in over a quarter of the
other columns. The checks give each of them the unit's best scores. A form that is common is a kind
of row and not one row: it has three rows in each file, or ten in training. Where such forms make up
most of the training rows, as in a log, near copies count once only when novel groups are judged.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from csforest.data.kinds import Texts, joined_columns
from csforest.data.table import Table
from csforest.data.vectors import encodable
from csforest.embedding.ngrams import word_counts
from csforest.runtime.arrays import Indices, Mask
from csforest.runtime.parallel import blocks

_ALIKE = 0.8  # the cosine of two near copies
_LONGEST = 2_000  # characters that are compared
_NEAREST_IN_ORDER = 20  # a text is compared with so many others for each of its rarest terms
_PAIRS_AT_ONCE = 100_000
_IN_EACH_FILE, _MANY = 3, 10  # rows: a form that is so common is filled in independently
_WITH_A_DIGIT = re.compile(r"(?<![0-9A-Za-z])[A-Za-z]*[0-9][0-9A-Za-z]*")


def _unit_vectors(texts: Sequence[str]) -> sparse.csr_array:
    """Weigh each text's terms by their rarity. The columns go from the rarest to the commonest."""
    counts, terms = word_counts(texts)
    n_texts = np.bincount(counts.indices, minlength=len(terms))
    order = np.argsort(n_texts, kind="stable")
    vectors = sparse.csr_array(counts[:, order], dtype=np.float64)
    vectors.sort_indices()
    vectors.data = np.log((1 + len(texts)) / n_texts[order])[vectors.indices]
    lengths = np.sqrt(vectors.power(2).sum(axis=1))
    vectors.data /= np.repeat(lengths, np.diff(vectors.indptr))
    return vectors


def _candidates(vectors: sparse.csr_array) -> Indices:
    """Return the pairs that share one of their rarest terms, as all near copies do.

    If only the terms after those agreed, the cosine would be under the limit (prefix filtering).
    """
    rows = np.repeat(np.arange(vectors.shape[0]), np.diff(vectors.indptr))
    squares = np.append(0, np.square(vectors.data).cumsum())
    before = squares[:-1] - squares[vectors.indptr[rows]]
    is_early = before <= 1 - _ALIKE**2 + 1e-9
    order = np.argsort(vectors.indices[is_early], kind="stable")
    rows, terms = rows[is_early][order], vectors.indices[is_early][order]
    pairs = []
    for step in range(1, _NEAREST_IN_ORDER + 1):
        at = np.flatnonzero(terms[step:] == terms[:-step])
        pairs.append(rows[at] * vectors.shape[0] + rows[at + step])
    return np.array(np.divmod(np.unique(np.concatenate(pairs)), vectors.shape[0]))


def near_copies(texts: Sequence[str]) -> Indices:
    """Return a number for each text, which it shares with its near copies and with theirs."""
    from scipy.sparse.csgraph import connected_components

    masked = np.array([_WITH_A_DIGIT.sub("0", text[:_LONGEST]) for text in texts], object)
    places, distinct = pd.factorize(masked, sort=True)
    vectors = _unit_vectors(distinct.tolist())
    first, second = _candidates(vectors)
    is_alike = np.zeros(len(first), bool)
    for some in blocks(len(first), _PAIRS_AT_ONCE):
        is_alike[some] = vectors[first[some]].multiply(vectors[second[some]]).sum(axis=1) >= _ALIKE
    links = np.ones(is_alike.sum()), (first[is_alike], second[is_alike])
    graph = sparse.csr_array(links, (len(distinct), len(distinct)))
    return np.asarray(connected_components(graph, directed=False)[1][places], np.intp)


def _with_like_columns(numbers: Indices, tables: Sequence[Table], texts: list[int]) -> Indices:
    """Part the rows that differ from the first of their number in most of the other columns."""
    first = np.unique(numbers, return_index=True)[1][numbers]
    others = [at for at in range(tables[0].n_given) if at not in texts]
    n_differing = np.zeros(len(numbers))
    for at in others:
        values = joined_columns(*(table.columns[at] for table in tables)).ordinals()
        n_differing += values != values[first]
    is_apart = n_differing > max(1, len(others) / 4)
    return np.where(is_apart, len(numbers) + np.arange(len(numbers)), numbers)


class NearCopies(NamedTuple):
    """The rows of a training table, and then those of a batch."""

    sets: Indices  # a number that a row shares with its near copies; -1 if it has none
    is_new_form: Mask  # the row is one of many that are alike, in the batch alone
    are_usual: bool  # most training rows are of common forms, as in a log

    @classmethod
    def of(cls, train: Table, batch: Table) -> "NearCopies | None":
        """Find them, if there is text. A common form is a kind of row, and makes no set."""
        tables = train.as_given(), batch.as_given()
        if not (places := [at for at, own in encodable(tables[0]) if isinstance(own, Texts)]):
            return None
        parts = (zip(*(own.columns[at].texts() for at in places), strict=True) for own in tables)
        texts = [" ".join(row).strip() for part in parts for row in part]
        numbers = _with_like_columns(near_copies(texts), tables, places)
        own, new = (
            np.bincount(part, minlength=numbers.max() + 1)
            for part in np.split(numbers, [len(train)])
        )
        is_common = (np.minimum(own, new) >= _IN_EACH_FILE) | (own >= _MANY)
        are_usual = bool(own[is_common].sum() > len(train) / 2)
        is_new_form = ~is_common & (new >= _MANY) & are_usual
        is_set = ((own + new > 1) & ~is_common & ~is_new_form)[numbers]
        has_text = np.array(list(map(bool, texts)))
        return cls(np.where(is_set & has_text, numbers, -1), is_new_form[numbers], are_usual)
