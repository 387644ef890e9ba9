"""Describe a group of rows: a short name, and the traits that set it apart."""

from collections.abc import Sequence

import numpy as np

from csforest.data.keys import joined
from csforest.data.kinds import Column, Numbers, Texts
from csforest.data.table import Table
from csforest.data.training import Training
from csforest.data.vectors import encodable
from csforest.discovery.examples import Examples
from csforest.discovery.reasons import Trait, column_name, find_traits, shortlists, telling_columns
from csforest.embedding.ngrams import word_counts
from csforest.runtime.arrays import Indices, sample_rows
from csforest.runtime.text import visible

_N_PARTS, _MOST_TEXTS = 3, 5_000
_DISTINCTIVE = 2  # times as common in the group as in all texts
_MANY_COLUMNS = 100  # as with genes, where what is high says more than what is low


def distinctive_words(texts: Sequence[str], groups: Sequence[Indices]) -> list[list[str]]:
    """Return the words or pairs that many of a group's texts have, and few of all `texts`."""
    counts, terms = word_counts(texts)
    has = (counts > 0).astype(np.float32)
    overall, found = (has.sum(axis=0) + 1) / len(texts), []
    for rows in groups:
        share, chosen = has[rows].mean(axis=0), list[str]()
        worth = share * np.log(np.maximum(share, 1e-9) / overall)
        for at in np.argsort(-worth, kind="stable")[:30]:
            is_fresh = not set(terms[at].split()) & set(" ".join(chosen).split())
            if share[at] > _DISTINCTIVE * overall[at] and is_fresh and len(chosen) < _N_PARTS:
                chosen.append(terms[at])
        found.append(chosen)
    return found


def _value(name: object, own: Column, known: Column) -> str:
    """Say in two or three words what a group has in one column."""
    name = visible(column_name(name), 30)
    if own.missing.mean() > 0.5:
        return f"no {name}"
    value, share = own.typical(hedged=False)
    if (
        not isinstance(own, Numbers)
        or not isinstance(known, Numbers)
        or known.missing.all()
        or (share or 0) > 0.9
    ):
        return f"{name} {visible(value, 40)}"
    is_high = np.mean(own.present().astype(float)) > np.mean(known.present().astype(float))
    return f"{'high' if is_high else 'low'} {name}"


class Describer:
    """Compares some groups of a batch's rows with the training rows."""

    def __init__(
        self, training: Training, batch: Table, groups: Sequence[Indices], others: Indices
    ) -> None:
        """Each group holds positions in `batch`, its most typical row first.

        A column is only named if it sets the group apart from the batch's `others` too.
        """
        self.training, self.batch, train = training, batch, training.table
        self.groups = [rows[:_MOST_TEXTS] for rows in groups]
        self.examples = Examples.of(training)
        names, places = (
            telling_columns(train, self.examples),
            {n: at for at, n in enumerate(train.names)},
        )
        rows = np.concatenate(self.groups)
        numbers = np.repeat(np.arange(len(groups)), list(map(len, self.groups)))
        known = train.select(names)
        if len(others) and names:
            known = joined(known, batch.take(others).select(names))
        ranked = shortlists(known, batch.take(rows).select(names), numbers)
        self.columns = np.array([places[name] for name in names], np.intp)[ranked]
        self.words: list[list[str]] = [[] for _ in groups]
        if texts := [at for at, column in encodable(train) if isinstance(column, Texts)]:
            known = train.take(sample_rows(len(train), _MOST_TEXTS, np.random.default_rng(0)))
            parts = (
                zip(*(t.columns[at].texts() for at in texts), strict=True)
                for t in (batch.take(rows), known)
            )
            lines = [" ".join(row) for part in parts for row in part]
            self.words = distinctive_words(
                lines, [np.flatnonzero(numbers == at) for at in range(len(groups))]
            )

    def describe(self, at: int, nearest_class: int) -> tuple[str, tuple[Trait, ...]]:
        """Return the name and the traits of one group."""
        train, own = self.training.table, self.batch.take(self.groups[at])
        label = str(self.training.classes[nearest_class])
        nearest = train.take(np.flatnonzero(self.training.labels == nearest_class))
        traits = find_traits(own, train, nearest, label, self.columns[at])
        columns = [trait.column for trait in traits]
        is_wide = train.n_given >= _MANY_COLUMNS
        if is_wide or not (columns or self.examples):
            columns = list(dict.fromkeys([*columns, *self.columns[at].tolist()]))
        values = [_value(train.names[c], own.columns[c], train.columns[c]) for c in columns]
        values.sort(key=lambda value: is_wide and not value.startswith("high"))
        if self.examples:
            traits = (Trait(-1, self.examples.phrases(own.take(np.zeros(1, np.intp)))[0]), *traits)
        return ", ".join((self.words[at] or values)[:_N_PARTS]) or f"nearest to {label}", traits
