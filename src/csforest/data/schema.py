"""The columns that a batch must have, and how a batch is read by them."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd
from scipy import sparse

from csforest.data.annotated import Annotated, is_anndata
from csforest.data.arrays import is_array, spread_frame, spread_row, widths_in
from csforest.data.forms import Form
from csforest.data.kinds import KINDS, Categories, Column, Images, Numbers, Texts
from csforest.data.labels import is_column_name
from csforest.data.names import Aliases
from csforest.data.records import as_records, columns_of
from csforest.data.subgroups import read_subgroups
from csforest.data.table import (
    Table,
    as_pandas,
    from_frame,
    read_table,
    split_off_groups,
    with_groups,
)
from csforest.data.vectors import Vectorizer
from csforest.errors import InputError, named, suggestion

_ABSENT = object()


@dataclass(frozen=True)
class Schema:
    """What the training rows say about the columns that a batch must have."""

    names: list[Hashable]
    named: bool
    kinds: Sequence[str | None]  # None for a column with no value, whose kind a batch may decide
    levels: dict[int, list[str]]  # by position, for the categorical columns
    group_column: Hashable | None = None  # gives a batch its groups, if it has that column
    matrix: str = "X"  # which one, of an AnnData object
    vectorizer: Vectorizer | None = None  # once it is fitted, rows are read with their vectors
    aliases: Aliases | None = None  # other names of the genes
    form: Form | None = None  # what held the training rows; a model file does not say
    within: tuple[Hashable, ...] = ()  # the columns that give each row its subgroup

    @classmethod
    def of(cls, table: Table, group_column: Hashable | None = None, matrix: str = "X") -> "Schema":
        """Describe the training rows."""
        kinds = [None if column.missing.all() else column.kind for column in table]
        listed = enumerate(table if table.matrix is None else ())
        levels = {at: column.levels for at, column in listed if isinstance(column, Categories)}
        return cls(table.names, table.named, kinds, levels, group_column, matrix)

    def for_table(self, table: Table) -> "Schema":
        """Describe other training rows from the same source."""
        schema = Schema.of(table, self.group_column, self.matrix)
        return replace(schema, aliases=self.aliases, form=self.form, within=self.within)

    def _is_one_row(self, X: pd.Series) -> bool:
        if self.kinds[0] in (Texts.kind, Images.kind) and len(self.names) == 1:
            return isinstance(self.names[0], str) and self.names[0] in X.index
        return len(self.names) > 1 or self.names[0] in X.index

    @cached_property
    def arrays(self) -> Mapping[str, int]:
        """The columns of arrays that were spread into features, each with its width."""
        return widths_in(self.names)

    def as_rows(self, X: Any) -> Any:
        """Turn records, a single row or AnnData into what `read` works on."""
        X = Annotated.of(X, self.matrix) if is_anndata(X) else X
        if isinstance(X, Annotated):
            return X.named_like(self.names, self.aliases or {}) if self.named else X
        if isinstance(X, pd.Series) and self._is_one_row(X):
            X = [X.to_dict()] if self.named else [X.tolist()]
        if isinstance(X, Mapping) and not sparse.issparse(X):  # a DOK matrix is a dict
            if any(is_array(X.get(name)) for name in self.arrays):
                X = spread_row(X, self.arrays)
            lengths = {len(v) if pd.api.types.is_list_like(v) else None for v in X.values()}
            if len(lengths) > 1:
                raise InputError(
                    "The columns differ in length. Give one value, or as many, for each."
                )
            X = [X] if None in lengths else pd.DataFrame(X)
        if isinstance(X, list | tuple) and X and all(isinstance(row, Mapping) for row in X):
            X = pd.DataFrame(list(X), dtype=object)
        X = as_pandas(X)
        return spread_frame(X, self.arrays) if self.arrays and isinstance(X, pd.DataFrame) else X

    def read(self, X: Any, owner: str, groups: Any = None) -> Table:
        """Read a batch: frames and cells are matched by name, anything else by position."""
        if table := self._of_records(X, groups):
            return self._conformed(table)
        X = self.as_rows(X)
        subgroups = read_subgroups(X, self.within)
        if groups is None and isinstance(X, pd.DataFrame | Annotated) and self.group_column in X:
            groups = X[self.group_column]
        if self.named and isinstance(X, Annotated):
            X = X.select(self.names)
        rest, groups, name = split_off_groups(X, groups)
        if self.named and isinstance(X, pd.DataFrame):
            if name in self.names:
                raise InputError(
                    f"Column {name!r} was a feature in training, so it cannot be the batch's "
                    f"groups. Fit with groups={name!r}."
                )
            table = with_groups(from_frame(X, True, self._places(X), self.kinds), groups)
        else:
            table = read_table(rest, groups)
        if len(table.names) != len(self.names):
            raise InputError(
                f"X has {len(table.names)} features, but {owner} is expecting {len(self.names)} "
                "features as input. Give the batch the columns of the training rows."
            )
        table = replace(table, names=self.names, named=self.named, subgroups=subgroups)
        if table.matrix is not None and set(self.kinds) <= {Numbers.kind, None}:
            return table
        return self._conformed(table)

    def _of_records(self, X: Any, groups: Any) -> Table | None:
        """Read dicts that have all columns. None leaves anything else to be read as a frame."""
        is_plain = self.named and not self.within and not is_column_name(groups)
        if not (records := as_records(X) if is_plain else None):
            return None
        if not (columns := columns_of(records, self.names, self.kinds)):
            return None
        if groups is None and any(self.group_column in row for row in records):
            groups = [row.get(self.group_column) for row in records]
        return with_groups(Table(self.names, columns, pd.RangeIndex(len(records)), True), groups)

    def _conformed(self, table: Table) -> Table:
        columns = [
            column if column.kind == kind != Texts.kind else self._conform(at, column)
            for at, (column, kind) in enumerate(zip(table, self.kinds, strict=True))
        ]
        table = replace(table, columns=columns)
        return self.vectorizer(table) if self.vectorizer else table

    @cached_property
    def _last_match(self) -> list[tuple[list[Hashable], list[int] | None]]:
        """The columns of the last frame, and where ours are. The next mostly has the same."""
        return [(self.names, None)]

    def _places(self, frame: pd.DataFrame) -> list[int] | None:
        found = frame.columns.tolist()
        before, places = self._last_match[0]
        if found != before:
            places = self._matched(found)
            self._last_match[0] = found, places
        return places

    def _matched(self, found: list[Hashable]) -> list[int] | None:
        if found == self.names:
            return None
        # A name such as 7 may arrive as "7", and a batch may have both.
        by_name, by_text = ({key(name): name for name in found} for key in (lambda name: name, str))
        own = [by_name.get(name, by_text.get(str(name), _ABSENT)) for name in self.names]
        if absent := [
            name for name, match in zip(self.names, own, strict=True) if match is _ABSENT
        ]:
            raise InputError(
                f"The batch lacks {named('training column', absent)}."
                f"{suggestion(absent[0], set(found).difference(own))} "
                "Add them to the batch, or drop them from the training rows."
            )
        wanted = {name: at for at, name in enumerate(own)}
        places = (at for at, name in enumerate(found) if name in wanted)
        return sorted(places, key=lambda at: wanted[found[at]])

    def _conform(self, at: int, column: Column) -> Column:
        if (kind := self.kinds[at]) is None:
            return column
        return KINDS[kind].conform(column, self.names[at], self.levels.get(at, ()))
