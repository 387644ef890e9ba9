"""The report's table of the rows to review, and the file of them that it offers."""

import base64
import io
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from csforest.data.kinds import Column
from csforest.data.table import RowSource, Table
from csforest.diagnostics.result import class_names
from csforest.discovery.groups import NovelGroups
from csforest.errors import listing
from csforest.io.output.results import unused_name
from csforest.io.output.writing import write_text
from csforest.prediction import Prediction
from csforest.report.items import Shown, items_of
from csforest.runtime.arrays import Array, Indices, distinct_rows

_MOST_ROWS, _PLACES_FOR_MULTIPLE, _MOST_FEATURES = 1_000, 250, 3
_MOST_DOWNLOADED, _MOST_CELLS = 20_000, 400_000
_MOST_UNLISTED, _LONGEST_ID = 20_000, 100  # rows; characters


class Listing(NamedTuple):
    """A table of text."""

    header: list[str]
    rows: list[Sequence[Shown]]
    positions: list[int]  # in the batch
    total: int  # rows that are not "single"
    sorted_by: int  # a column


class Download(NamedTuple):
    """A CSV file, as an address."""

    address: str
    n_rows: int


def in_order(batch: RowSource, rows: Indices) -> Table:
    """Fetch rows in any order, and with any repeats."""
    distinct, places = np.unique(rows, return_inverse=True)
    return batch.take(distinct).take(places)


class Reviewer(NamedTuple):
    """What is known of each row."""

    result: Prediction
    names: pd.Index
    batch: RowSource | None
    groups: NovelGroups | None
    extra: dict[str, Array]  # further columns, by name
    ratings: pd.DataFrame | None
    is_embedding: bool  # no column means anything alone

    def _sizes(self) -> Indices:
        """Return the size of each set; 0 if it holds only classes that could not be tested."""
        return np.where(self.result.is_unmatched, 0, self.result.sets.sum(axis=1))

    def _chosen(self, ranks: Indices) -> Indices:
        """Keep each group's typical rows and room for "multiple"; then take the strangest."""
        sizes, order = self._sizes(), np.argsort(ranks)
        typical = [row for g in (self.groups.groups if self.groups else ()) for row in g.typical]
        novel = pd.unique(np.append(np.array(typical, np.intp), order[sizes[order] == 0]))
        multiple = order[sizes[order] > 1]
        novel = novel[: _MOST_ROWS - min(len(multiple), _PLACES_FOR_MULTIPLE)]
        rows = np.append(novel, multiple[: _MOST_ROWS - len(novel)])
        return rows[np.argsort(ranks[rows])]

    def _telling(self) -> list[int]:
        """Return the columns that describe the groups, or else that part files or classes."""
        votes: Counter[int] = Counter()
        for group in self.groups.groups if self.groups else ():
            for place, trait in enumerate(group.traits, start=1):
                if trait.column >= 0:
                    votes[trait.column] += group.size * (10 if group.likely_new else 1) // place
        rated: list[int] = []
        if self.ratings is not None:
            worth = 2 * self.ratings["batch"] + self.ratings["classes"]
            rated += np.argsort(-worth.to_numpy()).tolist()
        return list(dict.fromkeys([*(at for at, _ in votes.most_common()), *rated]))[
            :_MOST_FEATURES
        ]

    def _answers(self, rows: Indices, ranks: Indices) -> dict[str, Any]:
        result = self.result
        columns = {"novelty rank": ranks[rows], "status": result.status[rows]}
        if self.groups:
            columns["group"] = np.array(
                [number or "" for number in self.groups.labels[rows]], object
            )
        for name, values in self.extra.items():
            columns[name] = np.where(pd.isna(values[rows]), "", values[rows].astype(object))
        return columns

    def table(self) -> Listing:
        """Return a bounded table of the novel and ambiguous rows, the strangest first."""
        rows = self._chosen(ranks := self.result.novelty_rank)
        answers = self._answers(rows, ranks)
        # The status comes next to the id, so that a phone shows both.
        columns: list[tuple[str, Any]] = [
            (str(self.names.name or "row"), self.names[rows]),
            ("status", answers.pop("status")),
        ]
        if self.batch is not None and len(rows):
            table = in_order(self.batch, rows)
            items = items_of(table)
            columns += [
                (str(table.names[at]) if table.named else table.columns[at].kind, own)
                for at, own in items.items()
            ]
            telling = [] if self.is_embedding else [at for at in self._telling() if at not in items]
            columns += [(str(table.names[at]), table.columns[at].texts()) for at in telling]
        sorted_by = len(columns)
        labels = np.array(class_names(self.result.classes), object)
        sets = [", ".join(labels[own]) for own in self.result.sets[rows]]
        if (reasons := answers.pop("reason", None)) is None:
            answers["plausible classes"] = sets
        else:
            answers["reason, or plausible classes"] = np.where(reasons == "", sets, reasons)
        columns += answers.items()
        shown = ([v if isinstance(v, Shown) else Shown(str(v)) for v in own] for _, own in columns)
        cells = zip(*shown, strict=True)
        total = int((self._sizes() != 1).sum())
        return Listing([name for name, _ in columns], list(cells), rows.tolist(), total, sorted_by)

    def unlisted(self, table: Listing) -> dict[str, list[Any]] | None:
        """Return the id of each row that the `table` lacks, and its answer; None if too many."""
        rows = np.setdiff1d(np.arange(len(self.result)), table.positions)
        if len(rows) > _MOST_UNLISTED:
            return None
        if not len(rows):
            return {"ids": [], "of": [], "answers": []}
        sets = self.result.sets[rows]
        examples, places = distinct_rows(np.packbits(sets, axis=1))
        answers = [
            f"Its status is {status}: it fits {listing(self.result.classes[own]) or 'no class'}."
            for status, own in zip(self.result.status[rows[examples]], sets[examples], strict=True)
        ]
        ids = [str(name)[:_LONGEST_ID] for name in self.names[rows]]
        return {"ids": ids, "of": places.tolist(), "answers": answers}

    def download(self) -> Download | None:
        """Return the strangest of the flagged rows, with their features if the batch is at hand."""
        ranks, flagged = self.result.novelty_rank, np.flatnonzero(self.result.is_unmatched)
        if not len(flagged):
            return None
        rows = flagged[np.argsort(ranks[flagged])][
            : _MOST_ROWS if self.batch is None else _MOST_DOWNLOADED
        ]
        features: list[tuple[Any, Column]] = []
        if self.batch is not None:
            rows = rows[: _MOST_CELLS // self.batch.take(rows[:1]).n_given + 1]
            table = in_order(self.batch, rows).as_given()
            features += zip(table.names, table, strict=True)
        answers = {name.replace(" ", "_"): v for name, v in self._answers(rows, ranks).items()}
        columns = {
            unused_name(str(self.names.name or "row"), answers, "id_"): self.names[rows],
            **answers,
        }
        for name, column in features:
            columns[unused_name(str(name), columns, "input_")] = column.texts(exact=True)
        write_text(pd.DataFrame(columns), text := io.StringIO(), "csv")
        encoded = base64.b64encode(text.getvalue().encode("utf-8-sig", "backslashreplace")).decode()
        return Download(f"data:text/csv;base64,{encoded}", len(rows))
