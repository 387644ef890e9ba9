"""From users' files to features, labels and ids."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from csforest.data.annotated import Annotated
from csforest.data.kinds import DECLARED, Categories, Images, Texts
from csforest.data.kinds.texts import is_prose
from csforest.diagnostics.columns import IDENTIFIER
from csforest.errors import InputError, listing, named, suggestion
from csforest.findings import notice
from csforest.io.grid import ROW_NUMBERS, Grid, Reading
from csforest.io.joining import aligned, joined, with_block
from csforest.io.opening import read_grids
from csforest.io.output.results import unguarded
from csforest.io.review import NAME
from csforest.io.review_keys import restored
from csforest.io.values.cells import Cells, matching
from csforest.io.values.parsing import identifier_reason, read_together
from csforest.io.values.spellings import (
    agree_on_spellings,
    read_categories,
    read_group_names,
    read_label_columns,
    read_names,
)
from csforest.runtime.arrays import Indices
from csforest.runtime.progress import stage
from csforest.runtime.text import counted


@dataclass(frozen=True)
class NamedColumns:
    """The columns that the user named."""

    label: str
    ids: Sequence[str] = ()
    ignore: Sequence[str] = ()
    keep: Sequence[str] = ()  # features, even if they look like identifiers
    group: str | None = None
    label_files: Sequence[Path] = ()  # hold the label and the group, by id
    copy_all: bool = False  # keep the batch's other columns for the output
    keep_cells: bool = False  # keep the batch's cells as they are written, for a sheet
    split: str | None = None  # no feature; it is kept among the ids
    within: Sequence[str] = ()  # no features: they give the subgroups
    clusters: str | None = None  # no feature: the user's own clusters of the batch

    @property
    def described(self) -> list[str]:
        """The label, and any columns that group or split the rows."""
        return [self.label, *filter(None, [self.group, self.split]), *self.within]

    def expected(self, reading: Reading) -> list[str]:
        """Return the names to look for in the tables themselves."""
        if reading.transpose:
            return [*self.described, *self.ids]
        return [] if self.label_files else [self.label]


class FileTable(NamedTuple):
    """One file, read."""

    source: str
    X: Any  # the features under the first file's names: a frame, `Annotated` or `Partitions`
    y: NDArray[np.object_] | None  # None where a row has no label, or if the file has none
    ids: pd.DataFrame  # as they stand in the file
    columns: list[str]  # all of the first file's
    label: str
    roles: dict[str, str]  # of the columns that are not features
    rest: pd.DataFrame  # the columns that are not ids, if they were asked for
    group: str | None = None  # the column of `X` that is no feature but each row's group, if any
    rows_at: Callable[[Indices], Grid] | None = None  # fetches rows as the file has them
    value_labels: dict[str, dict[str, float]] | None = None
    split: Cells | None = None  # the column of --split-by
    within: tuple[str, ...] = ()  # the columns of `X` that are no features, but give the subgroups


def id_frame(grid: Grid, positions: Sequence[int]) -> pd.DataFrame:
    """Return columns untouched, to be carried to the output."""
    columns = {grid.names[at]: pd.arrays.ArrowExtensionArray(grid.columns[at]) for at in positions}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(grid)))


def features_frame(columns: dict[str, Any], grid: Grid) -> pd.DataFrame:
    """Gather a grid's features, and point out rows that have none, as a footer would."""
    empty = np.ones(len(grid), bool)
    for values in columns.values():
        if not (empty := empty & np.asarray(pd.isna(values))).any():
            break
    if empty.any():
        notice(
            f"{grid.place(int(empty.argmax()))}: no value in any feature "
            f"({counted(empty.sum(), 'such row')}). They are used as they are; "
            "remove them if they are not data."
        )
    return pd.DataFrame(columns, copy=False)


def with_columns(frame: pd.DataFrame, columns: dict[Any, Any]) -> pd.DataFrame:
    """Append columns. Unlike `assign`, this takes any name, and is quiet about wide frames."""
    more = [pd.Series(values, name=name) for name, values in columns.items()]
    return pd.concat([frame, *more], axis=1) if more else frame


def lacking(grid: Grid, absent: Sequence[str], wanted: Sequence[str]) -> InputError:
    """Return the error for a file without some of the `wanted` features."""
    hint = suggestion(absent[0], set(grid.names).difference(wanted))
    return InputError(
        f"{grid.source} lacks {named('column', absent)}.{hint} "
        "Check its header; or leave them out of training with --ignore."
    )


def renumbered(grid: Grid, names: list[str], label: str) -> Grid:
    """Give a headerless file the training file's names, allowing for a label that it lacks."""
    for own in (names, [name for name in names if name != label]):
        if len(grid.names) == len(own):
            return replace(grid, names=own)
    raise InputError(
        f"{grid.source} has {len(grid.names)} columns and the training file has {len(names)}. "
        "Without a header they must be the same columns, with or without the label."
    )


def _named(grids: Sequence[Grid], typed: Sequence[str], option: str) -> set[tuple[int, int]]:
    """Return the file and position of columns that the user named; each must be in some file."""
    found = set()
    for name in typed:
        places = {(i, at) for i, grid in enumerate(grids) if (at := grid.find(name)) is not None}
        found |= places or {(0, grids[0].require(name, option))}
    return found


class _Sorter:
    """Sorts the columns of some files into features, identifiers and the rest."""

    def __init__(self, grids: Sequence[Grid], roles: NamedColumns, reading: Reading) -> None:
        self.grids, self.reading = grids, reading
        self.ids = _named(grids, roles.ids, "--id")
        self.split = None
        if roles.split and (roles.split not in ROW_NUMBERS or roles.split in grids[0].names):
            self.split = Cells(grids[0], grids[0].require(roles.split, "--split-by"), reading)
            self.ids.add((0, self.split.at))
        if roles.clusters:
            grids[1].require(roles.clusters, "--clusters")
            self.ids |= _named(grids, [roles.clusters], "--clusters")
        self.ids |= {(i, grid.key) for i, grid in enumerate(grids) if grid.key is not None}
        self.skipped = self.ids | _named(grids, roles.ignore, "--ignore")
        self.skipped |= {(i, at) for i, grid in enumerate(grids) for at in range(grid.n_aside)}
        self.exact = _named(grids, reading.text, "--text")
        self.texts = _named(grids, reading.free_text, "--free-text")
        if self.texts & self.exact:
            raise InputError("--text and --free-text name one column. Choose categories or text.")
        self.kept = self.exact | self.texts | _named(grids, roles.keep, "--keep")
        self.kinds: dict[str, str] = {}  # of the features that are not left to be recognised
        self.seen: set[tuple[int, int]] = set()
        self.set_aside: list[str] = []

    def across_files(self, name: str) -> dict[int, Cells]:
        """Return a column in each file that has it, and mark it as dealt with."""
        places = {i: grid.find(name) for i, grid in enumerate(self.grids)}
        found = {i: at for i, at in places.items() if at is not None and (i, at) not in self.seen}
        self.seen |= set(found.items())
        return {i: Cells(self.grids[i], at, self.reading) for i, at in found.items()}

    def read_groups(self, typed: str) -> tuple[str, dict[int, Any]]:
        """Return the group column's name, and its values in each file that has it."""
        first, at = min(_named(self.grids, [typed], "--subject (--group-by)"))
        if not (files := self.across_files(name := self.grids[first].names[at])):
            raise InputError(
                "--subject (--group-by) and --label name one column. Give the subject or site."
            )
        self.ids |= {(i, cells.at) for i, cells in files.items()}
        spellings = agree_on_spellings(list(files.values()))
        return name, {i: read_group_names(cells, spellings) for i, cells in files.items()}

    def read_subgroups(self, typed: str) -> tuple[str, list[Any]]:
        """Return the name of a column of subgroups, and its values in every file."""
        name = self.grids[0].names[self.grids[0].require(typed, "--within")]
        if not (files := self.across_files(name)):
            raise InputError(
                f"--within: {name!r} is the label or the subject already, or is named twice. Give "
                "a column such as site or sex."
            )
        for i, grid in enumerate(self.grids):
            if i not in files:
                raise InputError(f"--within: {grid.source} lacks the column {name!r}. Add it.")
        self.ids |= {(i, cells.at) for i, cells in files.items()}
        spellings = agree_on_spellings(list(files.values()))
        return name, [read_names(cells, spellings) for cells in files.values()]

    def is_feature(self, files: dict[int, Cells]) -> bool:
        """Say whether a column describes its rows; if it plainly names them, carry it along."""
        places = {(i, cells.at) for i, cells in files.items()}
        if not places or places & self.skipped:
            return False
        columns = list(files.values())  # a third file is a shuffled sample, and shows no counter
        nested = any(pa.types.is_nested(cells.raw.type) for cells in columns)
        if nested:
            return True
        kind = self._kind(files, places)
        self.kinds |= {columns[0].name: kind} if kind else {}
        if kind == Images.kind or (places & self.kept and not places & self.texts):
            return True
        if reason := identifier_reason(columns[:2]):
            self.ids |= places  # a text that names its row is a feature, and is carried along too
            self.set_aside += [] if kind else [f"{columns[0].name!r} ({reason})"]
        return bool(kind or not reason)

    def _kind(self, files: dict[int, Cells], places: set[tuple[int, int]]) -> str | None:
        """Return a column's kind, if the user or the format has named it or it is free text."""
        if places & self.texts:
            return Texts.kind
        if (first := files.get(0)) is None or first.is_typed_number:
            return Categories.kind if places & self.exact else None
        if first.declared == Images.kind or (
            first.declared == Texts.kind and not places & self.exact
        ):
            return first.declared
        may_be = len(first.words) > 2 and matching(first.words[:200], r"(?s).*[^\d.,eE+-].*").any()
        is_text = may_be and is_prose(first.listed(~first.blank), len(first.raw))
        if places & self.exact:
            if is_text:
                notice(
                    f"--text makes each distinct value of {first.name!r} a category, but it holds "
                    "sentences. To compare them by their words, you probably want --free-text."
                )
            return Categories.kind
        return Texts.kind if is_text and len(files) == len(self.grids) else None

    def roles_in(self, i: int, features: Iterable[str], special: dict[str, str]) -> dict[str, str]:
        """Say what became of each column of one file that is no feature."""
        grid = self.grids[i]
        used, given = set(map(grid.find, features)), {grid.find(n): r for n, r in special.items()}
        return {
            name: given.get(at, "identifier" if (i, at) in self.ids else "ignored")
            for at, name in enumerate(grid.names)
            if at not in used
        }

    def read(self, files: dict[int, Cells]) -> list[Any]:
        """Return a feature's values in each file."""
        if files[0].name in self.kinds:
            return [read_categories(cells) for cells in files.values()]
        return read_together(list(files.values()))


def _with_gaps(files: dict[int, Cells], grids: Sequence[Grid]) -> dict[int, Cells] | None:
    """Give an empty column to each file that lacks one, if its format leaves such columns out."""
    first, lacking_it = files[0], [i for i in range(len(grids)) if i not in files]
    if first.blank.all() or not all(
        grids[i].may_omit(first.name, grids[0].names) for i in lacking_it
    ):
        return None
    more = {i: Cells(grids[i].gaps_for(first.name), 0, first.reading) for i in lacking_it}
    return dict(sorted((files | more).items()))


def _read_features(sorter: _Sorter) -> dict[str, list[Any]]:
    grids, features = sorter.grids, {}
    absent: dict[int, list[str]] = {}
    for name in grids[0].names:
        if not sorter.is_feature(files := sorter.across_files(name)):
            continue
        if len(files) == len(grids):
            features[name] = sorter.read(files)
        elif files[0].blank.any() and (filled := _with_gaps(files, grids)):
            features[name] = sorter.read(filled)
        elif not files[0].blank.all():
            absent.setdefault(min(set(range(len(grids))) - set(files)), []).append(name)
    for i, names in absent.items():
        raise lacking(grids[i], names, grids[0].names)
    if not features:
        raise InputError(
            f"{grids[0].source} has no feature left beside the label and the identifiers. "
            "Check its separator, or pass --keep COLUMN or --free-text COLUMN."
        )
    for grid in grids[1:]:
        rest = (name for name in grid.names if name not in ROW_NUMBERS)
        if extra := [name for name in rest if sorter.is_feature(sorter.across_files(name))]:
            notice(f"{grid.source}: ignoring {listing(extra)}, which the training file lacks.")
    if sorter.set_aside:
        notice(
            f"Set aside as identifiers, not used as features: {', '.join(sorter.set_aside)}. "
            "Pass --keep COLUMN to use one.",
            IDENTIFIER,
        )
    return features


def _prepared(
    grids: Sequence[Grid], roles: NamedColumns, reading: Reading
) -> tuple[list[Grid], NamedColumns]:
    """Join the labels, and match the features that are in blocks."""
    grids = [*grids[:2], *map(unguarded, grids[2:])]
    if len(roles.label_files) > min(len(grids), 2):
        raise InputError("Give --labels once for all rows, or once for each of the two files.")
    if roles.label_files:
        plain = replace(reading, transpose=False, no_header=False, separator=None, sheets=())
        files = read_grids(roles.label_files, plain, [roles.label])
        grids = joined(grids, files, roles.ids, roles.described)
    for at, sheet in enumerate(grids[2:], start=2):
        if NAME in sheet.names:
            label = grids[0].names[grids[0].require(roles.label, "--label")]
            grids[at] = sheet = replace(
                sheet, names=[label if n == NAME else n for n in sheet.names]
            )
        if grids[1].block and grids[1].key is not None and not sheet.block:
            grids[at] = with_block(sheet, grids[0], grids[1], roles.described, reading)
    in_blocks = {name for grid in grids if grid.block for name in grid.block.names}
    grids = aligned(grids, roles.ignore)
    if not grids[0].block:
        return grids, roles
    if roles.keep:
        raise InputError(
            f"--keep: the features of {grids[0].source} are its matrix alone. Drop it."
        )
    return grids, replace(roles, ignore=[name for name in roles.ignore if name not in in_blocks])


def annotated(grid: Grid, facts: dict[str, Any]) -> Annotated:
    """Return a grid's block, with the names of its rows and some `facts` about them."""
    assert grid.block
    index = (
        None
        if grid.key is None
        else pd.Index(grid.columns[grid.key].to_pylist(), dtype=object).astype(str)
    )
    obs = pd.DataFrame(facts, pd.RangeIndex(len(grid)) if index is None else index)
    return Annotated(grid.block.matrix, grid.block.names, obs, grid.block.aliases or {})


def tables_from(grids: Sequence[Grid], roles: NamedColumns, reading: Reading) -> list[FileTable]:
    """Interpret grids together. The first has the label column, and decides the features.

    The second is the batch, and any others are sheets of labelled rows.
    """
    grids, roles = _prepared(grids, roles, reading)
    label_at = grids[0].require(roles.label, "--label")
    names, label = grids[0].names, grids[0].names[label_at]
    grids = [renumbered(grid, names, label) if grid.numbered else grid for grid in grids]
    grids[2:] = [restored(sheet, grids[1], label) for sheet in grids[2:]]
    sorter = _Sorter(grids, roles, reading)
    labelled = sorter.across_files(label)
    columns = read_label_columns(list(labelled.values()), exact=(0, label_at) in sorter.exact)
    labels = dict(zip(labelled, columns, strict=True))
    group, groups = ("", {}) if roles.group is None else sorter.read_groups(roles.group)
    within = dict(map(sorter.read_subgroups, roles.within))
    features, tables = {} if grids[0].block else _read_features(sorter), []
    for i, grid in enumerate(grids):
        facts = {group: groups[i]} if i in groups else {}
        facts |= {name: values[i] for name, values in within.items()}
        if grid.block:
            X = annotated(grid, facts)
        else:
            X = features_frame({name: values[i] for name, values in features.items()}, grid)
            X = with_columns(X, facts)
            if sorter.kinds:
                X.attrs[DECLARED] = sorter.kinds
        ids = id_frame(grid, sorted(at for file, at in sorter.ids if file == i))
        others = [at for at in range(len(grid.names)) if (i, at) not in sorter.ids]
        rest = id_frame(grid, others * (roles.copy_all and i == 1))
        own = sorter.roles_in(
            i, features, {label: "label", group: "group"} | dict.fromkeys(within, "subgroup")
        )
        tables.append(
            FileTable(
                grid.source,
                X,
                labels.get(i),
                ids,
                names,
                label,
                own,
                rest,
                group if i in groups else None,
                grid.take if i == 1 and roles.keep_cells else None,
                grid.value_labels,
                sorter.split,
                tuple(within),
            )
        )
    return tables


@stage("Reading the files")
def read_tables(
    paths: Sequence[Path], roles: NamedColumns, reading: Reading, sheets: Sequence[Grid] = ()
) -> list[FileTable]:
    """Read files together, so that each column has one type and one spelling in all of them."""
    return tables_from(
        [*read_grids(paths, reading, roles.expected(reading)), *sheets], roles, reading
    )
