"""Cells as AnnData holds them: a matrix with named columns, and facts about its rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from csforest.data.names import POSITION, Aliases, distinct_names, on_repeats, renamed, repeats_in
from csforest.errors import InputError, listing, suggestion
from csforest.findings import warn
from csforest.runtime.arrays import Indices

PREFIX = "csforest_"
_RECORD = "csforest_columns"  # in `uns`: the columns of `obs` that hold results
_RESULTS = "status|labels|p_.*|group|discovery|novelty|novelty_rank|best_guess|reason"
_ALL = f"{_RESULTS}|confidence|accepted|parent|cluster_(status|label)"  # always on record


def is_anndata(X: Any) -> bool:
    """Say whether `X` is an AnnData object, without importing that library."""
    return any(kind.__name__ == "AnnData" for kind in type(X).__mro__)


def matrix_name(layer: str | None, use_rep: str | None) -> str:
    """Name the matrix that holds the features: "X", "layers/..." or "obsm/..."."""
    if layer is not None and use_rep is not None:
        raise InputError("Choose either a layer or an embedding (use_rep), not both.")
    return f"obsm/{use_rep}" if use_rep is not None else "X" if layer is None else f"layers/{layer}"


def _aliases(var: pd.DataFrame, names: Sequence[str]) -> Aliases:
    """Return the columns of `var` that could name the genes: text that seldom repeats."""
    found = {}
    for title, column in var.items():
        pairs = zip(names, column, strict=True) if column.dtype.kind in "OUT" else ()
        own = {name: alias for name, alias in pairs if isinstance(alias, str) and alias}
        is_measure = all(map(str.isdigit, own.values())) and not re.search(
            "(?i)id|entrez", str(title)
        )
        if len(set(own.values())) > len(names) / 2 and not is_measure:
            found[f"the column {str(title)!r}"] = own
    return found


def _in_memory(values: Any) -> Any:
    """Fetch a matrix that lies on disk or in Dask's chunks."""
    values = values.to_memory() if hasattr(values, "to_memory") else values
    values = values.compute() if hasattr(values, "compute") else values
    return values if sparse.issparse(values) else np.asarray(values)


@dataclass(frozen=True, eq=False)
class Annotated:
    """Rows whose features are one matrix. The columns of `obs` are never features."""

    matrix: Any  # dense or sparse
    names: list[str]
    obs: pd.DataFrame
    aliases: Aliases = field(default_factory=dict)
    notes: tuple[str, ...] = ()  # on the names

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
        numbered = [f"{key}_{at + 1}" for at in range(values.shape[1] * (place == "obsm"))]
        if numbered and not isinstance(values, pd.DataFrame):
            return cls(_in_memory(values), numbered, cells.obs)
        names = distinct_names(given := values.columns if numbered else owner.var_names)
        positions = {POSITION: dict(zip(names, numbered, strict=False))}
        aliases = positions if numbered else _aliases(owner.var, names)
        notes = tuple(filter(None, [on_repeats(given)]))
        return cls(_in_memory(values), names, cells.obs, {**aliases, **repeats_in(given)}, notes)

    def named_like(self, names: Sequence[Any], aliases: Aliases) -> "Annotated":
        """Give the features the names that they have in training."""
        own, note = renamed(self.names, self.aliases, names, aliases)
        return replace(self, names=own, aliases={}, notes=(*self.notes, note)) if note else self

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
            problem = (
                f"The cells lack {len(absent):,} of the model's {len(wanted):,} features: "
                f"{listing(absent, 3)}. A frozen model needs them all, and zeros in their place "
                "would lose its promise. Freeze again with these cells as the batch, or use "
                "predict: both keep only the features that the files share."
            )
            raise InputError(" ".join([problem, *self.notes]))
        return replace(self, matrix=self.matrix[:, places], names=wanted)


def _earlier_results(cells: Any, prefix: str) -> list[Any]:
    """Return the columns that an earlier run wrote. The released versions kept no record."""
    if _RECORD in cells.uns:
        written = map(str, cells.uns[_RECORD])
        return [name for name in written if name in cells.obs and _is_ours(name, prefix, _ALL)]
    status = cells.obs.get(f"{prefix}status")
    has_results = status is not None and status.isin(["single", "multiple", "novel"]).all()
    if prefix != PREFIX and not has_results:
        return []
    return [name for name in cells.obs if _is_ours(str(name), prefix, _RESULTS)]


def _is_ours(name: str, prefix: str, names: str) -> bool:
    return bool(re.fullmatch(f"{re.escape(prefix)}({names})", name))


def check_batch(cells: Any, n_rows: int) -> None:
    """Refuse anything but an AnnData object with so many cells."""
    if not is_anndata(cells) or cells.n_obs != n_rows:
        raise InputError(f"Give the AnnData object of the batch, with its {n_rows:,} cells.")


def annotate(cells: Any, results: pd.DataFrame, prefix: str = PREFIX) -> None:
    """Put results into `obs`, by position. Those of an earlier run with this prefix are dropped."""
    check_batch(cells, len(results))
    if cells.is_view and cells.isbacked:
        raise InputError("A view of a file on disk cannot take results. Use .to_memory() first.")
    # HDF5 would take a slash for a folder.
    names, columns = distinct_names([prefix + name.replace("/", "_") for name in results]), {}
    for name, (_, column) in zip(names, results.items(), strict=True):
        is_text = column.dtype == object or pd.api.types.is_string_dtype(column)
        columns[name] = (
            pd.Categorical(column.astype(str).astype(object)) if is_text else column.array
        )
    obs = cells.obs.drop(columns=_earlier_results(cells, prefix))
    others = [str(name) for name in cells.uns.get(_RECORD, ()) if name in obs]
    for name in (name for name in names if name in obs):
        kept = distinct_names([*obs.columns, *names, f"input_{name}"])[-1]
        obs = obs.rename(columns={name: kept})
        warn(f"The cells have a column {name!r} of their own. It is kept as {kept!r}.", "note")
    cells.obs = pd.concat([obs, pd.DataFrame(columns, obs.index)], axis=1)
    cells.uns[_RECORD] = list(dict.fromkeys([*others, *names]))
