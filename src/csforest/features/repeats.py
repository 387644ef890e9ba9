"""Tell copies of a row from rows that are equal by chance.

A copy comes from a join, a retry or oversampling, and is no further evidence. A *tie* is a second
observation, as is common in discrete data. One pair of equal rows could be either, but ties cross
from one file to the other, and leave many rare values that occur once; copies do neither.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.features.columns import Categories
from csforest.features.table import Table
from csforest.runtime.text import counted

_DISCRETE_SHARE = 1 / 3  # of either file's rows must tie across the files ...
_DISCRETE_TWINS = 5  # ... or the columns must be so coarse that a row expects this many twins
_MEASURED_FROM = 30  # so many distinct rows, no two alike in a column, show it to be a measurement
_FEWEST_VALUES = 10  # for a claim that a whole class, or the batch, was copied
_SURE, _DOUBTFUL = 1e-3, 2e-2  # levels of that claim
_FEW_SINGLES, _NEARLY_ALL = 1 / 3, 0.9


class Repeats(NamedTuple):
    """Masks over the training rows, followed by the batch rows."""

    is_copy: NDArray[np.bool_]  # of an earlier row in the same class, or in the batch
    is_tie: NDArray[np.bool_]  # other rows with its values are independent of it
    in_doubt: NDArray[np.bool_]  # taken for a tie, though its class looks oversampled

    def summary(self, n_train: int, n_batch: int) -> str | None:
        """Count the copies in a sentence. The masks may cover only a sample of the batch."""
        train, batch = np.split(self.is_copy, [n_train])
        nouns = "training row", "batch row" if len(batch) == n_batch else "sampled batch row"
        parts = [
            f"{copies.sum():,} of {counted(len(copies), noun)}"
            for copies, noun in zip((train, batch), nouns, strict=True)
            if copies.any()
        ]
        verb = "is a copy of another" if self.is_copy.sum() == 1 else "are copies of others"
        return f"{' and '.join(parts)} {verb}." if parts else None


def _is_coarse(train: Table, n_distinct: int) -> bool:
    """Say whether rows would often be equal even if the columns were shuffled apart."""
    twins = float(len(train))
    for column in train:
        values = column.codes if isinstance(column, Categories) else column.present()
        counts = np.append(np.unique(values, return_counts=True)[1], len(train) - len(values))
        twins *= np.square(counts / len(train)).sum()
        is_measured = not isinstance(column, Categories) and len(counts) > n_distinct
        if twins < _DISCRETE_TWINS or (is_measured and n_distinct >= _MEASURED_FROM):
            return False
    return True


class _Tally(NamedTuple):
    """One entry for each value in each stratum. The batch is the last stratum."""

    value: NDArray[np.intp]
    stratum: NDArray[np.intp]
    size: NDArray[np.intp]

    def in_files(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Return how often each entry's value occurs in training, and in the batch."""
        in_batch = self.stratum == self.stratum.max()
        train, batch = (np.bincount(self.value, self.size * own) for own in (~in_batch, in_batch))
        return train[self.value], batch[self.value]


def _copied_strata(tally: _Tally) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Return the strata that surely, and perhaps, have too few single values to be originals.

    A larger sample has fewer such values by nature. So a class is measured against those at least
    half its size, and a stratum is excused if the other file shows that it has run out of values.
    """
    train, batch = tally.in_files()
    rows, values, singles, crossing = (
        np.bincount(tally.stratum, weights)
        for weights in (tally.size, None, tally.size == 1, train * batch > 0)
    )
    exhausted = crossing >= _NEARLY_ALL * values
    exhausted[-1] = exhausted[:-1].any()
    chance = np.ones(len(rows))
    for own in np.flatnonzero(rows > values):
        peers = (rows >= rows[own] / 2) | (own == len(rows) - 1)
        peers[[own, -1]] = False
        n_values, n_singles = (int(n[own] + n[peers].sum()) for n in (values, singles))
        if singles[own] * values[peers].sum() < _FEW_SINGLES * singles[peers].sum() * values[own]:
            from scipy.stats import hypergeom

            chance[own] = hypergeom.cdf(singles[own], n_values, n_singles, values[own])  # Fisher
    sure = (chance < _SURE) & (values >= _FEWEST_VALUES) & ~exhausted
    return sure, np.append((chance < _DOUBTFUL)[:-1], False)


def _thinned(tally: _Tally) -> tuple[_Tally, NDArray[np.bool_]]:
    """Where a whole stratum was copied, divide its counts by the usual number of copies.

    Also returns the strata that are left in doubt.
    """
    count = tally.size.copy()
    lacking, in_doubt = _copied_strata(tally)
    for stratum in np.unique(tally.stratum[count > 1]):
        own = np.flatnonzero(tally.stratum == stratum)
        times = np.gcd.reduce(count[own]) if len(own) >= _FEWEST_VALUES else 1
        if times == 1 or not np.ptp(count[own]):  # equal counts may also come from a design
            times = int(np.median(count[own])) if lacking[stratum] else 1
        count[own] = np.maximum(count[own] // times, 1)
        in_doubt[stratum] &= times == 1
    return tally._replace(size=count), in_doubt


def _ties(tally: _Tally, train: Table) -> NDArray[np.bool_]:
    """Say of each entry whether its value recurs by chance."""
    in_train, in_batch = tally.in_files()
    crossing = (in_train > 1) & (in_batch > 0)
    of_batch = tally.stratum == tally.stratum.max()
    shares = (
        np.average(crossing[of_batch], weights=tally.size[of_batch]),
        np.average((crossing & (in_batch > 1))[~of_batch], weights=tally.size[~of_batch]),
    )
    n_distinct = len(np.unique(tally.value[~of_batch]))
    repeated = bool((in_train > 1).any())
    discrete = max(shares) >= _DISCRETE_SHARE or (repeated and _is_coarse(train, n_distinct))
    return np.asarray(crossing | discrete)


def find_repeats(
    values: NDArray[np.uint64], strata: NDArray[np.intp], groups: NDArray[np.uint64], train: Table
) -> Repeats:
    """Sort out the rows of `train` and then of a batch, given by the keys of their `values`.

    `strata` holds the classes, and a higher number for the batch. `groups` is 0 for a row without
    one. A row that recurs within its own group is neither a copy nor a tie: it is a sibling.
    """
    value = pd.factorize(values)[0]
    if value.max() == len(value) - 1:
        return Repeats(*np.zeros((3, len(value)), bool))
    entry = pd.factorize(value * (strata.max() + 1) + strata)[0]
    source = np.where(groups, pd.factorize(groups)[0], np.arange(len(value)) + len(value))
    occasion = pd.factorize(entry * 2 * len(value) + source)[0]
    entries = entry[np.unique(occasion, return_index=True)[1]]
    first = np.unique(entry, return_index=True)[1]
    stratum = np.unique(strata[first], return_inverse=True)[1]
    tally, in_doubt = _thinned(_Tally(value[first], stratum, np.bincount(entries)))
    is_tie = _ties(tally, train)
    earlier = pd.Series(entries).groupby(entries).cumcount().to_numpy()[occasion]
    is_copy = earlier >= np.where(is_tie, tally.size, 1)[entry]
    return Repeats(is_copy, is_tie[entry], (in_doubt[stratum] & is_tie)[entry])
