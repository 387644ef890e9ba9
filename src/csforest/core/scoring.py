"""Take the rows of a batch through the scorers and the forests, in blocks that fit in memory."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from csforest.conformal.jackknife import RealScores
from csforest.core.calibration import WORTH_A_THREAD, CalibratedForest
from csforest.core.index import Lookup
from csforest.core.own import OwnEnsemble, blended
from csforest.data.encoding import Encoder
from csforest.data.subgroups import places_among
from csforest.data.table import Table
from csforest.data.vectors import unread_rows
from csforest.runtime.arrays import Array, Bytes, Floats, Indices, Keys, Mask
from csforest.runtime.parallel import Workers, ahead, blocks, threads_of
from csforest.runtime.progress import stage
from csforest.scorers.ensemble import Ensemble
from csforest.scorers.trees import Leaves, OutOfBag, Rows, ScoringForest

_FIRST = np.zeros(1, np.intp)


class View(Protocol):
    """A reduction of very wide tables, or an alignment."""

    def __call__(self, table: Table) -> Table:
        """Return a batch's rows with the columns that the trees and scorers read."""


def by_class(parts: Sequence[Floats], classes: Sequence[Indices]) -> Floats:
    """Put side by side what each forest says of its own `classes`."""
    whole = np.empty((*parts[0].shape[:-1], sum(map(len, classes))))
    for part, own in zip(parts, classes, strict=True):
        whole[..., own] = part
    return whole


class Scored(NamedTuple):
    """Some rows' scores, and what the index knew of them."""

    rows: pd.Index
    scores: Floats  # (3 or 4, n_rows, n_classes): p-values, mean scores, evidence and any chances
    kinds: Bytes  # these two are as in `Lookup`
    kin: Keys
    subgroups: Array | None = None  # their names
    subjects: Array | None = None  # likewise
    unread: Mask | None = None  # the rows with an image that could not be read, if they have images

    @classmethod
    def stacked(cls, parts: Sequence["Scored"]) -> "Scored":
        """Join consecutive blocks of rows."""
        indexes, scores, kinds, kin, subgroups, subjects, unread = zip(*parts, strict=True)
        return cls(
            indexes[0].append(list(indexes[1:])),
            np.concatenate(scores, axis=1),
            np.vstack(kinds),
            np.concatenate(kin),
            None if subgroups[0] is None else np.concatenate(subgroups),
            None if subjects[0] is None else np.concatenate(subjects),
            None if unread[0] is None else np.concatenate(unread),
        )

    @classmethod
    def blank(cls, index: pd.Index, n_classes: int) -> "Scored":
        """Return scores of the right form, for rows that have not been scored."""
        n_rows = len(index)
        scores, kinds = np.ones((4, n_rows, n_classes)), np.zeros((n_rows, 2), np.uint8)
        return cls(index, scores, kinds, np.zeros(n_rows, np.uint64))


class Coded(NamedTuple):
    """Some rows in the three forms that they are read in."""

    given: Table  # by the user's classifier
    table: Table  # by the scorers
    codes: Bytes  # by the trees

    @classmethod
    def of(cls, given: Table, encoder: Encoder, view: View | None) -> "Coded":
        """Reduce or align the rows if need be, and put them in bins."""
        with stage("Putting rows in bins"):
            table = view(given) if view else given
            return cls(given, table, encoder.encode(table))


class Prepared(NamedTuple):
    """Rows that are ready for the forests."""

    rows: Rows
    chances: Floats | None  # of each class, by the classifiers that ignore the batch

    def with_chances(self, scores: Floats) -> Floats:
        """Stack these under the forests' scores."""
        return scores if self.chances is None else np.concatenate([scores, self.chances[None]])


class Scorers(NamedTuple):
    """All that reads a row, other than the forests."""

    ensemble: Ensemble | None
    own: OwnEnsemble | None
    plain: ScoringForest | None  # None in a model file of version 3 or earlier
    n_classes: int
    subgroups: tuple[str, ...] = ()  # the names of those that have labelled rows

    def prepare(
        self, coded: Coded, rows: Indices, drawn: Sequence[OutOfBag], workers: Workers
    ) -> Prepared:
        """Score the `rows` of `coded`. `drawn` says of just those which bags left them out."""
        codes = coded.codes if len(rows) == len(coded.codes) else coded.codes[rows]
        others = own = None
        if ensemble := self.ensemble:
            mask = drawn[1].out_of_bag(slice(None), len(ensemble.bags))
            scores = np.empty((ensemble.n_classes, *mask.shape), np.float32)
            for part in blocks(len(rows), ensemble.rows_at_once):
                table = coded.table.take(rows[part])
                scores[:, part] = ensemble.scores(table, codes[part], mask[part], workers)
            if self.own:
                own = self.own.scores(coded.given.take(rows), mask)
                scores += own.scores
            others = RealScores(scores, mask, drawn[0].chance)
        chances = None
        if self.plain:
            chances = self.plain.shares(Rows(codes, drawn[0]), workers)[:, : self.n_classes]
            chances = blended(chances, own) if own else chances
        places = places_among(coded.given.subgroups, self.subgroups)
        subgroups = None if places is None else places[rows]
        return Prepared(Rows(codes, drawn[0], others, subgroups), chances)


def _walk(forests: Sequence[CalibratedForest], rows: Rows) -> list[Leaves]:
    return [own.trees.walk(rows, slice(None)) for own in forests]


class Batch(NamedTuple):
    """Rows that have been looked up in the index. Equal rows are scored once."""

    coded: Coded
    found: Lookup
    position: Indices  # of each row among the distinct ones
    blocks: list[Indices]  # the distinct rows, in pieces that fit in memory
    scorers: Scorers

    @classmethod
    def of(cls, coded: Coded, found: Lookup, scorers: Scorers) -> "Batch":
        """Cut the distinct rows into blocks."""
        if len(coded.codes) == 1:
            return cls(coded, found, _FIRST, [_FIRST], scorers)
        position = pd.factorize(found.identity)[0]
        first = np.unique(position, return_index=True)[1]
        size = scorers.ensemble.rows_at_once if scorers.ensemble else len(first)
        return cls(
            coded, found, position, [first[own] for own in blocks(len(first), size)], scorers
        )

    def prepared(self, block: Indices, workers: Workers) -> Prepared:
        """Return one block, ready for the trees."""
        drawn = [own.take(block) for own in self.found.drawn]
        return self.scorers.prepare(self.coded, block, drawn, workers)

    def score(self, forests: Sequence[CalibratedForest], workers: Workers) -> Scored:
        """Score each row by the trees and scorers that did not draw it."""
        classes = [forest.trees.classes for forest in forests]
        parts = []
        for block in self.blocks:
            leaves = self._walking(forests, block, workers)
            prepared = self.prepared(block, workers)
            pairs = zip(forests, leaves(), strict=True)
            scores = [own.score(prepared.rows, workers, reached) for own, reached in pairs]
            parts.append(prepared.with_chances(by_class(scores, classes)))
        return self.scored(parts)

    def _walking(
        self, forests: Sequence[CalibratedForest], block: Indices, workers: Workers
    ) -> Callable[[], Sequence[Leaves | None]]:
        """Send rows that are too few to share out down the trees, while the scorers read them."""
        rows = Rows(self.coded.codes[block], self.found.drawn[0].take(block))
        if (
            len(block) < WORTH_A_THREAD
            or threads_of(workers) == 1
            or any(len(own.trees.blocks(rows)) > 1 for own in forests)
        ):
            return lambda: [None] * len(forests)
        return ahead(workers, _walk, forests, rows)

    def scored(self, parts: Sequence[Floats]) -> Scored:
        """Hand the scores of the blocks back to all rows."""
        scores = np.concatenate(parts, axis=1)[:, self.position]
        given = self.coded.given
        subgroups = None if given.subgroups is None else given.subgroups.cells()
        subjects = None if given.groups is None else given.groups.cells()
        known = self.found.kinds, self.found.kin
        return Scored(given.index, scores, *known, subgroups, subjects, unread_rows(given))


def score_as_grown(
    calibrated: Iterable[tuple[CalibratedForest, Floats]],
    batch: Batch | None,
    keeping: bool,
    workers: Workers,
) -> tuple[list[CalibratedForest], Floats, Scored | None]:
    """Return the forests that are kept, the labelled rows' scores, and those of any `batch`.

    A batch of one block is scored as the forests come, and they are dropped unless `keeping`.
    """
    is_at_once = batch and len(batch.blocks) == 1 and not keeping
    prepared = batch.prepared(batch.blocks[0], workers) if batch and is_at_once else None
    kept, classes, references, scores = [], [], [], []
    for forest, reference in calibrated:
        classes.append(forest.trees.classes)
        references.append(reference)
        if prepared:
            scores.append(forest.score(prepared.rows, workers))
        else:
            kept.append(forest)
    reference = by_class(references, classes)
    if batch and prepared:
        return kept, reference, batch.scored([prepared.with_chances(by_class(scores, classes))])
    return kept, reference, batch.score(kept, workers) if batch else None
