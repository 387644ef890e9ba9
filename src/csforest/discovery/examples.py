"""Find the training examples that are nearest to a text, an image or a row of an embedding."""

from typing import NamedTuple

import numpy as np

from csforest.data.kinds import Images
from csforest.data.table import Table
from csforest.data.training import Training
from csforest.data.vectors import encodable
from csforest.diagnostics.result import class_names
from csforest.discovery.excerpts import Excerpts
from csforest.runtime.arrays import Indices, Matrix, distinct_rows, sample_rows
from csforest.runtime.neighbours import nearest_rows
from csforest.scorers.coordinates import Embedding

_MOST_ROWS, _N_EXAMPLES = 20_000, 2
_LONGEST = 70


def quoted_row(table: Table, row: int, excerpts: Excerpts) -> str:
    """Show a row by its text or its image's file; or else by its index."""
    for _, column in encodable(table):
        if not column.missing[row]:
            value = column.levels[column.codes[row]]
            if isinstance(column, Images):
                return "/".join(value.replace("\\", "/").split("/")[-2:])
            return f"“{excerpts.quote(value, _LONGEST)}”"
    return f"the row with index {table.index[row]}"


class Examples(NamedTuple):
    """Distinct training rows, as directions."""

    training: Training
    embedding: Embedding
    rows: Indices
    vectors: Matrix
    excerpts: Excerpts

    @classmethod
    def of(cls, training: Training) -> "Examples | None":
        """Return None if the table has no embedding."""
        rows = sample_rows(len(training.labels), _MOST_ROWS, np.random.default_rng(0))
        if not (embedding := Embedding.fit([table := training.table.take(rows)])):
            return None
        vectors = embedding.directions(table)
        first = np.sort(distinct_rows(vectors)[0])
        return cls(training, embedding, rows[first], vectors[first], Excerpts.of_table(table))

    def nearest(self, table: Table) -> Indices:
        """Return the positions of each row's nearest few, the nearest first."""
        asked = self.embedding.directions(table)
        return self.rows[nearest_rows(self.vectors, _N_EXAMPLES, asked)[1]]

    def phrases(self, table: Table) -> list[str]:
        """Name each row's nearest examples, with their classes."""
        known = self.training.table
        labels = self.training.labels
        names = class_names(self.training.classes)
        nearest = self.nearest(table)
        shown = {
            row: f"{quoted_row(known, row, self.excerpts)} ({names[labels[row]]})"
            for row in np.unique(nearest)
        }
        return [
            "the nearest in training: " + "; ".join(shown[row] for row in own) for own in nearest
        ]
