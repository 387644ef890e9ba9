"""A batch in Dask partitions, which need not fit in memory together."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.errors import InputError, extra_module
from csforest.features.encoding import Encoder
from csforest.features.table import Schema, Table
from csforest.methods.ensemble.panel import Drawn, Panel, Rows, Scores, score_rows
from csforest.runtime.cluster import Parcel, active_client, compute, shipped
from csforest.runtime.parallel import Threads


class Scorer(NamedTuple):
    """Grown forests, and what turns a table into their input."""

    schema: Schema
    encoder: Encoder
    panels: Sequence[Panel]


def _pick(frame: pd.DataFrame, rows: Parcel) -> pd.DataFrame:
    return frame.iloc[rows.content]


def _score_part(frame: pd.DataFrame, common: Parcel, drawn: Parcel) -> Any:
    scorer, finish, n_jobs = common.content
    table = scorer.schema.read(frame, "CSForest")
    rows = Rows(scorer.encoder.encode(table), drawn.content)
    n_classes = sum(len(panel.grove.classes) for panel in scorer.panels)
    return finish(table.index, score_rows(scorer.panels, n_classes, rows, Threads(n_jobs)))


def _pair(index: pd.Index, scores: Scores) -> tuple[pd.Index, Scores]:
    return index, scores


@dataclass(frozen=True)
class Partitions:
    """Delayed pandas frames, in order, with the number of rows in each."""

    parts: Sequence[Any]
    lengths: Sequence[int]
    schema: Schema | None = None

    @classmethod
    def of(cls, X: Any, schema: Schema) -> "Partitions | None":
        """Wrap a Dask frame or the path of Parquet files; return None for anything else."""
        if isinstance(X, str | os.PathLike):
            X = extra_module("dask.dataframe", "dask").read_parquet(os.fspath(X))
        if type(X).__module__.startswith("dask") and hasattr(X, "columns"):
            parts, delayed = X.to_delayed(), extra_module("dask", "dask").delayed
            X = cls(parts, compute([delayed(len)(part) for part in parts]))
        if not isinstance(X, cls):
            return None
        if not len(X):
            raise InputError("The data has no rows. Give at least one.")
        return replace(X, schema=schema)

    def __len__(self) -> int:
        return sum(self.lengths)

    def _spans(self) -> list[tuple[Any, slice]]:
        ends = np.cumsum(self.lengths).tolist()
        spans = zip(self.parts, self.lengths, ends, strict=True)
        return [(part, slice(end - length, end)) for part, length, end in spans if length]

    def take(self, rows: NDArray[np.intp]) -> Table:
        """Fetch rows by ascending position."""
        assert self.schema is not None
        pick, tasks = extra_module("dask", "dask").delayed(_pick), []
        for part, span in self._spans():
            if len(own := rows[slice(*rows.searchsorted([span.start, span.stop]))]):
                tasks.append(pick(part, shipped(own - span.start)))
        return self.schema.read(pd.concat(compute(tasks)), "CSForest")

    def tasks(
        self,
        scorer: Scorer,
        drawn: Drawn,
        n_jobs: int | None,
        finish: Callable[[pd.Index, Scores], Any],
    ) -> list[Any]:
        """Return one delayed `finish(index, scores)` for each partition that has rows."""
        task = extra_module("dask", "dask").delayed(_score_part)
        common = shipped((scorer, finish, 1 if active_client() else n_jobs))
        return [task(part, common, shipped(drawn.within(span))) for part, span in self._spans()]

    def score(self, scorer: Scorer, drawn: Drawn, n_jobs: int | None) -> tuple[pd.Index, Scores]:
        """Score each partition where it lies, and gather the results."""
        indexes, scores = zip(*compute(self.tasks(scorer, drawn, n_jobs, _pair)), strict=True)
        return indexes[0].append(list(indexes[1:])), Scores.stacked(scores)
