"""Rate the columns. Find those that spell the class or only name rows, and misspelt values."""

import difflib
import re
import shlex
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from csforest.data.kinds import Categories, Column, Encodable, Numbers, joined_columns
from csforest.data.kinds.categories import FEWEST_TAGS, is_mostly_rare, level_counts
from csforest.data.table import RowSource, Table
from csforest.errors import listing
from csforest.findings import Finding, FindingKind
from csforest.runtime.arrays import Array, Indices, sample_rows
from csforest.runtime.text import folded, percent

_MOST_RATED, _MOST_VALUES = 3_000, 5_000_000  # of each file
_BINS = 16
_IN_WORDS = {"boolean": "yes or no", "category": "categories"}
_MOST_ROWS, _FEWEST_ROWS = 3_000, 20
_NEARLY_ALL = 0.99
_ROWS_PER_TAG, _NOTHING = 10, 0.05
_NOTICEABLE, _FEWEST_NEW = 0.05, 10
_MOST_NOTES = 3
_DISTINCT, _ROWS_PER_BLOCK, _EVEN, _LITTLE = 0.8, 10, 0.45, 0.25
LEAK = FindingKind(
    "leak",
    "a column may give the class away",
    caveat="A column gives the class away, and only you can tell whether it should.",
    outlasts_batch=True,
)
IDENTIFIER = FindingKind("identifier", "a column looks like an identifier")
NEW_VALUE = FindingKind("new_value", "a category seems to have been renamed")
FEATURES = FindingKind("features")  # which genes the files have in common
_MOST_SHOWN = 3
LABELS = FindingKind("labels", "the true labels do not match the classes")


def association(codes: Indices, labels: Indices) -> float:
    """Return Goodman and Kruskal's tau, less what chance gives: 0 is nothing, 1 is everything."""
    table = np.zeros((codes.max() + 1, labels.max() + 1))
    np.add.at(table, (codes, labels), 1)
    table, n = table[table.any(axis=1)], len(labels)
    before = n - np.square(table.sum(axis=0)).sum() / n
    after = n - (np.square(table).sum(axis=1) / table.sum(axis=1)).sum()
    if before <= 0 or len(table) == n:
        return 0.0
    return max(float(1 - after / before * (n - 1) / (n - len(table))), 0.0)


def rate_columns(train: Table, labels: Indices, batch: RowSource) -> pd.DataFrame:
    """Return each column's `type`, and its association with the `classes` and with the `batch`."""
    rng, most = (
        np.random.default_rng(0),
        min(_MOST_RATED, max(_MOST_VALUES // len(train.names), 200)),
    )
    train, own = train.as_given(), sample_rows(len(train), most, rng)
    new = batch.take(sample_rows(len(batch), most, rng)).as_given()
    # As many rows of each file, so that their sizes do not matter.
    even = min(len(own), len(new))
    paired = np.append(
        rng.permutation(len(own))[:even], len(own) + rng.permutation(len(new))[:even]
    )
    rows: list[tuple[Any, ...]] = []
    for first, second in zip(train.take(own), new, strict=True):
        if isinstance(first, Encodable):  # its values alone show nothing
            rows.append((first.kind, np.nan, np.nan))
            continue
        codes = joined_columns(first, second).bands(_BINS)
        by_class = association(codes[: len(own)], labels[own])
        rows.append(
            (
                "empty" if first.missing.all() else _IN_WORDS.get(first.reads_as, first.kind),
                by_class,
                association(codes[paired], np.repeat([0, 1], even)),
            )
        )
    index = pd.Index(train.names, dtype=object, tupleize_cols=False)
    return pd.DataFrame(rows, index, ["type", "classes", "batch"])


def ignoring(names: list[Hashable]) -> str:
    """Write the options that leave columns out, ready to paste."""
    return " ".join(f"--ignore {shlex.quote(str(name))}" for name in names[:8])


def _usual_codes(column: Column, labels: Indices) -> Indices | None:
    """Return each class's one value, as a code, if the column is constant within the classes."""
    values = (
        np.where(column.missing, np.nan, column.values)
        if isinstance(column, Numbers)
        else column.ordinals()
    )
    same_class = labels[1:] == labels[:-1]
    if (values[1:] == values[:-1])[same_class].mean() < 2 * _NEARLY_ALL - 1:
        return None
    codes = pd.factorize(values, use_na_sentinel=False)[0]
    counts = np.zeros((labels.max() + 1, codes.max() + 1), np.intp)
    np.add.at(counts, (labels, codes), 1)
    usual = counts.argmax(axis=1)
    return usual if (codes == usual[labels]).mean() >= _NEARLY_ALL else None


def _is_allotted(column: Column, labels: Indices) -> bool:
    """Say whether a column holds ids, whole and nearly all distinct, in blocks of one class."""
    if not isinstance(column, Numbers) or column.missing.any():
        return False
    some = column.values[:: len(labels) // _FEWEST_ROWS + 1]
    if (some % 1).any() or len(np.unique(some)) < _DISTINCT * len(some):
        return False
    distinct, first = np.unique(column.values, return_index=True)
    if len(distinct) < _DISTINCT * len(labels) or (distinct % 1).any():
        return False
    blocks = np.split(
        (distinct - distinct[0]).astype(float), np.flatnonzero(np.diff(labels[first])) + 1
    )
    by_chance = len(distinct) * (1 - np.square(np.bincount(labels) / len(labels)).sum())
    if len(blocks) > max(labels.max() + 1, by_chance / _ROWS_PER_BLOCK):
        return False
    # Ids spread evenly over a block, where measurements heap up.
    places = np.concatenate([(block - block[0]) / (np.ptp(block) + 1) for block in blocks])
    thirds = np.histogram(places, 3, (0, 1))[0]
    return bool(np.max(thirds) < _EVEN * len(distinct))


def find_leaks(train: Table, labels: Indices) -> Iterator[Finding]:
    """Name the columns that spell the class, alone or together."""
    rows = sample_rows(len(labels), _MOST_ROWS, np.random.default_rng(0))
    rows = rows[np.argsort(labels[rows], kind="stable")]
    labels, present = labels[rows], np.unique(labels[rows])
    if len(present) < 2 or len(rows) < max(_FEWEST_ROWS, 3 * len(present)):
        return
    parts: dict[Hashable, Indices] = {}
    finer: list[Hashable] = []
    ids: list[Hashable] = []
    for name, column in zip(train.names[: train.n_given], train, strict=False):
        column = column.take(rows)
        if (usual := _usual_codes(column, labels)) is not None:
            parts |= {name: usual[present]} if np.ptp(usual[present]) else {}
        elif isinstance(column, Categories) and len(column.counts()) <= len(rows) / _ROWS_PER_TAG:
            finer += [name] * (association(column.codes + 1, labels) >= _NEARLY_ALL)
        elif _is_allotted(column, labels):
            ids.append(name)
    if 0 < len(ids) <= _MOST_NOTES:  # more are measurements that part the classes well
        others = rate_columns(train.as_given().take(rows), labels, train.as_given())[
            "classes"
        ].drop(ids)
        is_alone = bool(len(others) and (others < _LITTLE).all())
        yield LEAK(
            "warning" if is_alone else "note",
            f"In training, each class has its own blocks of the numbers in {listing(ids)}, which "
            f"look like ids.{' No other column says much about the class.' * is_alone} If they "
            "were allotted by class, the results are too good to be true.",
            f"If so, pass {ignoring(ids)} (in Python, drop the column{'s' * (len(ids) > 1)}).",
        )
    spelt = len(set(zip(*parts.values(), strict=True))) == len(present)
    if names := [*parts][: len(parts) * spelt] + finer:
        yield LEAK(
            "note",
            f"In training, the class can be read off {listing(names)}. If that is the label in "
            "another form, the results are too good to be true.",
            f"If so, pass {ignoring(names)} (in Python, drop the column{'s' * (len(names) > 1)}).",
        )


def _on_tags(name: Hashable, own: Categories, new: Categories, labels: Indices) -> Finding | None:
    counts = level_counts([own, new])
    remedy = (
        f"Pass {ignoring([name])} (in Python, drop it); or --subject, if it names patients or "
        "sites."
    )
    if sum(" " in level for level in own.counts()) > len(own.counts()) / 2:
        as_text = f"--free-text {shlex.quote(str(name))} (in Python, free_text=[...])"
        remedy = f"If it holds short texts, pass {as_text}. If not: {remedy}"
    text = f"Column {name!r} looks like an identifier: {len(counts):,} values, most of them rare."
    if is_mostly_rare(counts):
        return IDENTIFIER("note", f"{text} All rare values count as one category.", remedy)
    n_levels = len(own.counts())
    if n_levels < max(FEWEST_TAGS, len(labels) / _ROWS_PER_TAG) or counts[0][1] > len(labels) / 5:
        return None
    if association(own.codes + 1, labels) >= _NOTHING:
        return None
    harm = "It says nothing of the class, and distracts the trees."
    return IDENTIFIER("note", f"{text} {harm}", remedy)


def _on_new_values(name: Hashable, own: Categories, new: Categories) -> Finding | None:
    known, found = own.counts(), new.counts()
    # So large a share could hardly be a value that training missed by chance.
    fewest = max(_FEWEST_NEW, len(new.codes) * max(_NOTICEABLE, _FEWEST_NEW / len(own.codes)))
    spellings = {folded(level): level for level in known}
    fresh = [level for level in new.commonest() if level not in known and found[level] >= fewest]
    if not fresh:
        return None
    share = sum(found[level] for level in fresh) / len(new.codes)
    text = (
        f"Column {name!r} has {listing(fresh, 3)} in {percent(share)} of the batch, and never in "
        "training. Rows may be flagged for that alone."
    )
    if alike := difflib.get_close_matches(folded(fresh[0]), spellings, 1, 0.7):
        remedy = f"If {fresh[0]!r} is {spellings[alike[0]]!r}, spell them alike."
        return NEW_VALUE("warning", text, remedy)
    return NEW_VALUE("note", text, "If it is a new name for an old value, rename it.")


def find_odd_categories(
    train: Table, labels: Indices, batch: Table, skipped: Sequence[Hashable]
) -> list[Finding]:
    """Check each categorical column, but for the `skipped` ones, which have a finding already."""
    found: list[Any] = []
    if train.matrix is not None:
        return found
    for name, own, new in zip(train.names, train, batch, strict=False):
        if isinstance(own, Categories) and name not in skipped:
            new = new if isinstance(new, Categories) else Categories(np.full(len(batch), -1), [])
            found += [_on_tags(name, own, new, labels), _on_new_values(name, own, new)]
    return sorted(filter(None, found), key=lambda one: one.severity == "note")[: 2 * _MOST_NOTES]


def _bare(label: object) -> str:
    """Drop the type, the case, and any quotes or full stop around a label."""
    return re.sub(r"\.0+$", "", folded(str(label)).removeprefix("b'").strip("'\". "))


def _shown(labels: list[Any]) -> str:
    return ", ".join(map(repr, labels[:_MOST_SHOWN])) + ", ..." * (len(labels) > _MOST_SHOWN)


def on_true_labels(others: Array, classes: Array, any_match: bool) -> Iterator[Finding]:
    """Check the labels `others`, which are none of the `classes`."""
    strange, known = pd.Series(others).drop_duplicates().tolist(), classes.tolist()
    spellings = {_bare(label): label for label in known}
    twins = [label for label in strange if _bare(label) in spellings]
    if not twins and (any_match or not strange):
        return
    meant = [spellings[_bare(label)] for label in twins] or known
    start = (
        "Some true labels nearly match a class" if any_match else "No true label matches a class"
    )
    yield LABELS(
        "warning",
        f"{start}: they are spelt {_shown(twins or strange)}, and the classes {_shown(meant)}. "
        "The error rates count such rows as new.",
        "Unless they are new, give both the same spelling and type.",
    )
