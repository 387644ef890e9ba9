"""Take a Dask frame, or Parquet files, as a batch in partitions."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from csforest.errors import InputError, extra_module
from csforest.features.subjects import is_column_name, read_groups
from csforest.features.table import Schema
from csforest.methods.ensemble.partitions import UNSTEADY, Partitions
from csforest.runtime.cluster import Parcel, compute, delayed, shipped
from csforest.runtime.parquet import parquet_parts

_GROUPS = "csforest: groups"  # the column for groups that were given beside the frame


def _is_dask(value: Any) -> bool:
    return type(value).__module__.startswith("dask")


def _order_of(frame: pd.DataFrame) -> int:
    hashes = pd.util.hash_pandas_object(frame).to_numpy()
    return int(hashes @ np.arange(1, len(frame) + 1, dtype=np.uint64))


def _add_groups(frame: pd.DataFrame, groups: Parcel, order: int) -> pd.DataFrame:
    if _order_of(frame) != order:
        raise InputError(f"{UNSTEADY} Or give the groups as the name of a column.")
    return frame.assign(**{_GROUPS: groups.content})


def _with_groups(batch: Partitions, groups: Any) -> list[Any]:
    """Hand out groups that were given by position, which only a steady order makes safe."""
    names = pd.Categorical.from_codes(*read_groups(groups, len(batch)))
    orders = compute([delayed(_order_of)(part) for part in batch.parts])
    return [
        delayed(_add_groups)(part, shipped(names[span]), order)
        for part, span, order in zip(batch.parts, batch.spans(), orders, strict=True)
    ]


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
    if isinstance(X, str | os.PathLike):
        X = _read_parquet(os.fspath(X))
    if _is_dask(X) and hasattr(X, "columns"):
        if _is_dask(groups):
            X, groups = X.assign(**{_GROUPS: groups}), _GROUPS
        parts = X.to_delayed()
        X = Partitions(parts, compute([delayed(len)(part) for part in parts]))
    if not isinstance(X, Partitions):
        return None
    if not len(X):
        raise InputError("The data has no rows. Give at least one.")
    if groups is None or is_column_name(groups):
        return replace(X, schema=schema, groups=groups)
    return replace(X, parts=_with_groups(X, groups), schema=schema, groups=_GROUPS)
