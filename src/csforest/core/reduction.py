"""Replace thousands of numeric columns by their components, and a few that each bag picks.

The components use no label and come from both files together, as bins do. A frozen model's later
rows could have no part in them, so it reads all of its columns instead.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csforest.core.sampling import Sample
from csforest.data.encoding import Encoder
from csforest.data.geometry import embedding_columns
from csforest.data.kinds import NumberCoder, Numbers
from csforest.data.kinds.numbers import numbers_of
from csforest.data.table import Table
from csforest.forest.records import COARSE_BINS, MISSING
from csforest.runtime.arrays import Indices, Matrix
from csforest.runtime.parallel import Threads
from csforest.scorers.components import Ranked, fit_axes
from csforest.scorers.screening import BagRows, screen
from csforest.scorers.wide import N_BINS, Cuts, wide_columns

_AS_THEY_ARE = NumberCoder(np.arange(1, N_BINS - 1, dtype=np.uint8))


class Reduction(NamedTuple):
    """Makes a table of the components, any other columns, and the codes of the picked columns.

    The last are derived columns. They were picked with labels, so only their own bags read them.
    """

    cuts: Cuts
    axes: Matrix
    centre: Matrix  # of the components
    picked: list[Indices]  # by each bag, as positions among the columns of `cuts`

    @property
    def n_components(self) -> int:
        """The number of components."""
        return len(self.centre)

    @property
    def all_picked(self) -> Indices:
        """The columns that any bag picked."""
        return np.unique(np.concatenate(self.picked))

    def __call__(self, table: Table, ranked: Ranked | None = None) -> Table:
        """Reduce a table, whose codes may be at hand."""
        ranked = ranked or Ranked.of(table, self.cuts, Threads(1))
        components = np.ascontiguousarray((ranked.times(self.axes) - self.centre).T)
        others = np.setdiff1d(np.arange(len(table.names)), self.cuts.columns).tolist()
        columns = [*map(numbers_of, components), *(table.columns[at] for at in others)]
        reduced = replace(table, names=list(range(len(columns))), columns=columns, named=False)
        width = next(self.cuts.spans()).stop
        places = (divmod(at, width) for at in self.all_picked.tolist())
        codes = (ranked.blocks[block].column(at, len(table)) for block, at in places)
        return reduced.extended([Numbers(own, own == MISSING) for own in codes])

    def encoder(self, tables: list[Table]) -> Encoder:
        """Make the bins of reduced tables, in a way that owes nothing to what was picked."""
        given = Encoder.fit(*(table.as_given() for table in tables), max_bins=COARSE_BINS)
        return Encoder([*given.coders, *[_AS_THEY_ARE] * len(self.all_picked)])

    def features(self, encoder: Encoder) -> list[Indices]:
        """Return the places of each bag's columns among the codes."""
        first = encoder.starts[-1] - len(self.all_picked)
        return [first + self.all_picked.searchsorted(own) for own in self.picked]


def reduced(
    sample: Sample, binned: Indices, bags: list[BagRows], rng: np.random.Generator, threads: Threads
) -> tuple[Sample, Reduction | None]:
    """Return the sample as the trees and scorers are to see it."""
    tables, n_classes = [sample.training.table, sample.batch], len(sample.training.classes)
    n_values = len(binned) * len(sample.batch.names)
    if not bags or not len(columns := wide_columns(tables, n_values)):
        return sample, None
    if embedding_columns(pooled := sample.tables(binned)):
        return sample, None
    cuts = Cuts.fit(pooled, columns, rng, threads)
    whole = [Ranked.of(table, cuts, threads) for table in tables]
    fitted = [
        known if own is table else Ranked.of(own, cuts, threads)
        for own, table, known in zip(pooled, tables, whole, strict=True)
    ]
    axes, centre = fit_axes(fitted, n_classes, rng)
    picked = screen([own.blocks for own in whole], list(map(len, tables)), bags, n_classes, threads)
    reduction = Reduction(cuts, axes, centre, picked)
    table, batch = (reduction(*pair) for pair in zip(tables, whole, strict=True))
    return sample._replace(training=replace(sample.training, table=table), batch=batch), reduction
