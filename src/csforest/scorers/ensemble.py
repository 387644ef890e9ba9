"""The scorers beside the trees: all kinds of them, fitted on each of a few bags."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from csforest.data.table import Table
from csforest.runtime.arrays import Bytes, Indices, Mask, Matrix, require
from csforest.runtime.blas import blas_threads
from csforest.runtime.parallel import Threads, Workers, blocks
from csforest.scorers.base import Bag, Constants, Points, Scaling, Scorer, softmax
from csforest.scorers.builtin import (
    STACKABLE,
    Crowding,
    Discriminant,
    Ellipsoid,
    Linear,
    Nearest,
    Relevant,
)
from csforest.scorers.coordinates import Placed
from csforest.scorers.embeddings import Cosine, Logistic
from csforest.scorers.projection import Projection
from csforest.scorers.screening import ScreenedForest
from csforest.scorers.space import Space
from csforest.scorers.stacking import form_of, stacked

SCORERS: dict[str, type[Scorer]] = {
    kind.NAME: kind
    for kind in (
        *(Nearest, Discriminant, Relevant, Ellipsoid, Linear, Crowding),
        *(Logistic, Cosine),
    )
}

_KEPT_ROWS, _KEPT_OF_A_CLASS = 3_000, 20  # shared out among very many classes, and at least
_ROWS_PER_PIECE = 4096  # rows times bags
_ROWS_ONE_BY_ONE = 4
_WORTH_THREADS = 20_000  # entries; with fewer, threads mostly wait for the interpreter
_MOST_SCORES, _MOST_ENTRIES = 1 << 25, 1 << 23  # in memory at once


def _contrast(distances: list[Matrix], constants: Constants) -> Matrix:
    """Count against a class that another is nearer. A distance alone looks at one class."""
    sharpness = np.float32(constants.sharpness) / len(distances)
    nearness = softmax(-sharpness * np.add.reduce(distances)) + np.float32(constants.least_share)
    return np.asarray(np.float32(constants.contrast) * np.log(nearness), np.float32)


def _reads_vectors(scorer: Any) -> bool:
    return getattr(scorer, "READS_VECTORS", False)


def _offset(scorer: Scorer, constants: Constants) -> float:
    """Distances in an embedding count by their plain ratios."""
    return 0 if _reads_vectors(scorer) else constants.offset


def _balanced(
    scorers: list[tuple[Scorer, Scaling]], has_numbers: bool
) -> list[tuple[Scorer, Scaling]]:
    """Of an embedding and the columns, weigh down the one that tells the classes apart less well.

    A comment field must not drown a table, nor a few weak columns a text. The measure of each is
    the share of its strength that its best distance has earned on the validation rows. Being far
    out in a number still counts in full; a rare category is not far out.
    """
    best = {False: 0.0, True: 0.0}
    for scorer, scaling in scorers:
        if scaling.is_distance:
            side, earned = _reads_vectors(scorer), scaling.terms[0] / scorer.WEIGHT.strength
            best[side] = max(best[side], earned)
    if not all(best.values()):
        return scorers
    balanced = []
    for scorer, scaling in scorers:
        share = (best[_reads_vectors(scorer)] / max(best.values())) ** 2
        factors = np.array([share, 1, 1 if has_numbers else share], np.float32)
        balanced.append((scorer, scaling._replace(terms=scaling.terms * factors)))
    return balanced


def _lighter(bag: Bag, rng: np.random.Generator) -> Bag:
    """Thin the labelled rows, if they are too many to measure distances to."""
    if len(bag.labels) <= 1.2 * _KEPT_ROWS:
        return bag
    each = max(_KEPT_ROWS / bag.n_classes, _KEPT_OF_A_CLASS)
    kept = rng.random(len(bag.labels)) * np.bincount(bag.labels)[bag.labels] < each
    return bag._replace(labelled=bag.labelled.take(kept), labels=bag.labels[kept])


class BagSplit(NamedTuple):
    """The rows of one bag, as positions. The first two are sorted by label."""

    validation: Indices  # labelled rows that give the scorers their weights
    fit_rows: Indices  # labelled rows that the scorers are fitted on
    batch: Indices
    seed: int
    has_variety: bool = True  # the validation rows are from enough groups to show what is far out


class BaggedScorer(NamedTuple):
    """All that was learned from one bag. In the jackknife it counts as one, as a tree does."""

    by_value: Projection
    by_rank: Projection
    scorers: list[tuple[Scorer, Scaling]]

    @classmethod
    def fit(
        cls, rows: Placed, labels: Indices, split: BagSplit, space: Space, n_classes: int
    ) -> "BaggedScorer | None":
        """Fit on the rows of `split`, and read no others. None if they are too few."""
        validation, fit_rows, batch, seed, has_variety = split
        if len(fit_rows) < 2:
            return None
        is_measured = space.is_measured
        rng, own = np.random.default_rng(seed), rows.take(np.append(fit_rows, batch))
        by_value, is_wide = Projection.fit(own.coordinates.view(False), is_measured, n_classes, rng)
        by_rank, _ = Projection.fit(
            own.coordinates.view(True), np.zeros_like(is_measured), n_classes, rng
        )
        bagged = cls(by_value, by_rank, [])
        points, validation_points = bagged.points(own), bagged.points(rows.take(validation))
        labelled, unlabelled = slice(len(fit_rows)), slice(len(fit_rows), None)
        bag = Bag(
            points.take(labelled), labels[fit_rows], n_classes, points.take(unlabelled), is_wide
        )
        lighter = _lighter(bag, rng)
        for kind in SCORERS.values():
            if not (space.embedding if _reads_vectors(kind) else space.has_coordinates):
                continue
            weight = kind.WEIGHT if has_variety else kind.WEIGHT._replace(reach=0)
            if scorer := kind.fit(bag if weight.is_classifier else lighter):
                seen = scorer.nonconformity(validation_points), labels[validation]
                if scaling := Scaling.fit(*seen, weight, _offset(scorer, space.constants)):
                    bagged.scorers.append((scorer, scaling))
        return bagged._replace(
            scorers=_balanced(bagged.scorers, any(axis and axis.unit for axis in space.axes))
        )

    def points(self, rows: Placed) -> Points:
        """Project rows."""
        own, vectors = rows
        return Points(self.by_value(own.view(False)), self.by_rank(own.view(True)), vectors)

    def scores(self, rows: Placed, pooled: Mask, constants: Constants) -> Matrix:
        """Return each row's score for each class, higher for a better fit.

        It abstains, by a NaN, on a pooled class that the bag lacks. Such a class pays no penalty
        for distance, and would beat the classes that it is compared with.
        """
        points = self.points(rows)
        share = (
            np.where(pooled, constants.pool_weight, 1).astype(np.float32) if pooled.any() else 1.0
        )
        total = np.zeros((len(points.values), len(pooled)), np.float32)
        distances, is_absent = [], np.zeros(total.shape, bool)
        for scorer, scaling in self.scorers:
            nonconformity = scorer.nonconformity(points)
            logarithms = scaling.logarithms(nonconformity, _offset(scorer, constants))
            is_absent |= ~np.isfinite(nonconformity)
            total -= scaling.penalty(logarithms, 1 if scaling.is_classifier else share)
            if scaling.is_distance:
                distances.append(logarithms)
        # A classifier sets the classes against one another too, and does it better.
        if distances and not any(scaling.is_classifier for _, scaling in self.scorers):
            total += share * _contrast(distances, constants)
        if constants.abstains:
            total[is_absent & pooled] = np.nan
        return total

    def check(self, width: int, n_vector: int, n_classes: int) -> None:
        """Raise ValueError unless this can score coordinates of `width` for `n_classes`."""
        dimensions = self.by_value.check(width), self.by_rank.check(width)
        for scorer, scaling in self.scorers:
            own = (n_vector, n_vector) if _reads_vectors(scorer) else dimensions
            require(scorer.check(*own) == scaling.check() in (1, n_classes), scorer.NAME)


def _fit_one(shared: tuple[Placed, Indices, Space, int], split: BagSplit) -> Any:
    rows, labels, space, n_classes = shared
    return BaggedScorer.fit(rows, labels, split, space, n_classes)


def _score_some(
    shared: tuple["Ensemble", Placed, Bytes, Mask], piece: tuple[slice, slice]
) -> Matrix:
    (ensemble, coordinates, codes, mask), (block, some) = shared, piece
    rows, mask = coordinates.window(block), mask[block, some]
    scores = np.zeros((mask.shape[1], len(mask), ensemble.n_classes), np.float32)
    for at, wanted, own in zip(range(some.start, some.stop), mask.T, scores, strict=True):
        if not (bagged := ensemble.bags[at]) or not wanted.any():
            continue
        chosen = rows if wanted.all() else rows.take(np.flatnonzero(wanted))
        own[wanted] = bagged.scores(chosen, ensemble.pooled, ensemble.space.constants)
        if ensemble.screened and (forest := ensemble.screened[at]):
            own[wanted] += forest.scores(codes[block][wanted])
        if ensemble.offsets is not None:
            own[wanted] += ensemble.offsets
    return scores.T


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The bagged scorers, which vote beside the trees."""

    space: Space
    bags: Sequence[BaggedScorer | None]  # None for a bag that was all but empty
    pooled: Mask  # for each class, whether its scores are compared with another's
    offsets: Matrix | None = None  # added to each class's scores
    screened: Sequence[ScreenedForest | None] = ()  # for each bag, if the table was reduced

    @property
    def n_classes(self) -> int:
        """The number of classes."""
        return len(self.pooled)

    @classmethod
    def fit(
        cls,
        space: Space,
        rows: Placed,
        labels: Indices,
        splits: Sequence[BagSplit],
        pooled: Mask,
        threads: Threads,
    ) -> "Ensemble":
        """Fit the scorers on each bag of `rows`."""
        if len(rows.coordinates.values) + rows.vectors.size < _WORTH_THREADS:
            threads = Threads(1)
        # How BLAS rounds depends on its threads, and the result must not.
        with blas_threads(1):
            shared = rows, labels, space, len(pooled)
            bags = threads.map(_fit_one, shared, splits, "Fitting distances")
        return cls(space, bags, pooled)

    @property
    def rows_at_once(self) -> int:
        """How many rows to give `scores`, for bounded memory."""
        by_scores = _MOST_SCORES // (self.n_classes * len(self.bags) + 1)
        return max(min(by_scores, _MOST_ENTRIES // self.space.entries_per_row), 256)

    @cached_property
    def _stacks(self) -> list[tuple[list[int], BaggedScorer]] | None:
        """The bags of each form, stacked; or None if some scorer does not allow that."""
        kinds = {type(scorer) for own in self.bags if own for scorer, _ in own.scorers}
        if self.screened or not kinds <= set(STACKABLE):
            return None
        by_form = defaultdict(list)
        for at, bagged in enumerate(self.bags):
            if bagged:
                by_form[form_of(bagged)].append(at)
        return [(own, stacked([self.bags[at] for at in own])) for own in by_form.values()]

    def _one_by_one(
        self, stacks: list[tuple[list[int], BaggedScorer]], rows: Placed, mask: Mask
    ) -> Matrix:
        scores = np.zeros((self.n_classes, *mask.shape), np.float32)
        for row, (bags, stack) in product(range(len(mask)), stacks):
            found = stack.scores(
                rows.take(np.full(len(bags), row)), self.pooled, self.space.constants
            )
            scores[:, row, bags] = (found if self.offsets is None else found + self.offsets).T
        return np.where(mask, scores, np.float32(0))

    def scores(self, table: Table, codes: Bytes, mask: Mask, workers: Workers) -> Matrix:
        """Return scores of shape (n_classes, n_rows, n_bags), zero where `mask` is false."""
        (n_rows, n_bags), placed = mask.shape, self.space.place(table, codes)
        if n_rows <= _ROWS_ONE_BY_ONE and self._stacks is not None:
            return self._one_by_one(self._stacks, placed, mask)
        together = max(_ROWS_PER_PIECE // max(n_rows, 1), 1)
        pieces = [
            (block, some)
            for block in blocks(n_rows, _ROWS_PER_PIECE)
            for some in blocks(n_bags, together)
        ]
        shared = self, placed, codes, mask
        scores = np.zeros((self.n_classes, n_rows, n_bags), np.float32)
        parts = workers.map(_score_some, shared, pieces, "Measuring distances")
        for block, some in pieces:
            scores[:, block, some] = parts.pop(0)
        return scores
