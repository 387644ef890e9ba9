"""Rank the columns, genes or words by how well each alone sets a class or a group apart.

A column's score is the largest difference in share between the class, or group, and the other
training rows, on a like number of rows from each class. That is taken over any range of its values
(Kuiper's statistic), any set of its categories, or any one word. About one standard error is taken
off for chance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from csforest.conformal.split import choose_in_each
from csforest.data.keys import joined
from csforest.data.kinds import Column, Encodable, Numbers, Texts
from csforest.data.table import RowSource, Table
from csforest.data.training import Training
from csforest.discovery.groups import NovelGroups
from csforest.discovery.reasons import column_name
from csforest.embedding.ngrams import word_counts
from csforest.runtime.arrays import Array, Floats, Indices

COLUMNS = "kind", "name", "rank", "column", "pattern", "score"
_MOST_ROWS, _MOST_VALUES, _FEWEST_ROWS = 10_000, 20_000_000, 30  # of each file; of each class
_BANDS, _MOST_LEVELS = 32, 200
_CLEAR = 0.7  # of the score, in one direction
Found = tuple[Any, str, float]  # a column, its pattern and its score


def _shares(counts: Array, n_classes: int) -> tuple[Floats, Floats, Floats]:
    """Return the shares within each set of rows, those of what it is set against, and its size.

    `counts` has a line for each class and then each group, and ends in a column of their sizes. A
    class is set against the other classes, and a group against all of them.
    """
    others = counts[:n_classes].sum(axis=0) - counts * (np.arange(len(counts)) < n_classes)[:, None]
    own, rest = (part[:, :-1] / np.maximum(part[:, -1:], 1) for part in (counts, others))
    return own, rest, 1 / (1 / np.maximum(counts[:, -1], 1) + 1 / np.maximum(others[:, -1], 1))


def _of_column(column: Column, sets: Indices, n_classes: int) -> tuple[list[str], Floats]:
    """Return each set's pattern, and the largest difference in share that one range of values has.

    For numbers that is Kuiper's statistic. What chance alone would give is taken off.
    """
    codes = np.minimum(column.bands(_BANDS), _MOST_LEVELS)
    width = int(codes.max()) + 2
    counts = np.bincount(sets * width + codes, minlength=(sets[-1] + 1) * width).reshape(-1, width)
    counts[:, -1] = counts.sum(axis=1)
    own, rest, sizes = _shares(counts, n_classes)
    excess = own - rest
    if isinstance(column, Numbers):
        below = excess[:, 1:].cumsum(axis=1) if width > 2 else np.zeros((len(own), 1))
        low, high = below.max(axis=1).clip(0), -below.min(axis=1).clip(max=0)
        scores = np.maximum(low + high, np.abs(excess[:, 0]))
        is_clear = [part >= _CLEAR * scores for part in (excess[:, 0], -excess[:, 0], high, low)]
        is_clear.append(below.argmin(axis=1) < below.argmax(axis=1))
        words = ["missing", "present", "high", "low", "in the middle"]
        return np.select(is_clear, words, "at both ends").tolist(), scores - 1 / np.sqrt(sizes)
    noise = np.sqrt((own + rest) / 2 / sizes[:, None])
    rows = dict(zip(*np.unique(codes, return_index=True), strict=True))  # an example of each
    patterns = [column.quoted(int(rows.get(code, 0))) for code in excess.argmax(axis=1)]
    return patterns, (excess - noise).clip(0).sum(axis=1)


def _of_words(
    name: Any, texts: Texts, sets: Indices, n_classes: int, n: int
) -> Iterator[list[Found]]:
    """Yield for each set the words that more of its texts have than those of others."""
    counts, terms = word_counts(texts.texts())
    has, ends = (counts > 0).astype(np.float32), np.append(0, np.cumsum(np.bincount(sets)))
    totals = [np.append(has[a:b].sum(axis=0), b - a) for a, b in pairwise(ends)]
    own, rest, sizes = _shares(np.array(totals), n_classes)
    for scores in own - rest - np.sqrt((own + rest) / 2 / sizes[:, None]):
        best = np.argsort(-scores, kind="stable")[:n]
        yield [(name, f"has {terms[at]!r}", float(scores[at])) for at in best]


def _ranked(table: Table, sets: Indices, n_classes: int, n: int) -> list[list[Found]]:
    found: list[list[Found]] = [[] for _ in range(sets[-1] + 1)]
    names, patterns, scores = [], [], []
    for name, column in zip(table.names, table, strict=True):
        if isinstance(column, Texts):
            for own, words in zip(found, _of_words(name, column, sets, n_classes, n), strict=True):
                own += words
        elif not isinstance(column, Encodable):
            said, worth = _of_column(column, sets, n_classes)
            names.append(name)
            patterns.append(said)
            scores.append(worth)
    for k, worth in enumerate(np.array(scores).T):
        best = np.argsort(-worth, kind="stable")[:n]
        found[k] += [(names[at], patterns[at][k], float(worth[at])) for at in best]
    return [sorted((f for f in own if f[2] > 0), key=lambda f: -f[2])[:n] for own in found]


def _some(labels: Indices, width: int) -> Indices:
    """Return positions, sorted by label: a fair number of random ones for each."""
    each = max(min(_MOST_ROWS, _MOST_VALUES // width) // (labels.max() + 1), _FEWEST_ROWS)
    chosen = choose_in_each(labels, np.full(labels.max() + 1, each), np.random.default_rng(0))
    return np.flatnonzero(chosen)[np.argsort(labels[chosen], kind="stable")]


def top_columns(
    training: Training, n: int, batch: RowSource | None = None, groups: NovelGroups | None = None
) -> pd.DataFrame:
    """Return the `n` best columns of each class and of each group, as `Estimator.top_columns`."""
    table, n_classes = training.table.as_given(), len(training.classes)
    rows = _some(training.labels, len(table.names))
    table, sets = table.take(rows), training.labels[rows]
    owners: Sequence[tuple[str, Any]] = [("class", label) for label in training.classes.tolist()]
    if groups and batch is not None:
        grouped = np.flatnonzero(groups.labels)
        rows = grouped[_some(groups.labels[grouped] - 1, len(table.names))]
        ascending, places = np.unique(rows, return_inverse=True)
        more = batch.take(ascending).take(places).as_given()
        table = joined(replace(table, groups=None), replace(more, groups=None))
        sets = np.append(sets, n_classes + groups.labels[rows] - 1)
        owners = [*owners, *(("group", group.number) for group in groups.groups)]
    lines = [
        (*owner, rank, *line)
        for owner, own in zip(owners, _ranked(table, sets, n_classes, n), strict=True)
        for rank, line in enumerate(own, start=1)
    ]
    return pd.DataFrame(lines, columns=COLUMNS, dtype=object).astype({"rank": int, "score": float})


def short_lists(top: pd.DataFrame, kind: str) -> dict[Any, str]:
    """Put the columns of each class, or of each group, into one line."""
    lines: dict[Any, list[str]] = {}
    for line in top[top["kind"] == kind].itertuples():
        word = line.pattern.removeprefix("has ")
        said = word if word != line.pattern else f"{column_name(line.column)} ({line.pattern})"
        lines.setdefault(line.name, []).append(said)
    return {name: ", ".join(own) for name, own in lines.items()}
