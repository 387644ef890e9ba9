"""Find raw counts in one file and normalised values in the other."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from csforest.features.columns import Numbers
from csforest.features.table import Table
from csforest.insight.findings import Finding
from csforest.runtime.rows import sample_rows

_FEWEST_COLUMNS, _MOST_COLUMNS = 20, 200
_HARDLY_ANY = 0.2


def _values(table: Table, columns: NDArray[np.intp]) -> NDArray[np.float64]:
    """Return the numbers that are not zero, in some columns."""
    numbers = (table.columns[at] for at in columns.tolist())
    parts = [
        column.present()[:5_000].astype(float) for column in numbers if isinstance(column, Numbers)
    ]
    values = np.concatenate([np.zeros(0), *parts])
    return np.asarray(values[values != 0])


def find_scales(train: Table, batch: Table) -> Iterator[Finding]:
    """Say so if one file holds only counts, and the other hardly any whole number."""
    if train.n_given < _FEWEST_COLUMNS:
        return
    columns = sample_rows(train.n_given, _MOST_COLUMNS, np.random.default_rng(0))
    sides = {"the training rows": _values(train, columns), "the batch": _values(batch, columns)}
    if min(map(len, sides.values())) < _FEWEST_COLUMNS:
        return
    for (raw, counts), (other, values) in (sides.items(), reversed(sides.items())):
        if (counts > 0).all() and not (counts % 1).any() and (values % 1 == 0).mean() < _HARDLY_ANY:
            yield Finding(
                "normalisation",
                "unreliable",
                f"There are raw counts in {raw} (whole numbers up to {counts.max():.0f}), but "
                f"normalised values in {other} ({values.min():.3g} to {values.max():.3g}). Every "
                "row will look new for it.",
                "Give both in one form: choose it with --layer (layer= in Python), or normalise "
                "the counts as the other file's were.",
            )
