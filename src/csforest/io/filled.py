"""Read the cells that a person has filled in, in any sheet that csforest wrote."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from csforest.io.grid import Grid, Reading
from csforest.io.values.cells import Cells
from csforest.runtime.arrays import Array, Mask
from csforest.runtime.text import folded

# A tick box that is clear, as spreadsheets save it in the commonest of their languages.
_UNMARKED = {"", "0", "0.0", "no", "n", "false", "☐"}
_UNMARKED |= {"falsch", "faux", "falso", "onwaar", "falskt", "falsk", "fałsz", "ложь"}


def _bare(name: str) -> str:
    return re.sub(r"[\s_.-]", "", folded(name))


def with_headings(grid: Grid, ours: Iterable[str]) -> Grid:
    """Restore those of our headings that were retyped, as "Row key" or "row.key" for "row_key"."""
    lacking = {_bare(name): name for name in ours if name not in grid.names}
    return replace(grid, names=[lacking.pop(_bare(name), name) for name in grid.names])


def words_in(grid: Grid, name: str) -> Array:
    """Return a column as text. It is "" where it is blank, and also if the sheet lacks it."""
    if (at := grid.find(name)) is None:
        return np.full(len(grid), "", object)
    cells = Cells(grid, at, Reading())
    return np.where(cells.blank, "", np.array(cells.words.to_pylist(), object))[cells.codes]


def marks_in(grid: Grid, name: str) -> Mask:
    """Return which lines are marked in a column, by a ticked box or by any sign."""
    return np.array([folded(word) not in _UNMARKED for word in words_in(grid, name)], bool)
