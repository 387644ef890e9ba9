"""All committees together: fit them side by side, and score rows with those that left them out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from csforest.evidence.committee import Committee, Seating
from csforest.evidence.coordinates import Coordinates
from csforest.evidence.kernels import Matrix
from csforest.evidence.space import Space
from csforest.features.table import Table
from csforest.runtime.parallel import Threads, Workers, blocks

_ROWS_PER_PIECE = 4096  # rows times committees
_WORTH_THREADS = 20_000  # entries; with fewer, threads mostly wait for the interpreter
_MOST_SCORES, _MOST_ENTRIES = 1 << 25, 1 << 23  # in memory at once


@cache
def _thread_pools() -> Any:
    return ThreadpoolController()


def _fit_one(shared: tuple[Coordinates, NDArray[np.intp], Space, int], seating: Seating) -> Any:
    rows, labels, space, n_classes = shared
    return Committee.fit(rows, labels, seating, space.is_measured, n_classes)


def _score_some(
    shared: tuple["Blend", Coordinates, NDArray[np.bool_]], piece: tuple[slice, slice]
) -> Matrix:
    (blend, coordinates, mask), (block, some) = shared, piece
    rows, mask = coordinates.window(block), mask[block, some]
    scores = np.zeros((mask.shape[1], len(mask), blend.n_classes), np.float32)
    for committee, wanted, own in zip(blend.committees[some], mask.T, scores, strict=True):
        if committee and wanted.all():
            own[:] = committee.scores(rows, blend.pooled, blend.abstains)
        elif committee and wanted.any():
            chosen = rows.take(np.flatnonzero(wanted))
            own[wanted] = committee.scores(chosen, blend.pooled, blend.abstains)
    return scores.T


@dataclass(frozen=True, eq=False)
class Blend:
    """The members of the jackknife that are not trees."""

    space: Space
    committees: Sequence[Committee | None]  # None for a bag that was all but empty
    pooled: NDArray[np.bool_]  # for each class, whether its scores are compared with another's
    abstains: bool = False  # on a pooled class that a bag lacks; models up to version 2 do not

    @property
    def n_classes(self) -> int:
        """The number of classes."""
        return len(self.pooled)

    @classmethod
    def fit(
        cls,
        space: Space,
        rows: Coordinates,
        labels: NDArray[np.intp],
        seatings: Sequence[Seating],
        pooled: NDArray[np.bool_],
        threads: Threads,
    ) -> "Blend":
        """Fit one committee on each seating of `rows`."""
        if len(rows.values) < _WORTH_THREADS:
            threads = Threads(1)
        # How BLAS rounds depends on its threads, and the result must not.
        with _thread_pools().limit(limits=1, user_api="blas"):
            shared = rows, labels, space, len(pooled)
            committees = threads.map(_fit_one, shared, seatings, "Fitting distances")
        return cls(space, committees, pooled, abstains=True)

    @property
    def rows_at_once(self) -> int:
        """How many rows to give `scores`, for bounded memory."""
        by_scores = _MOST_SCORES // (self.n_classes * len(self.committees) + 1)
        return max(min(by_scores, _MOST_ENTRIES // self.space.entries_per_row), 256)

    def scores(
        self, table: Table, codes: NDArray[np.uint8], mask: NDArray[np.bool_], workers: Workers
    ) -> Matrix:
        """Return scores of shape (n_classes, n_rows, n_committees), zero where `mask` is false."""
        n_rows, n_committees = mask.shape
        together = max(_ROWS_PER_PIECE // max(n_rows, 1), 1)
        pieces = [
            (block, some)
            for block in blocks(n_rows, _ROWS_PER_PIECE)
            for some in blocks(n_committees, together)
        ]
        shared = self, self.space.place(table, codes), mask
        scores = np.zeros((self.n_classes, n_rows, n_committees), np.float32)
        parts = workers.map(_score_some, shared, pieces, "Measuring distances")
        for block, some in pieces:
            scores[:, block, some] = parts.pop(0)
        return scores
