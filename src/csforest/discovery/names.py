"""Describe a group of rows: a short name, and the traits that set it apart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csforest.data.keys import joined
from csforest.data.kinds import Column, Numbers, Texts
from csforest.data.table import Table
from csforest.data.training import Training
from csforest.data.vectors import encodable
from csforest.discovery.examples import Examples
from csforest.discovery.excerpts import Excerpts
from csforest.discovery.reasons import Trait, column_name, find_traits, shortlists, telling_columns
from csforest.embedding.ngrams import word_counts, words_of
from csforest.errors import listing
from csforest.runtime.arrays import Indices, sample_rows
from csforest.runtime.text import visible

_N_PARTS = 3  # of a name
_MOST_TEXTS = 5_000
_DISTINCTIVE = 2  # times as common in the group as in all texts
_MANY_COLUMNS = 100  # as with genes, where what is high says more than what is low
_CENTRAL_TEXTS = 30  # of a group, among which its name is sought
_LONGEST_NAME = 70  # characters
_FEW_WORDS = 6  # a passage gains little by being shorter than this


class Wording(NamedTuple):
    """What sets a group's texts apart."""

    passage: str = ""  # of a central text
    words: Sequence[str] = ()  # that many of them have, and few other texts


def _best_passage(texts: Sequence[str], worth: dict[str, float], excerpts: Excerpts) -> str:
    """Return the passage that says most of what the group says, in the fewest words."""

    def score(passage: str) -> float:
        words = words_of(passage)
        total = sum(worth.get(word, 0) for word in dict.fromkeys(words))
        return float(total / np.sqrt(len(words) + _FEW_WORDS))

    passages = (own for text in texts for own in excerpts.passages(text, _LONGEST_NAME))
    return max(passages, key=score, default="")


def wordings(texts: Sequence[str], groups: Sequence[Indices]) -> list[Wording]:
    """Set each group of texts, which has its most central first, against all `texts`."""
    counts, terms = word_counts(texts)
    has = (counts > 0).astype(np.float32)
    overall = (has.sum(axis=0) + 1) / len(texts)
    is_word = np.array([" " not in term for term in terms], bool)
    excerpts = Excerpts.of(texts)
    found = []
    for rows in groups:
        share = has[rows].mean(axis=0)
        worth = share * np.log(np.maximum(share, 1e-9) / overall)
        distinctive = np.flatnonzero((share > _DISTINCTIVE * overall) & is_word)
        distinctive = distinctive[np.argsort(-worth[distinctive], kind="stable")]
        worths = {terms[at]: float(worth[at]) for at in distinctive}
        passage = _best_passage([texts[row] for row in rows[:_CENTRAL_TEXTS]], worths, excerpts)
        found.append(Wording(passage, list(worths)[:_N_PARTS]) if worths else Wording())
    return found


def _value(name: object, own: Column, others: Sequence[Column]) -> str:
    """Say in a few words what a group has in one column, beside any of the `others`."""
    name = visible(column_name(name), 30)
    if own.missing.mean() > 0.5:
        return f"no {name}"
    value, share = own.typical(hedged=False)
    if isinstance(own, Numbers) and (share or 0) <= 0.9:
        # What is high beside one set of rows and low beside another is given by its numbers.
        ways = {own.direction(other) for other in others if not other.missing.all()}
        if len(ways) == 1:
            return f"{ways.pop()} {name}"
    return f"{name} {visible(value, 40)}"


class Describer:
    """Compares some groups of a batch's rows with the training rows."""

    def __init__(
        self, training: Training, batch: Table, groups: Sequence[Indices], others: Indices
    ) -> None:
        """Each group holds positions in `batch`, its most typical row first.

        A column is only named if it sets the group apart from the batch's `others` too.
        """
        train = training.table
        self.training = training
        self.batch = batch
        self.groups = [rows[:_MOST_TEXTS] for rows in groups]
        self.examples = Examples.of(training)
        names = telling_columns(train, self.examples)
        places = {name: at for at, name in enumerate(train.names)}
        rows = np.concatenate(self.groups)
        numbers = np.repeat(np.arange(len(groups)), list(map(len, self.groups)))
        known = train.select(names)
        if len(others) and names:
            known = joined(known, batch.take(others).select(names))
        ranked = shortlists(known, batch.take(rows).select(names), numbers)
        self.columns = np.array([places[name] for name in names], np.intp)[ranked]
        self.wordings = [Wording()] * len(groups)
        if texts := [at for at, column in encodable(train) if isinstance(column, Texts)]:
            known = train.take(sample_rows(len(train), _MOST_TEXTS, np.random.default_rng(0)))
            parts = (
                zip(*(t.columns[at].texts() for at in texts), strict=True)
                for t in (batch.take(rows), known)
            )
            lines = [" ".join(row) for part in parts for row in part]
            members = [np.flatnonzero(numbers == at) for at in range(len(groups))]
            self.wordings = wordings(lines, members)

    def describe(self, at: int, nearest_class: int) -> tuple[str, tuple[Trait, ...]]:
        """Return the name and the traits of one group."""
        train = self.training.table
        own = self.batch.take(self.groups[at])
        label = str(self.training.classes[nearest_class])
        nearest = train.take(np.flatnonzero(self.training.labels == nearest_class))
        traits = find_traits(own, train, nearest, label, self.columns[at])
        columns = [trait.column for trait in traits]
        is_wide = train.n_given >= _MANY_COLUMNS
        if is_wide or not (columns or self.examples):
            columns = list(dict.fromkeys([*columns, *self.columns[at].tolist()]))
        values = [
            _value(train.names[c], own.columns[c], [train.columns[c], nearest.columns[c]])
            for c in columns
        ]
        values.sort(key=lambda value: is_wide and not value.startswith("high"))
        if self.examples:
            traits = (Trait(-1, self.examples.phrases(own.take(np.zeros(1, np.intp)))[0]), *traits)
        passage, words = self.wordings[at]
        if passage:
            often = Trait(-1, f"its texts often have {listing(words)}")
            return f"“{visible(passage)}”", (often, *traits)
        return ", ".join(values[:_N_PARTS]) or f"nearest to {label}", traits
