"""What a page needs so that its reader can name the groups, and download the review sheet."""

import hashlib
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from csforest.data.table import Table
from csforest.discovery.review import Review
from csforest.io.output.writing import as_text
from csforest.io.review import OURS, review_sheet
from csforest.report.items import Shown, items_of

_MOST_CELLS = 1_000_000


class Example(NamedTuple):
    """One row of a group, which may be struck out."""

    line: int  # of the sheet, from 0
    row: int  # of the batch
    values: list[Shown]


class Naming(NamedTuple):
    """The sheet as text, and the lines of each group by its number."""

    cells: list[list[str]]  # with the header; empty if the sheet is too large for a page
    lines: dict[int, int]
    examples: dict[int, list[Example]]

    @property
    def digest(self) -> str:
        """What tells this sheet from those of other pages, in the browser's storage."""
        return hashlib.sha256(ascii(self.cells).encode()).hexdigest()[:16]

    def typical(self, number: int) -> list[Shown]:
        """Return the values of a group's most typical rows."""
        return [value for example in self.examples[number][:3] for value in example.values]

    @classmethod
    def of(cls, review: Review, rows: Table, sheet: pd.DataFrame | None) -> "Naming":
        """Take the `rows` of the review, and the command's sheet if there is one."""
        rows, items = (
            rows.as_given(),
            items_of(rows.take(np.arange(sum(map(len, review.examples))))),
        )
        if sheet is None and len(rows) * len(rows.names) <= _MOST_CELLS:
            # A file of an array's rows has no header, and its columns count from 1.
            names: list[Any] = (
                rows.names if rows.named else [at + 1 for at in range(len(rows.names))]
            )
            features = {
                str(name): column.texts(exact=True)
                for name, column in zip(names, rows, strict=True)
            }
            sheet = (
                None if set(OURS) & set(features) else review_sheet(review, pd.DataFrame(features))
            )
        cells = []
        if sheet is not None and sheet.size <= _MOST_CELLS:
            values = [sheet.columns.tolist(), *sheet.astype(object).to_numpy(object, na_value="")]
            cells = [[as_text(str(cell)) for cell in line] for line in values]
        lines, examples, start = {}, {}, 0
        for at, (group, own) in enumerate(zip(review.groups.groups, review.examples, strict=True)):
            table = rows.take(start + np.arange(len(own)))
            columns = [column[start : start + len(own)] for column in items.values()] or [
                [
                    Shown(f"{rows.names[t.column]}: {text}")
                    for text in table.columns[t.column].texts()
                ]
                for t in group.traits
                if t.column >= 0
            ]
            lines[group.number] = first = start + at
            examples[group.number] = [
                Example(first + 1 + i, int(row), [column[i] for column in columns])
                for i, row in enumerate(own)
            ]
            start += len(own)
        return cls(cells, lines, examples)
