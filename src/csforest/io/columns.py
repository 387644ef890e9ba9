"""Sort the columns of files that belong together into features, identifiers and the rest."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from csforest.data.kinds import Categories, Images, Texts
from csforest.data.kinds.texts import is_prose
from csforest.diagnostics.columns import IDENTIFIER
from csforest.errors import InputError, listing, named, suggestion
from csforest.findings import notice
from csforest.io.grid import ROW_NUMBERS, Grid, Reading
from csforest.io.repeats import unmatched_repeats
from csforest.io.values.cells import Cells, matching
from csforest.io.values.parsing import identifier_reason, read_together
from csforest.io.values.spellings import (
    agree_on_spellings,
    read_categories,
    read_group_names,
    read_names,
)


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


def lacking(grid: Grid, absent: Sequence[str], wanted: Sequence[str]) -> InputError:
    """Return the error for a file without some of the `wanted` features."""
    hint = suggestion(absent[0], set(grid.names).difference(wanted))
    return InputError(
        f"{grid.source} lacks {named('column', absent)}.{hint} "
        "Check its header; or leave them out of training with --ignore."
    )


def _named(grids: Sequence[Grid], typed: Sequence[str], option: str) -> set[tuple[int, int]]:
    """Return the file and position of columns that the user named; each must be in some file."""
    found = set()
    for name in typed:
        places = {(i, at) for i, grid in enumerate(grids) if (at := grid.find(name)) is not None}
        found |= places or {(0, grids[0].require(name, option))}
    return found


class Sorter:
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
        self.skipped |= unmatched_repeats(grids[:2], self.skipped)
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


def read_features(sorter: Sorter) -> dict[str, list[Any]]:
    """Return each feature's values in each file."""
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
