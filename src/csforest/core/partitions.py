"""A batch in Dask partitions, which need not fit in memory together.

Dask computes a partition anew each time that it is needed, and may then order its rows otherwise.
It is needed to count its rows, to sample them and to score them. The first two are one step for
the partitions that are small enough to keep.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from csforest.core.model import Model
from csforest.core.scoring import Scored
from csforest.data.labels import is_column_name, read_groups
from csforest.data.schema import Schema
from csforest.data.table import Table
from csforest.errors import InputError, extra_module
from csforest.runtime.arrays import Indices
from csforest.runtime.parallel import Parcel, Threads, chosen_scheduler, compute, delayed, shipped
from csforest.runtime.parquet import parquet_parts

UNSTEADY = (
    "The Dask frame gives other rows, or another order, each time that it is computed. Persist "
    "it, or write it to Parquet first."
)
_GROUPS = "csforest: groups"  # the column for groups that were given beside the frame
_ONE_AT_A_TIME = None, "sync", "synchronous", "single-threaded"
_MOST_KEPT = 1 << 29  # bytes, shared out among the partitions


def _counted(frame: pd.DataFrame, most: int) -> tuple[int, pd.DataFrame | None]:
    return len(frame), frame if most and frame.memory_usage(deep=True).sum() <= most else None


def _pick(frame: pd.DataFrame, rows: Parcel, length: int) -> pd.DataFrame:
    if len(frame) != length:
        raise InputError(UNSTEADY)
    return frame.iloc[rows.content]


def _computed(values: Sequence[Any]) -> list[Any]:
    """Compute those that are tasks. The others are not sent anywhere."""
    done = iter(compute([value for value in values if _is_dask(value)]))
    return [next(done) if _is_dask(value) else value for value in values]


def _score_part(frame: pd.DataFrame, common: Parcel) -> Any:
    model, groups, alpha, n_jobs = common.content
    scored = model.score(model.schema.read(frame, "CSForest", groups), Threads(n_jobs))
    return scored if alpha is None else model.prediction(scored, alpha).to_frame()


@dataclass(frozen=True)
class Partitions:
    """Delayed pandas frames, in order, with the number of rows in each."""

    parts: Sequence[Any]
    lengths: Sequence[int]
    schema: Schema | None = None
    groups: Any = None  # the name of a column
    kept: Sequence[pd.DataFrame | None] = ()  # those that are in memory too

    def __len__(self) -> int:
        return sum(self.lengths)

    def spans(self) -> list[slice]:
        """Return the rows of each partition."""
        ends = np.cumsum(self.lengths).tolist()
        return [slice(end - length, end) for length, end in zip(self.lengths, ends, strict=True)]

    def take(self, rows: Indices) -> Table:
        """Fetch rows by ascending position."""
        assert self.schema is not None
        pieces: list[Any] = []
        for part, kept, span in zip_longest(self.parts, self.kept, self.spans()):
            if len(own := rows[slice(*rows.searchsorted([span.start, span.stop]))] - span.start):
                task = delayed(_pick)(part, shipped(own), span.stop - span.start)
                pieces.append(task if kept is None else kept.iloc[own])
        return self.schema.read(pd.concat(_computed(pieces)), "CSForest", self.groups)

    def check_order(self, index: pd.Index) -> None:
        """Refuse to go on if the rows no longer come in the order of a result's `index`."""
        indexes = compute([part.index for part in self._filled()])
        if not indexes[0].append(indexes[1:]).equals(index):
            raise InputError(UNSTEADY)

    def _filled(self) -> list[Any]:
        return [part for part, length in zip(self.parts, self.lengths, strict=True) if length]

    def tasks(self, model: Model, n_jobs: int | None, alpha: float | None = None) -> list[Any]:
        """Return the delayed scores of each partition that has rows, or its results at `alpha`."""
        common = shipped(
            (model, self.groups, alpha, n_jobs if chosen_scheduler() in _ONE_AT_A_TIME else 1)
        )
        return [delayed(_score_part)(part, common) for part in self._filled()]

    def score(self, model: Model, n_jobs: int | None) -> Scored:
        """Score each partition where it lies, and gather the results."""
        parts = compute(self.tasks(model, n_jobs))
        if [len(part.rows) for part in parts] != [length for length in self.lengths if length]:
            raise InputError(UNSTEADY)
        return Scored.stacked(parts)


def _is_dask(value: Any) -> bool:
    return type(value).__module__.startswith("dask")


def _order_of(frame: pd.DataFrame) -> int:
    hashes = pd.util.hash_pandas_object(frame).to_numpy()
    return int(hashes @ np.arange(1, len(frame) + 1, dtype=np.uint64))


def _add_groups(frame: pd.DataFrame, groups: Parcel, order: int) -> pd.DataFrame:
    if _order_of(frame) != order:
        raise InputError(f"{UNSTEADY} Or give the subjects (groups=) as the name of a column.")
    return frame.assign(**{_GROUPS: groups.content})


def _with_groups(batch: Partitions, groups: Any) -> Partitions:
    """Hand out groups that were given by position, which only a steady order makes safe."""
    column = read_groups(groups, len(batch))
    names = pd.Categorical.from_codes(column.codes, column.levels)
    own = list(zip_longest(batch.parts, batch.kept, (names[span] for span in batch.spans())))
    orders = _computed([delayed(_order_of)(p) if k is None else _order_of(k) for p, k, _ in own])
    parts = [
        delayed(_add_groups)(part, shipped(values), order)
        for (part, _, values), order in zip(own, orders, strict=True)
    ]
    kept = [None if frame is None else frame.assign(**{_GROUPS: v}) for _, frame, v in own]
    return replace(batch, parts=parts, kept=kept, groups=_GROUPS)


def _read_parquet(path: str) -> Any:
    """Open local files as the command does. Patterns and addresses are left to Dask."""
    try:
        if not Path(path).is_dir():
            frame = extra_module("dask.dataframe", "dask").read_parquet(path)
        else:
            files, partitioning = parquet_parts(Path(path))
            options = {"dataset": {"partitioning": partitioning}, "parquet_file_extension": None}
            frame = extra_module("dask.dataframe", "dask").read_parquet(files, **options)
        if len(frame.columns):
            return frame
        raise FileNotFoundError("no columns")
    except InputError:
        raise
    except (OSError, ValueError, pa.ArrowException) as error:
        raise InputError(
            f"Cannot read {path} as Parquet ({error}). A path must be that of Parquet files: read "
            "anything else into a frame first, as with pandas.read_csv."
        ) from error


def as_partitions(X: Any, schema: Schema, groups: Any = None) -> Partitions | None:
    """Wrap a Dask frame or the path of Parquet files; return None for anything else."""
    room = _MOST_KEPT
    if isinstance(X, str | os.PathLike):
        X, room = _read_parquet(os.fspath(X)), 0  # files are cheap to read again
    if _is_dask(X) and hasattr(X, "columns"):
        if _is_dask(groups):
            X, groups = X.assign(**{_GROUPS: groups}), _GROUPS
        parts = X.to_delayed()
        found = compute([delayed(_counted)(part, room // len(parts)) for part in parts])
        X = Partitions(parts, [length for length, _ in found], kept=[kept for _, kept in found])
    if not isinstance(X, Partitions):
        return None
    if not len(X):
        raise InputError("The data has no rows. Give at least one.")
    if groups is None or is_column_name(groups):
        return replace(X, schema=schema, groups=groups)
    return replace(_with_groups(X, groups), schema=schema)
