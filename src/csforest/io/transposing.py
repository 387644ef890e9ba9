"""Turn a table with one column for each sample into one with a row for each."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from csforest.errors import InputError, listing, notice
from csforest.features.annotated import distinct_names
from csforest.io.grid import Block, Grid, Reading
from csforest.io.values.cells import Cells, matching
from csforest.io.values.numerals import PLAIN
from csforest.runtime.text import counted, folded

_KEY = "sample"


def _numbers(cells: Cells) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Return the plain numbers of a column, NaN for a gap; and where there is anything else."""
    is_number = matching(cells.words, PLAIN)
    values = np.asarray(pc.if_else(is_number, cells.words, "nan").cast(pa.float64()))
    return values[cells.codes], ~(np.isfinite(values) | cells.absent)[cells.codes]


def transposed(grid: Grid, wanted: set[str], reading: Reading) -> Grid:
    """Name the features by the first column, or by a later one of text that has no repeats.

    Rows that are `wanted`, such as the label, may hold text. If no others do, the features are
    kept together as a matrix.
    """
    columns = [Cells(grid, at, reading) for at in range(len(grid.names))]
    parsed = [_numbers(cells) for cells in columns]
    is_text = [at == 0 or other.mean() > 0.9 for at, (_, other) in enumerate(parsed)]
    is_text[1:] = [False] * (len(is_text) - 1) if all(is_text) else is_text[1:]
    if not (samples := [at for at, text in enumerate(is_text) if not text]):
        raise InputError(f"--transpose: {grid.source} has only one column. Check its separator.")
    naming = next((at for at in range(samples[0]) if len(columns[at].words) == len(grid)), 0)
    if skipped := [name for at, name in enumerate(grid.names) if is_text[at] and at != naming]:
        notice(
            f"{grid.source}: left out {counted(len(skipped), 'column')} of text: "
            f"{listing(skipped, 3)}."
        )
    names = distinct_names(columns[naming].words.take(columns[naming].codes).to_pylist())
    is_wanted = np.array([folded(name) in wanted for name in names])
    is_plain = not any(parsed[at][1][~is_wanted].any() for at in samples) and reading.decimal != ","
    as_text = np.flatnonzero(is_wanted | (not is_plain))
    text = pa.concat_arrays([columns[at].words.take(columns[at].codes[as_text]) for at in samples])
    own = [text.take(np.arange(at, len(text), len(as_text))) for at in range(len(as_text))]
    block = None
    if is_plain:
        matrix = np.array([parsed[at][0][~is_wanted] for at in samples])
        block = Block(
            [name for name, aside in zip(names, is_wanted, strict=True) if not aside], matrix
        )
    key = pa.array([(grid.header or grid.names)[at] for at in samples])
    header = [names[at] for at in as_text]
    lead = f"{_KEY}_name" if _KEY in map(folded, header) else _KEY
    return Grid(grid.source, [lead, *header], [key, *own], None, grid.delimiter, block=block, key=0)
