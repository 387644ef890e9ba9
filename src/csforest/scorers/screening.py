"""Find the classes that differ in a few columns of thousands, which components would miss.

Each bag picks its own columns and grows a small forest on them. It reads no row outside the bag.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from csforest.forest.bags import Bags, new_seeds
from csforest.forest.growing import TreeParameters, grow_forest
from csforest.forest.records import Binned, Rules
from csforest.runtime.arrays import Bytes, Floats, Indices, Matrix
from csforest.runtime.jit import kernel
from csforest.runtime.parallel import Threads
from csforest.runtime.parameters import n_candidates
from csforest.scorers.trees import Rows, ScoringForest
from csforest.scorers.wide import N_BINS, Block, tally

_COLUMNS, _FEWEST_OF_A_CLASS = 96, 2  # in one bag, shared out among the classes and the batch
_TREES, _NODE_SIZE = 48, 10


class BagRows(NamedTuple):
    """The rows of one bag, sorted by label. The batch is one class more."""

    rows: Indices  # training rows, and then batch rows, are numbered in turn
    labels: Indices


@kernel
def _contrasts(counts: NDArray[np.int32], sizes: Floats, out: Matrix) -> None:
    """Give each class the z-score by which it has more rows beyond some cut than all others have.

    The square root of a share has a standard error of at most 1 / (2 sqrt(n)). A class must beat
    the other rows together, and each other class less two such errors. So a column that several
    classes share, or whose class has merely grown in the batch, does not crowd out the rest.
    """
    n_sets, total = len(sizes), sizes.sum()
    below, margins = np.empty(n_sets), 1 / np.sqrt(sizes)
    for column in range(len(counts)):
        below[:] = 0
        for code in range(N_BINS - 1):
            n_here = 0
            for k in range(n_sets):
                below[k] += counts[column, code, k]
                n_here += counts[column, code, k]
            for side in range(2 if n_here else 0):
                first, best, second, n_beyond = 0, -np.inf, -np.inf, 0.0
                for k in range(n_sets):
                    n = sizes[k] - below[k] if side else below[k]
                    n_beyond += n
                    least = np.sqrt(n / sizes[k]) - margins[k]
                    if k < n_sets - 1 and least > best:
                        first, best, second = k, least, best
                    elif k < n_sets - 1 and least > second:
                        second = least
                for k, rival in ((first, second), (n_sets - 1, best)):
                    n, n_rest = sizes[k] - below[k] if side else below[k], total - sizes[k]
                    gap = np.sqrt(n / sizes[k]) - max(np.sqrt((n_beyond - n) / n_rest), rival)
                    z = 2 * gap / np.sqrt(1 / sizes[k] + 1 / n_rest)
                    if z > out[column, k]:  # never for an empty class, whose score is NaN
                        out[column, k] = z


def _screen_block(shared: tuple[list[Any], Floats], blocks: Sequence[Block]) -> Matrix:
    members, sizes = shared
    counts = sum(tally(block, own) for block, own in zip(blocks, members, strict=True))
    by_bag = np.reshape(counts, (-1, N_BINS, *sizes.shape))
    scores = np.zeros((len(sizes), len(by_bag), sizes.shape[1]), np.float32)
    for at, own in enumerate(scores):
        _contrasts(np.ascontiguousarray(by_bag[:, :, at]), sizes[at], own)
    return scores


def _by_chance(n_columns: int) -> float:
    """Return about the largest z-score among so many columns of noise."""
    return float(np.sqrt(2 * np.log(n_columns)))


def screen(
    tables: Sequence[Sequence[Block]],
    n_rows: Sequence[int],
    bags: Sequence[BagRows],
    n_classes: int,
    threads: Threads,
) -> list[Indices]:
    """Return each bag's columns: for each class and the batch, a few that beat chance."""
    n_sets, starts = n_classes + 1, np.cumsum([0, *n_rows])
    rows = np.concatenate([bag.rows for bag in bags])
    sets = np.concatenate([at * n_sets + bag.labels for at, bag in enumerate(bags)])
    shape = starts[-1], len(bags) * n_sets
    whole = sparse.csr_array((np.ones(len(rows), bool), (rows, sets)), shape)
    members = [whole[start:stop] for start, stop in pairwise(starts)]
    sizes = np.bincount(sets, minlength=shape[1]).reshape(-1, n_sets).astype(np.float64)
    pieces = list(zip(*tables, strict=True))
    scores = np.hstack(threads.map(_screen_block, (members, sizes), pieces, "Screening columns"))
    by_chance, most = _by_chance(scores.shape[1]), _COLUMNS // n_sets
    chosen = []
    for own in scores:
        best = np.argsort(-own, axis=0, kind="stable")[: max(most, _FEWEST_OF_A_CLASS)]
        chosen.append(np.unique(best[np.take_along_axis(own, best, axis=0) > by_chance]))
    return chosen


class ScreenedForest(NamedTuple):
    """The trees of one bag."""

    features: Indices  # among the codes of the reduced table
    trees: ScoringForest

    @classmethod
    def fit(
        cls, codes: Bytes, labels: Indices, features: Indices, n_classes: int, seed: int
    ) -> "ScreenedForest":
        """Grow them on the codes of the bag's rows."""
        rng, width = np.random.default_rng(seed), len(features)
        highest, is_category = np.full(width, N_BINS, np.uint8), np.zeros(width, bool)
        data = Binned.of(codes[:, features], labels, is_category, highest, ~is_category, rng)
        rules = Rules(n_candidates("sqrt", width), _NODE_SIZE, 0, n_classes - 1, n_classes)
        bags = Bags.plain(new_seeds(rng, _TREES), len(labels))
        forest = grow_forest(TreeParameters(data, rules, bags, new_seeds(rng, _TREES)), Threads(1))
        return cls(features, ScoringForest(forest, np.arange(n_classes)).with_logarithms())

    def scores(self, codes: Bytes) -> Floats:
        """Return the mean logarithm of each class's share, as the main forest does."""
        rows = Rows(codes[:, self.features])
        means = [self.trees.read(rows, block).mean for block in self.trees.blocks(rows)]
        return np.asarray(self.trees.log_range * np.vstack(means))
