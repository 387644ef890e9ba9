"""Bootstrap samples, and the random numbers of the kernels."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from csforest.runtime.jit import kernel, step


class Bags(NamedTuple):
    """A recipe for each tree's bootstrap. A stratum is a run of rows that is drawn apart."""

    bounds: NDArray[np.int64]  # (n_strata + 1,): where each stratum starts
    draws: NDArray[np.int64]  # (n_trees, n_strata)
    seeds: NDArray[np.uint64]  # (n_trees, n_strata)


def new_seeds(rng: np.random.Generator, *shape: int) -> NDArray[np.uint64]:
    """Return seeds for the kernels' generator."""
    return rng.integers(2**64, size=shape, dtype=np.uint64)


@step
def random_below(state: NDArray[np.uint64], bound: int) -> int:
    """Advance a SplitMix64 generator and return an integer in `range(bound)`."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = state[0]
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> np.uint64(31)
    return int(np.int64(bits >> np.uint64(11)) * 2.0**-53 * bound)


@step
def draw_bag(bags: Bags, tree: int, state: NDArray[np.uint64], weight: NDArray[np.float32]) -> None:
    """Set `weight` to the number of times that each row is drawn for one tree."""
    for row in range(len(weight)):
        weight[row] = 0
    for stratum in range(len(bags.bounds) - 1):
        start, stop = bags.bounds[stratum], bags.bounds[stratum + 1]
        state[0] = bags.seeds[tree, stratum]
        for _ in range(bags.draws[tree, stratum]):
            weight[start + random_below(state, stop - start)] += 1


@kernel
def _mark_in_bag(
    bags: Bags, rows: NDArray[np.int64], weight: NDArray[np.float32], bits: NDArray[np.uint8]
) -> None:
    state = np.empty(1, np.uint64)
    for tree in range(len(bags.seeds)):
        draw_bag(bags, tree, state, weight)
        for i in range(len(rows)):
            bits[tree >> 3, i] |= (weight[rows[i]] > 0) << (tree & 7)


def in_bag_bits(bags: Bags, rows: NDArray[np.int64]) -> NDArray[np.uint8]:
    """Return one bit for each of `rows` and each tree, set where the tree drew the row."""
    n_trees = len(bags.seeds)
    bits = np.zeros((-(-n_trees // 8), len(rows)), np.uint8)
    weight = np.empty(bags.bounds[-1], np.float32)
    for first in range(0, n_trees, 64):  # short calls keep Ctrl-C prompt
        trees = slice(first, first + 64)
        part = Bags(bags.bounds, bags.draws[trees], bags.seeds[trees])
        _mark_in_bag(part, rows, weight, bits[first // 8 :])
    return np.ascontiguousarray(bits.T)


def out_of_bag(bits: NDArray[np.uint8], n_trees: int) -> NDArray[np.bool_]:
    """Unpack `in_bag_bits` into a mask of shape (n_rows, n_trees)."""
    return np.unpackbits(~bits, axis=1, count=n_trees, bitorder="little").view(np.bool_)
