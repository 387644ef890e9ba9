"""The plain forest: it ignores the batch, and serves only the best guess.

After drift, what has learned from the batch sees only that every row is strange. This still tells
the classes apart. It uses the bags of the main trees, so a row is asked only of those that left out
its unit.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from csforest.core.bags import BootstrapPlan
from csforest.core.sampling import Codes
from csforest.data.keys import RowHasher
from csforest.data.table import Table
from csforest.forest.bags import Bags, RowUnits, new_seeds
from csforest.forest.growing import TreeParameters, grow_forest
from csforest.forest.records import Binned, Rules
from csforest.runtime.arrays import Bytes, Floats, Indices, Keys
from csforest.runtime.parallel import Workers
from csforest.runtime.parameters import n_candidates
from csforest.runtime.progress import stage
from csforest.scorers.trees import OutOfBag, Rows, ScoringForest

_TREES = 300


def grow_plainly(
    data: Binned,
    bags: Bags,
    n_classes: int,
    rng: np.random.Generator,
    workers: Workers,
    min_node_size: int = 1,
) -> ScoringForest:
    """Grow an ordinary random forest, whose leaves score the first `n_classes` labels."""
    n_tried = n_candidates("sqrt", max(data.n_features, 1))
    rules = Rules(n_tried, min_node_size, 0, n_classes - 1, -1)
    parameters = TreeParameters(data, rules, bags, new_seeds(rng, len(bags.seeds)))
    return ScoringForest(grow_forest(parameters, workers), np.arange(n_classes))


class Further(NamedTuple):
    """Recent rows that the main trees do not know by their labels, but the plain forest does."""

    codes: Bytes
    labels: Indices  # a row of no known class has one more than the last
    kin: Keys  # equal for copies, and for the rows of one subject

    @classmethod
    def of(cls, table: Table, codes: Bytes, labels: Indices) -> "Further":
        """Note which of the rows belong together."""
        kin = RowHasher.fit(table).keys(table) if table.groups is None else table.groups.keys()
        return cls(codes, labels, kin)

    @classmethod
    def stacked(cls, parts: list["Further"]) -> "Further | None":
        """Join some, if there are any."""
        return cls(*map(np.concatenate, zip(*parts, strict=True))) if parts else None


@stage("Growing a plain forest")
def grow_plain_forest(
    data: Binned,
    plan: BootstrapPlan,
    codes: Codes,
    further: Further | None,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[ScoringForest, Floats]:
    """Grow trees on the first bags of the plan, with any `further` rows in place of the batch's.

    Also return those rows' chances of the known classes, by the trees that left them out.
    """
    n_classes, seeds = len(plan.n_trees), plan.bootstraps.seeds[:_TREES]
    if further is None:
        bags = Bags.of(seeds, plan.units, plan.sizes, np.append(plan.rates[:-1], 0))
        return grow_plainly(data, bags, n_classes, rng, workers), np.zeros((0, n_classes))
    own = slice(plan.sizes[:-1].sum())
    n_further = len(further.labels)
    numbers = len(plan.bootstraps.out) + pd.factorize(further.kin)[0]
    added = RowUnits(numbers.astype(np.uint64), np.full(n_further, np.exp(-1)))
    units = RowUnits(
        np.append(plan.units.number[own], added.number), np.append(plan.units.out[own], added.out)
    )
    rates = np.append(np.repeat(plan.rates, plan.sizes)[own], np.ones(n_further))
    labels: Indices = np.append(data.labels[own], further.labels)
    order = np.argsort(labels, kind="stable")
    starts = np.flatnonzero(np.diff(rates[order], prepend=-1))  # of the runs of one rate
    bags = Bags.of(
        seeds, units.take(order), np.diff(starts, append=len(order)), rates[order][starts]
    )
    rows = np.vstack([codes.matrix[own], further.codes])[order]
    both = codes.arranged_like(data, rows, labels[order], rng)
    forest = grow_plainly(both, bags, max(n_classes, labels.max() + 1), rng, workers)
    drawn = OutOfBag(added.take(np.s_[:, None]), seeds)
    return forest, forest.shares(Rows(further.codes, drawn), workers)[:, :n_classes]
