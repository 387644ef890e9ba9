"""Say, in the user's names and units, which values set a flagged row or a group of them apart."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from csforest.data.kinds import KINDS, Categories, Column, Numbers
from csforest.data.kinds.base import parse_number, rarity
from csforest.data.records import categories_of
from csforest.data.schema import Schema
from csforest.data.table import RowSource, Table
from csforest.data.training import Training
from csforest.data.vectors import encodable
from csforest.diagnostics.result import class_names
from csforest.discovery.examples import Examples
from csforest.prediction import Prediction
from csforest.runtime.arrays import Floats, Indices, Mask
from csforest.runtime.parallel import blocks
from csforest.runtime.progress import stage
from csforest.runtime.text import percent
from csforest.scorers.trees import of_each_class

_MOST_TRAITS, _SHORTLIST = 3, 40
_RARE = 0.1  # a trait that is commoner than this in training is set against the nearest class
_SMALLEST_GAP, _COMMON = 0.25, 0.35
_MILD = "no one value is extreme, but "
_NO_REASON = "no single value explains it"
_VALUES_AT_ONCE = 20_000_000
_MOST_IN_PROFILE, _OF_A_CLASS = 300_000, (20, 200)  # values: in all; at least and at most
_STANDS_OUT = np.log(50)  # a value that one row in fifty has, or exceeds


class Trait(NamedTuple):
    """One column that sets a group apart."""

    column: int  # its position; -1 for a whole text, image or embedding
    text: str


def _share_like(group: Column, other: Column) -> float:
    """Return the share of `other` that is like the group, or further out in its direction."""
    if group.missing.mean() > 0.5:
        return float(other.missing.mean())
    return 0.0 if other.missing.all() else group.likeness(other)[0]


def usual(column: Column, hedged: bool) -> str:
    """Say what a column mostly holds."""
    gaps = column.missing.mean()
    value, share = ("missing", gaps) if gaps > 0.5 else column.typical(hedged)
    if share is None:
        return value
    if share < 0.95:
        return f"usually {value}"
    return ("always " if share == 1 else "almost always ") + value if hedged else value


def column_name(name: object) -> str:
    """Name a column so that a bare number is not taken for a value."""
    return f"column {name}" if str(name).isdigit() else str(name)


def telling_columns(table: Table, examples: Examples | None) -> list[Hashable]:
    """Return the columns whose single values mean something to a reader."""
    if examples and not table.n_encoded:
        return []
    encoded = dict(encodable(table))
    return [name for at, name in enumerate(table.names[: table.n_given]) if at not in encoded]


def shortlists(train: Table, rows: Table, groups: Indices) -> Indices:
    """Return for each group, numbered from 0, the columns that are worth a closer look."""
    sizes = np.bincount(groups)
    oddness = np.full((len(sizes), len(train.names)), np.inf)
    for at, (known, new) in enumerate(zip(train, rows, strict=True)):
        if isinstance(known, Numbers) and isinstance(new, Numbers):
            values, filled = np.sort(known.present()), np.bincount(groups, ~new.missing)
            if (filled > sizes / 2).all():
                ranks = sum(values.searchsorted(new.values, side) for side in ("left", "right"))
                oddness[:, at] = np.abs(
                    np.bincount(groups, ranks * ~new.missing) / filled - len(values)
                )
    n_unranked = np.isinf(oddness[0]).sum()  # categories, and columns of many gaps: all are kept
    return np.argsort(-oddness, axis=1, kind="stable")[:, : n_unranked + _SHORTLIST]


def _contrast(own: Column, other: Column) -> str:
    """Say what `other` holds instead. Where its usual values include the group's, give a share."""
    share = _share_like(own, other)
    if share < _RARE:
        return f"it is {usual(other, hedged=True)}"
    extent = "the same" if own.missing.mean() > 0.5 else own.likeness(other)[1]
    return f"only {percent(share)} of rows are {extent}"


def find_traits(
    group: Table, train: Table, nearest: Table, nearest_name: str, columns: Indices
) -> tuple[Trait, ...]:
    """Describe the few of `columns` that best set a group apart from training and from a class."""
    found = []
    for at in columns.tolist():
        own, everyone, near = group.columns[at], train.columns[at], nearest.columns[at]
        in_training, in_nearest = _share_like(own, everyone), _share_like(own, near)
        gap = min(_share_like(own, own), 0.9) - (in_training + in_nearest) / 2
        if gap > _SMALLEST_GAP and min(in_training, in_nearest) < _COMMON:
            found.append((-gap, at, in_training <= max(_RARE, in_nearest)))
    traits = []
    for _, at, against_all in sorted(found)[:_MOST_TRAITS]:
        where, other = ("training", train) if against_all else (f"class {nearest_name}", nearest)
        name, own = column_name(train.names[at]), group.columns[at]
        text = f"{name} is {usual(own, False)}; in {where} {_contrast(own, other.columns[at])}"
        traits.append(Trait(at, text))
    return tuple(traits)


def _surprise(known: Column, new: Column) -> Floats:
    if known.missing.all():
        return rarity(known.missing.astype(np.intp), new.missing.astype(np.intp), 2)
    return known.surprise(new)


def _comparable(known: Column, new: Column) -> tuple[Column, Column]:
    """Compare as text a column of no fixed kind, in which the two have different kinds."""
    if known.kind == new.kind or known.missing.all():
        return known, new
    return Categories.conform(known, ""), Categories.conform(new, "")


def _strike_usual(are_chosen: Mask, rows: Indices, known: Column, new: Column) -> None:
    """Unchoose those of some `rows` whose values `usual` would give as those of `known`."""
    if len(rows := rows[are_chosen[rows]]):
        own = new.take(rows)
        are_chosen[rows] = ~(own.missing if known.missing.mean() > 0.5 else known.are_typical(own))


def _reason(name: str, value: str, contrast: str, stands_out: bool) -> str:
    return f"{'' if stands_out else _MILD}{name} is {value}; {contrast}"


def find_reasons(
    train: Table, labels: Indices, names: Sequence[str], rows: Table, guesses: Indices
) -> list[str]:
    """Compare each of `rows` with all training rows, and with those of the class in `guesses`.

    A value is only given as a reason if it is unusual among the rows that it is set against.
    """
    strata = [
        (np.flatnonzero(labels == k), np.flatnonzero(guesses == k)) for k in np.unique(guesses)
    ]
    best, in_all, in_class = np.full((3, len(rows)), -np.inf)
    columns = np.full(len(rows), -1)
    pairs = [_comparable(*pair) for pair in zip(train, rows, strict=True)]
    for at, (known, new) in enumerate(pairs):
        overall = _surprise(known, new)
        within = np.empty(len(rows))
        for own, asked in strata:
            within[asked] = _surprise(known.take(own), new.take(asked))
        better = overall + within > best
        is_rare = overall >= _STANDS_OUT
        _strike_usual(better, np.flatnonzero(is_rare), known, new)
        for own, asked in strata if better.any() else ():
            _strike_usual(better, asked[~is_rare[asked]], known.take(own), new)
        best[better] = (overall + within)[better]
        columns[better] = at
        in_all[better] = overall[better]
        in_class[better] = within[better]

    reasons = np.full(len(rows), _NO_REASON, object)
    is_rare = in_all >= _STANDS_OUT
    stands_out = is_rare | (in_class >= _STANDS_OUT)
    for at in np.unique(columns[columns >= 0]).tolist():
        known, new = pairs[at]
        name = column_name(train.names[at])
        contrasts: dict[int, str] = {}
        for row in np.flatnonzero(columns == at).tolist():
            k = -1 if is_rare[row] else int(guesses[row])
            if k not in contrasts:
                place = "training" if k < 0 else f"class {names[k]}"
                some = known if k < 0 else known.take(np.flatnonzero(labels == k))
                contrasts[k] = f"in {place} it is {usual(some, hedged=True)}"
            reasons[row] = _reason(name, new.quoted(row), contrasts[k], stands_out[row])
    return list(reasons)


def _read_back(texts: list[str], kind: str | None) -> Column:
    """Undo `Column.texts`. A column that had one value, or none, has no kind in a frozen model."""
    column = categories_of([text or None for text in texts])
    are_numbers = all(parse_number(level) is not None for level in column.levels)
    return KINDS[kind or (Numbers if are_numbers else Categories).kind].conform(column, "")


class Profile(NamedTuple):
    """What each class holds in each column. Each is sorted by itself, so no row is kept."""

    sizes: list[int]  # of the classes
    values: dict[int, list[str]]  # by the column's position; class after class

    def as_table(self, schema: Schema) -> Table:
        """Read the values back, each column as its own kind."""
        columns = [_read_back(texts, schema.kinds[at]) for at, texts in self.values.items()]
        names = [schema.names[at] for at in self.values]
        return Table(names, columns, pd.RangeIndex(sum(self.sizes)), schema.named)


def profile_of(training: Training) -> Profile | None:
    """Keep evenly spaced values of each class, from its least to its greatest, if there is room."""
    table, n_classes = training.table, len(training.classes)
    names = set(telling_columns(table, Examples.of(training)))
    most = min(_MOST_IN_PROFILE // (n_classes * len(names) + 1), _OF_A_CLASS[1])
    if not names or most < _OF_A_CLASS[0]:
        return None
    counts = np.bincount(training.labels)
    ends, sizes = counts.cumsum(), np.minimum(counts, most)
    spans = zip(ends - counts, ends - 1, sizes, strict=True)
    places, values = np.concatenate([np.linspace(*span).round().astype(int) for span in spans]), {}
    for at, (name, column) in enumerate(zip(table.names, table, strict=True)):
        if name in names:
            order = np.lexsort((column.ordinals(), training.labels))
            values[at] = column.take(order[places]).texts(exact=True)
    return Profile(sizes.tolist(), values)


@stage("Finding reasons")
def explain_rows(training: Training, batch: RowSource, result: Prediction) -> pd.DataFrame:
    """Return each row's novelty rank, best guess and reason."""
    guesses, reasons = result._guesses.classes, np.full(len(result), "", object)
    columns = telling_columns(training.table, examples := Examples.of(training))
    some = of_each_class(training.labels, np.random.default_rng([training.seed, 2]))
    train = training.table.take(some).select(columns)
    known = train, training.labels[some], class_names(result.classes)
    flagged = np.flatnonzero(result.is_unmatched)
    for part in blocks(len(flagged), _VALUES_AT_ONCE // len(training.table.names) + 1):
        table = batch.take(rows := flagged[part])
        if columns:
            reasons[rows] = find_reasons(*known, table.select(columns), guesses[rows])
        if examples:  # they come first, and a value is added only if it stands out
            values = [
                "" if not own or own.startswith((_MILD, _NO_REASON)) else f". Also, {own}"
                for own in reasons[rows]
            ]
            reasons[rows] = list(map(str.__add__, examples.phrases(table), values))
    if not result.can_flag:
        reasons[flagged] = "fits no class that could be tested: " + reasons[flagged]
    answers = {"novelty_rank": result.novelty_rank, "best_guess": result.classes[guesses]}
    return pd.DataFrame(answers | {"reason": reasons}, index=result.index)
