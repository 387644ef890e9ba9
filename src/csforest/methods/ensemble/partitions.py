"""A batch in Dask partitions, which need not fit in memory together.

Dask computes a partition anew each time that it is needed, and may then order its rows otherwise.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from csforest.errors import InputError, extra_module
from csforest.features.subjects import is_column_name, read_groups
from csforest.features.table import Schema, Table
from csforest.methods.ensemble.scorer import Scored, Scorer
from csforest.runtime.cluster import Parcel, active_client, compute, shipped
from csforest.runtime.parallel import Threads

_GROUPS = "csforest: groups"  # the column for groups that were given beside the frame
_UNSTEADY = (
    "The Dask frame gives other rows, or another order, each time that it is computed. Persist "
    "it, or write it to Parquet first."
)


def _delayed(function: Callable[..., Any]) -> Any:
    return extra_module("dask", "dask").delayed(function)


def _is_dask(value: Any) -> bool:
    return type(value).__module__.startswith("dask")


def _pick(frame: pd.DataFrame, rows: Parcel, length: int) -> pd.DataFrame:
    if len(frame) != length:
        raise InputError(_UNSTEADY)
    return frame.iloc[rows.content]


def _order_of(frame: pd.DataFrame) -> int:
    hashes = pd.util.hash_pandas_object(frame).to_numpy()
    return int(hashes @ np.arange(1, len(frame) + 1, dtype=np.uint64))


def _add_groups(frame: pd.DataFrame, groups: Parcel, order: int) -> pd.DataFrame:
    if _order_of(frame) != order:
        raise InputError(f"{_UNSTEADY} Or give the groups as the name of a column.")
    return frame.assign(**{_GROUPS: groups.content})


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

    @classmethod
    def of(cls, X: Any, schema: Schema, groups: Any = None) -> "Partitions | None":
        """Wrap a Dask frame or the path of Parquet files; return None for anything else."""
        if isinstance(X, str | os.PathLike):
            X = extra_module("dask.dataframe", "dask").read_parquet(os.fspath(X))
        if _is_dask(X) and hasattr(X, "columns"):
            if _is_dask(groups):
                X, groups = X.assign(**{_GROUPS: groups}), _GROUPS
            parts = X.to_delayed()
            X = cls(parts, compute([_delayed(len)(part) for part in parts]))
        if not isinstance(X, cls):
            return None
        if not len(X):
            raise InputError("The data has no rows. Give at least one.")
        if groups is None or is_column_name(groups):
            return replace(X, schema=schema, groups=groups)
        return replace(X, parts=X._with_groups(groups), schema=schema, groups=_GROUPS)

    def __len__(self) -> int:
        return sum(self.lengths)

    def _spans(self) -> list[slice]:
        ends = np.cumsum(self.lengths).tolist()
        return [slice(end - length, end) for length, end in zip(self.lengths, ends, strict=True)]

    def _with_groups(self, groups: Any) -> list[Any]:
        """Hand out groups that were given by position, which only a steady order makes safe."""
        names = pd.Categorical.from_codes(*read_groups(groups, len(self)))
        orders = compute([_delayed(_order_of)(part) for part in self.parts])
        return [
            _delayed(_add_groups)(part, shipped(names[span]), order)
            for part, span, order in zip(self.parts, self._spans(), orders, strict=True)
        ]

    def take(self, rows: NDArray[np.intp]) -> Table:
        """Fetch rows by ascending position."""
        assert self.schema is not None
        tasks = [
            _delayed(_pick)(part, shipped(own - span.start), span.stop - span.start)
            for part, span in zip(self.parts, self._spans(), strict=True)
            if len(own := rows[slice(*rows.searchsorted([span.start, span.stop]))])
        ]
        return self.schema.read(pd.concat(compute(tasks)), "CSForest", self.groups)

    def check_order(self, index: pd.Index) -> None:
        """Refuse to go on if the rows no longer come in the order of a result's `index`."""
        indexes = compute([part.index for part in self._filled()])
        if not indexes[0].append(indexes[1:]).equals(index):
            raise InputError(_UNSTEADY)

    def _filled(self) -> list[Any]:
        return [part for part, length in zip(self.parts, self.lengths, strict=True) if length]

    def tasks(
        self, scorer: Scorer, n_jobs: int | None, finish: Callable[[Scored], Any] | None = None
    ) -> list[Any]:
        """Return the delayed scores of each partition that has rows, or `finish` of them."""
        common = shipped((scorer, self.groups, finish, 1 if active_client() else n_jobs))
        return [_delayed(_score_part)(part, common) for part in self._filled()]

    def score(self, scorer: Scorer, n_jobs: int | None) -> Scored:
        """Score each partition where it lies, and gather the results."""
        return Scored.stacked(compute(self.tasks(scorer, n_jobs)))
