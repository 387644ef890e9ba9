"""A batch in Dask partitions, which need not fit in memory together.

Dask computes a partition anew each time that it is needed, and may then order its rows otherwise.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.errors import InputError
from csforest.features.table import Schema, Table
from csforest.methods.ensemble.scorer import Scored, Scorer
from csforest.runtime.cluster import Parcel, active_client, compute, delayed, shipped
from csforest.runtime.parallel import Threads

UNSTEADY = (
    "The Dask frame gives other rows, or another order, each time that it is computed. Persist "
    "it, or write it to Parquet first."
)


def _pick(frame: pd.DataFrame, rows: Parcel, length: int) -> pd.DataFrame:
    if len(frame) != length:
        raise InputError(UNSTEADY)
    return frame.iloc[rows.content]


def _score_part(frame: pd.DataFrame, common: Parcel) -> Any:
    scorer, groups, finish, n_jobs = common.content
    scored = scorer.score(scorer.schema.read(frame, "CSForest", groups), Threads(n_jobs))
    return finish(scored) if finish else scored


@dataclass(frozen=True)
class Partitions:
    """Delayed pandas frames, in order, with the number of rows in each."""

    parts: Sequence[Any]
    lengths: Sequence[int]
    schema: Schema | None = None
    groups: Any = None  # the name of a column

    def __len__(self) -> int:
        return sum(self.lengths)

    def spans(self) -> list[slice]:
        """Return the rows of each partition."""
        ends = np.cumsum(self.lengths).tolist()
        return [slice(end - length, end) for length, end in zip(self.lengths, ends, strict=True)]

    def take(self, rows: NDArray[np.intp]) -> Table:
        """Fetch rows by ascending position."""
        assert self.schema is not None
        tasks = [
            delayed(_pick)(part, shipped(own - span.start), span.stop - span.start)
            for part, span in zip(self.parts, self.spans(), strict=True)
            if len(own := rows[slice(*rows.searchsorted([span.start, span.stop]))])
        ]
        return self.schema.read(pd.concat(compute(tasks)), "CSForest", self.groups)

    def check_order(self, index: pd.Index) -> None:
        """Refuse to go on if the rows no longer come in the order of a result's `index`."""
        indexes = compute([part.index for part in self._filled()])
        if not indexes[0].append(indexes[1:]).equals(index):
            raise InputError(UNSTEADY)

    def _filled(self) -> list[Any]:
        return [part for part, length in zip(self.parts, self.lengths, strict=True) if length]

    def tasks(
        self, scorer: Scorer, n_jobs: int | None, finish: Callable[[Scored], Any] | None = None
    ) -> list[Any]:
        """Return the delayed scores of each partition that has rows, or `finish` of them."""
        common = shipped((scorer, self.groups, finish, 1 if active_client() else n_jobs))
        return [delayed(_score_part)(part, common) for part in self._filled()]

    def score(self, scorer: Scorer, n_jobs: int | None) -> Scored:
        """Score each partition where it lies, and gather the results."""
        return Scored.stacked(compute(self.tasks(scorer, n_jobs)))
