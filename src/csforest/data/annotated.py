"""Cells as AnnData holds them: a matrix with named columns, and facts about its rows."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from csforest.errors import InputError, listing, suggestion
from csforest.runtime.arrays import Indices

PREFIX = "csforest_"
_RESULTS = "p_.*|group|discovery|novelty|novelty_rank|best_guess|reason"


def is_anndata(X: Any) -> bool:
    """Say whether `X` is an AnnData object, without importing that library."""
    return any(kind.__name__ == "AnnData" for kind in type(X).__mro__)


def matrix_name(layer: str | None, use_rep: str | None) -> str:
    """Name the matrix that holds the features: "X", "layers/..." or "obsm/..."."""
    if layer is not None and use_rep is not None:
        raise InputError("Choose either a layer or an embedding (use_rep), not both.")
    return f"obsm/{use_rep}" if use_rep is not None else "X" if layer is None else f"layers/{layer}"


def distinct_names(names: Sequence[Any], joint: str = "-") -> list[str]:
    """Add numbers to names that repeat, as AnnData does: a, a-1, a-2."""
    counts: Counter[str] = Counter()
    taken, seen, result = set(map(str, names)), set(), []
    for name in map(str, names):
        own = name
        while name in seen and own in taken:
            counts[name] += 1
            own = f"{name}{joint}{counts[name]}"
        seen.add(name)
        taken.add(own)
        result.append(own)
    return result


def in_common(
    own: Sequence[Any], other: Sequence[Any], first: str, second: str
) -> tuple[list[Any], str]:
    """Return the names that two matrices share, and a sentence on how many they are."""
    present = set(map(str, other))
    if not (shared := [name for name in own if str(name) in present]):
        raise InputError(
            f"No feature of {first} ({listing(own[:3])}) is in {second} ({listing(other[:3])}). "
            "Name the genes in one way: by symbol or by Ensembl id, in the same case."
        )
    return shared, (
        f"Features are matched by name: {len(shared):,} are used, of {len(own):,} in {first} and "
        f"{len(other):,} in {second}."
    )


@dataclass(frozen=True, eq=False)
class Annotated:
    """Rows whose features are one matrix. The columns of `obs` are never features."""

    matrix: Any  # dense or sparse
    names: list[str]
    obs: pd.DataFrame

    @classmethod
    def of(cls, cells: Any, matrix: str = "X") -> "Annotated":
        """Take one matrix of an AnnData object. The layer "raw" may also be its `.raw`."""
        place, _, key = matrix.partition("/")
        owner, choices = cells, {"": cells.X} if place == "X" else getattr(cells, place)
        if matrix == "layers/raw" and key not in choices and cells.raw is not None:
            owner, choices = cells.raw, {key: cells.raw.X}
        if (values := choices.get(key)) is None:
            others = [*cells.layers, *["raw"] * (cells.raw is not None)]
            raise InputError(
                f"The cells have no {matrix}.{suggestion(key, choices)} Their layers are "
                f"[{listing(others)}], and their embeddings [{listing(cells.obsm)}]. Choose one."
            )
        values = values.to_memory() if hasattr(values, "to_memory") else values
        values = values if sparse.issparse(values) else np.asarray(values)
        numbered = [f"{key}_{at + 1}" for at in range(values.shape[1] * (place == "obsm"))]
        return cls(values, numbered or distinct_names(owner.var_names), cells.obs)

    def __len__(self) -> int:
        return len(self.obs)

    def __contains__(self, name: object) -> bool:
        return name in self.obs

    def __getitem__(self, name: Any) -> pd.Series:
        if name not in self.obs:
            hint = suggestion(name, self.obs.columns) or f" They have {listing(self.obs.columns)}."
            raise InputError(f"The cells have no column {name!r} in obs.{hint}")
        return self.obs[name]

    def take(self, rows: Indices) -> "Annotated":
        """Select rows by position."""
        if np.array_equal(rows, np.arange(len(self))):
            return self
        return replace(self, matrix=self.matrix[rows], obs=self.obs.iloc[rows])

    def select(self, names: Sequence[Any]) -> "Annotated":
        """Select features by name."""
        if (wanted := list(map(str, names))) == self.names:
            return self
        if ((places := pd.Index(self.names).get_indexer(wanted)) < 0).any():
            absent = [name for name, at in zip(wanted, places, strict=True) if at < 0]
            raise InputError(
                f"The cells lack {len(absent):,} of the model's {len(wanted):,} features: "
                f"{listing(absent, 3)}. Fit or freeze it on the features that both have."
            )
        return replace(self, matrix=self.matrix[:, places], names=wanted)


def annotate(cells: Any, results: pd.DataFrame, prefix: str = PREFIX) -> None:
    """Put results into `obs`, by position. Those of an earlier run with this prefix are dropped."""
    if not is_anndata(cells) or cells.n_obs != len(results):
        raise InputError(f"Give the AnnData object of the batch, with its {len(results):,} cells.")
    if cells.is_view and cells.isbacked:
        raise InputError("A view of a file on disk cannot take results. Use .to_memory() first.")
    columns = {}
    for name, column in results.items():
        is_text = column.dtype == object or pd.api.types.is_string_dtype(column)
        # HDF5 would take a slash for a folder.
        columns[prefix + name.replace("/", "_")] = (
            pd.Categorical(column.astype(str).astype(object)) if is_text else column.array
        )
    ours = f"{re.escape(prefix)}({_RESULTS})"
    stale = [name for name in cells.obs if name in columns or re.fullmatch(ours, str(name))]
    cells.obs = pd.concat(
        [cells.obs.drop(columns=stale), pd.DataFrame(columns, cells.obs.index)], axis=1
    )
