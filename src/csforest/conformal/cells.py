"""Which calibration rows each p-value is a rank among, and the two ways to rank.

A *cell* is a set of calibration rows, with the classes that they serve: one class's own rows, or a
pool's; or the part of either that is in one subgroup. Each cell has one `Calibration`. A class that
two cells serve gets the larger p-value, and so the promises of both.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from csforest.conformal.jackknife import Jackknife, RealScores
from csforest.conformal.pools import DEFAULT_ALPHA, Pool, rows_needed
from csforest.runtime.arrays import Array, Bytes, Floats, Indices, Mask

POOL = "pool"
FEWEST_IN_A_SUBGROUP = rows_needed(DEFAULT_ALPHA)  # rows, or subjects, for a cell of their own


class Cell(NamedTuple):
    """Some calibration rows, the classes whose p-values they give, and for which batch rows."""

    name: str  # as in a model file
    classes: Indices
    rows: Indices  # among the calibration rows of all classes
    subgroup: int | None = None  # the one that it serves; None for all but those that are `apart`
    apart: tuple[int, ...] = ()

    def served(self, subgroups: Indices | None) -> Indices | slice:
        """Return the batch rows that it serves, given their subgroups."""
        if subgroups is None or (self.subgroup is None and not self.apart):
            return slice(None)
        if self.subgroup is None:
            return np.flatnonzero(~np.isin(subgroups, self.apart))
        return np.flatnonzero(subgroups == self.subgroup)

    def places(self, subgroups: Indices | None, columns: Indices) -> Any:
        """Return the index of those rows in some `columns` of a matrix."""
        served = self.served(subgroups)
        return (served, columns) if isinstance(served, slice) else np.ix_(served, columns)


def cells_of(
    classes: Indices, labels: Indices, pool: Pool | None, also_alone: Sequence[int] = ()
) -> list[Cell]:
    """Return the cells that serve `classes`, given the `labels` of the calibration rows.

    The pooled classes in `also_alone` have a cell of their own as well.
    """
    is_pooled = pool.classes[classes] if pool else np.zeros(len(classes), bool)
    alone = classes[~is_pooled | np.isin(classes, also_alone)]
    cells = [Cell(f"class{k}", np.array([k]), np.flatnonzero(labels == k)) for k in alone]
    if pool and is_pooled.any():
        cells.append(Cell(POOL, classes[is_pooled], np.flatnonzero(pool.rows)))
    return cells


def by_subgroup(
    cells: Sequence[Cell], labels: Indices, subgroups: Indices, groups: Indices | None
) -> Iterator[Cell]:
    """Give each subgroup its part of each cell, if that is enough. The whole serves the others."""
    for cell in cells:
        own = cell.rows[np.isin(labels[cell.rows], cell.classes)]  # not those that a pool borrowed
        apart = []
        for subgroup in np.flatnonzero(
            np.bincount(subgroups[own]) >= FEWEST_IN_A_SUBGROUP
        ).tolist():
            rows = own[subgroups[own] == subgroup]
            if groups is None or len(np.unique(groups[rows])) >= FEWEST_IN_A_SUBGROUP:
                apart.append(subgroup)
                yield Cell(f"{cell.name}/within{subgroup}", cell.classes, rows, subgroup)
        yield cell._replace(apart=tuple(apart))


class Scores(NamedTuple):
    """What an ensemble says of some rows, for the classes of one cell."""

    evidence: Floats  # (n_rows, n_classes): the mean over its members
    layers: Indices  # the places of those classes on the first axis of the next three
    each: Bytes  # (n_layers, n_rows, n_members)
    out_of_bag: Mask  # (n_rows, n_members)
    reals: RealScores | None

    def take(self, rows: Indices | slice) -> "Scores":
        """Select rows. A slice stands for all of them."""
        if isinstance(rows, slice):
            return self
        own = np.ix_(self.layers, rows)
        reals = self.reals and RealScores(
            self.reals.scores[own], self.reals.out_of_bag[rows], self.reals.chance[rows]
        )
        layers = np.arange(len(self.layers))
        return Scores(self.evidence[rows], layers, self.each[own], self.out_of_bag[rows], reals)


class Calibration(Protocol):
    """The scores of one cell's rows."""

    def p_values(self, scores: Scores) -> Floats:
        """Return each row's p-value for each of the cell's classes."""

    def arrays(self) -> dict[str, Array]:
        """Return what a model file must hold, beside the rows' mean scores."""


class HeldOutRanks(NamedTuple):
    """Ranks a row's mean score among those of rows that no member was given with their labels."""

    ascending: Floats
    votes: Floats  # (n_rows + 1,): the votes of the lowest 0, 1, 2, ... scores

    @classmethod
    def of(cls, scores: Floats, weights: Floats | None = None) -> "HeldOutRanks":
        """Sort the scores. Each row has one vote, or else its share of one in `weights`."""
        order = np.argsort(scores, kind="stable")
        votes = np.ones(len(scores)) if weights is None else weights[order]
        return cls(scores[order], np.append(0, votes).cumsum().round(9))

    def p_values(self, scores: Scores) -> Floats:
        """Return (1 + the votes at or below each score) / (1 + all votes)."""
        below = self.votes[self.ascending.searchsorted(scores.evidence, side="right")]
        return np.asarray((1 + below) / (1 + self.votes[-1]))

    def arrays(self) -> dict[str, Array]:
        """Return nothing, as the mean scores are all that it needs."""
        return {}


class OutOfBagRanks(NamedTuple):
    """Compares a row with each calibration row, by the members that drew neither."""

    rows: Jackknife

    def p_values(self, scores: Scores) -> Floats:
        """Return the p-values of equation 3 of the paper."""
        return self.rows.p_values_of(scores.layers, scores.each, scores.out_of_bag, scores.reals)

    def arrays(self) -> dict[str, Array]:
        """Return each member's scores of the rows that it left out."""
        mask = self.rows.out_of_bag.view(np.bool_)
        arrays: dict[str, Array] = {
            "out_of_bag": np.packbits(mask, axis=1),
            "scores": self.rows.scores[mask],
        }
        if self.rows.worth:
            arrays["ensemble_scores"] = self.rows.reals
            arrays["ensemble_out_of_bag"] = self.rows.reals_out > 0
            arrays["tree_weight"] = np.array([self.rows.worth])
        return arrays
