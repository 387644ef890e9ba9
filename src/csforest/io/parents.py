"""Read a table of classes and their parents."""

from pathlib import Path

import numpy as np
import pandas as pd

from csforest.errors import InputError
from csforest.io.grid import Reading
from csforest.io.opening import read_grids
from csforest.io.values.cells import Cells
from csforest.io.values.spellings import read_names


def read_parents(path: Path, encoding: str | None) -> pd.DataFrame:
    """Return its cells as text. A header does no harm, so the first line is kept too."""
    reading = Reading(encoding=encoding, no_header=True)
    (grid,) = read_grids([path], reading)
    if len(grid.names) < 2:
        raise InputError(f"--parents: {path} needs two columns: each class, and its parent.")
    columns = (read_names(Cells(grid, at, reading)) for at in range(len(grid.names)))
    return pd.DataFrame(dict(enumerate(np.asarray(own, object) for own in columns)))
