"""Slow and obvious twins of the forest's kernels."""

import itertools

import numpy as np

from csforest.forest.bags import Bags, new_seeds
from csforest.forest.growing import TreeParameters, grow_forest
from csforest.forest.records import (
    FEATURE,
    LABEL_SHIFT,
    LEFT,
    MORE,
    RIGHT,
    TEST,
    Binned,
    Rules,
    varying_in,
)
from csforest.runtime.parallel import Threads


def grow(codes, labels, is_category, n_trees=3, seed=0, **rules):
    rng = np.random.default_rng(seed)
    n, top = len(labels), int(labels.max())
    bags = Bags.plain(new_seeds(rng, n_trees), n)
    codes = codes.astype(np.uint8)
    data = Binned.of(
        codes, labels, np.asarray(is_category), codes.max(axis=0), varying_in(codes), rng
    )
    usual = Rules(codes.shape[1], 10, 0, top, top)
    order = TreeParameters(data, usual._replace(**rules), bags, new_seeds(rng, n_trees))
    return order, grow_forest(order, Threads(1))


def uniform(seed, position):
    """SplitMix64 on Python's integers."""
    z = (int(seed) + int(position) * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return ((z ^ z >> 31) >> 11) / 2**53


def weights(bags, tree):
    """Draw a bag one row at a time."""
    counts, seed = np.zeros(bags.bounds[-1]), bags.seeds[tree]
    for stratum, (start, stop) in enumerate(itertools.pairwise(bags.bounds)):
        for row in range(start, stop):
            if uniform(seed, bags.units.number[row]) >= (out := bags.units.out[row]):
                quantile = out + (1 - out) * uniform(~seed, row)
                counts[row] = bags.at_most[stratum].searchsorted(quantile, side="right")
    return counts


def sends_right(forest, node):
    return np.unpackbits(forest.tests[forest.nodes[node, TEST]], bitorder="little") > 0


def leaf_scores(forest, position, n_scored):
    scores, at = np.zeros(n_scored, int), ~position
    while True:
        entry = forest.entries[at]
        scores[entry >> LABEL_SHIFT] = entry & 255
        if not entry & MORE:
            return scores
        at += 1


def walk(forest, tree, row, n_scored):
    at = forest.roots[tree]
    while at >= 0:
        right = sends_right(forest, at)[row[forest.nodes[at, FEATURE]]]
        at = forest.nodes[at, RIGHT if right else LEFT]
    return leaf_scores(forest, at, n_scored)


def visits(forest, tree, codes, weight):
    """Yield each node or leaf with its in-bag rows and, for a node, which of them go right."""
    pending = [(forest.roots[tree], np.flatnonzero(weight))]
    while pending:
        at, rows = pending.pop()
        if at < 0:
            yield at, rows, None
            continue
        right = sends_right(forest, at)[codes[rows, forest.nodes[at, FEATURE]]]
        yield at, rows, right
        pending += [(forest.nodes[at, LEFT], rows[~right]), (forest.nodes[at, RIGHT], rows[right])]


def purity(labels, weight, right):
    sides = [np.bincount(labels[side], weight[side]) for side in (right, ~right)]
    return sum((s**2).sum() / s.sum() for s in sides) if 0 < right.sum() < len(right) else 0


def all_divisions(column, is_category):
    values = np.unique(column)
    if is_category:
        for size in range(1, len(values)):
            yield from (np.isin(column, s) for s in itertools.combinations(values, size))
    else:
        for cut in values:
            yield column > cut
            yield (column > cut) | (column == 0)


def best_purity(labels, weight, codes, is_category):
    return max(
        purity(labels, weight, division)
        for column, kind in zip(codes.T, is_category, strict=True)
        for division in all_divisions(column, kind)
    )


def codes_of(data):
    """The rows that trees were given, with the columns back in place. Constant ones are zero."""
    codes = np.zeros((len(data.by_row), data.columns.max() + 1), np.uint8)
    codes[:, data.columns] = data.by_row
    return codes
