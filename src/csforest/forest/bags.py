"""Poisson bootstraps of units, and the random numbers of the kernels.

A *unit* is a set of rows that a tree leaves out together. Whether it does is a hash of the
unit's number and the tree's seed, so it can be told later without drawing the bag again.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import pdtr

from csforest.runtime.arrays import Floats, Keys, Mask
from csforest.runtime.hashing import scrambled
from csforest.runtime.jit import kernel, step

MAX_DRAWS = 8  # of one row; a Poisson count with mean 1 exceeds it once in a million
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class RowUnits(NamedTuple):
    """The unit of each row. The two arrays have one shape."""

    number: Keys
    out: Floats  # the chance that a tree leaves the unit out

    def take(self, rows: Any) -> "RowUnits":
        """Select rows."""
        return RowUnits(self.number[rows], self.out[rows])


class Bags(NamedTuple):
    """A recipe for each tree's bootstrap. A stratum is a run of rows with one rate of draws."""

    seeds: Keys  # (n_trees,)
    units: RowUnits
    bounds: NDArray[np.int64]  # (n_strata + 1,): where each stratum starts
    at_most: Floats  # (n_strata, MAX_DRAWS): the distribution of a row's draws

    @classmethod
    def of(cls, seeds: Keys, units: RowUnits, sizes: Any, rates: Any) -> "Bags":
        """Draw each row of stratum s `rates[s]` times on average.

        A unit must not be out more often than any of its rows would be: `out <= exp(-rate)`.
        """
        at_most = pdtr(np.arange(MAX_DRAWS), np.asarray(rates, np.float64)[:, None])
        return cls(seeds, units, np.cumsum([0, *sizes], dtype=np.int64), at_most)

    @classmethod
    def plain(cls, seeds: Keys, n_rows: int) -> "Bags":
        """Draw each row on its own, once on average."""
        units = RowUnits(np.arange(n_rows, dtype=np.uint64), np.full(n_rows, np.exp(-1)))
        return cls.of(seeds, units, [n_rows], [1])


def new_seeds(rng: np.random.Generator, *shape: int) -> Keys:
    """Return seeds for the kernels' generator."""
    return rng.integers(2**64, size=shape, dtype=np.uint64)


@step
def _uniform(seed: np.uint64, position: np.uint64) -> float:
    """Return the number at `position` in a SplitMix64 sequence, from 0 to 1."""
    bits = scrambled(seed + position * _GOLDEN)
    return float(np.int64(bits >> np.uint64(11)) * 2.0**-53)


@step
def draw_picks(state: Keys, n_all: int, n: int, picks: NDArray[np.uint32]) -> None:
    """Advance a generator, and write the first `n` swaps of a shuffle of `n_all` things."""
    seed = state[0]
    for i in range(n):
        picks[i] = i + int(_uniform(seed, np.uint64(i + 1)) * (n_all - i))
    state[0] = seed + np.uint64(n) * _GOLDEN


@step
def draw_bag(bags: Bags, tree: int, weight: NDArray[np.int32]) -> None:
    """Set `weight` to the number of times that each row is drawn for one tree."""
    seed = bags.seeds[tree]
    for stratum in range(len(bags.at_most)):
        for row in range(np.uint64(bags.bounds[stratum]), np.uint64(bags.bounds[stratum + 1])):
            out, draws = bags.units.out[row], 0
            # The unit's being out has used up the lowest quantiles of the row's count.
            quantile = out + (1 - out) * _uniform(~seed, np.uint64(row))
            for count in range(MAX_DRAWS):
                draws += quantile >= bags.at_most[stratum, count]
            weight[row] = draws * (_uniform(seed, bags.units.number[row]) >= out)


@kernel
def _clear_in_bag(units: RowUnits, seeds: Keys, mask: Mask) -> None:
    for row in range(len(mask)):
        for at in range(units.out.shape[1]):
            number, out = units.number[row, at], units.out[row, at]
            for tree in range(len(seeds) if out < 1 else 0):
                mask[row, tree] &= _uniform(seeds[tree], number) < out


def out_of_bag(units: RowUnits, seeds: Keys) -> Mask:
    """Return which trees left out each row, of shape (n_rows, n_trees).

    Where `units` has several columns, a tree must have left out all of a row's units.
    """
    mask = np.ones((len(units.out), len(seeds)), bool)
    if mask.size and units.out.min() < 1:  # a fresh row was never drawn
        columns = RowUnits(units.number.reshape(len(mask), -1), units.out.reshape(len(mask), -1))
        _clear_in_bag(columns, seeds, mask)
    return mask
