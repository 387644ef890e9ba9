"""Work out a batch's reasons and its map when they are first asked for, and keep them."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pyarrow as pa

from csforest.core.inputs import with_vectors
from csforest.data.table import Table
from csforest.data.vectors import Vectorizer
from csforest.discovery.maps import flat_map
from csforest.discovery.reasons import explain_rows
from csforest.errors import InputError
from csforest.runtime.arrays import Array, Matrix, sample_rows
from csforest.runtime.blas import blas_threads
from csforest.runtime.text import as_unicode
from csforest.workspace.actions import Entry
from csforest.workspace.files import RESULTS, ROWS, read_parquet, write_parquet
from csforest.workspace.settings import Setup
from csforest.workspace.state import State
from csforest.workspace.store import Scoring
from csforest.workspace.tables import read_rows
from csforest.workspace.training import Ledger, training_for

_MOST_MAPPED = 100_000  # rows
_MOST_VALUES = 50_000_000  # of the rows that are mapped
_ROWS_FOR_NGRAMS = 10_000


def _kept(folder: Path, name: str) -> pa.Table | None:
    """Read a file that can be made again, so that its loss is no damage."""
    with suppress(InputError):
        return read_parquet(folder, name)[0]
    return None


def _keep(folder: Path, name: str, columns: dict[str, Array]) -> None:
    write_parquet(folder, name, pa.table(columns))


def kept_reasons(scoring: Scoring) -> Array | None:
    """Return each row's reason, if they have been worked out."""
    table = _kept(scoring.folder, f"{RESULTS}/{scoring.token}.reasons")
    return None if table is None else np.asarray(table["reason"].to_numpy())


@blas_threads()
def find_reasons(setup: Setup, state: State, scoring: Scoring) -> Array:
    """Work them out, for a scoring that knows all labels of the `state`."""
    ledger = Ledger.of(setup, state, state.place(scoring.entry))
    rows = read_rows(setup.folder, scoring.entry.token)
    training, batch = with_vectors(*training_for(setup, state, ledger, rows))
    found = explain_rows(training, batch, scoring.result)["reason"]
    reasons = np.array(list(map(as_unicode, found)), object)
    _keep(setup.folder, f"{RESULTS}/{scoring.token}.reasons", {"reason": reasons})
    return reasons


def kept_map(folder: Path, entry: Entry) -> Matrix | None:
    """Return each row's place in the unit square, or NaN; None if there is no map yet."""
    table = _kept(folder, f"{ROWS}/{entry.token}.map")
    return None if table is None else np.column_stack([table["x"], table["y"]])


def _with_vectors(setup: Setup, table: Table) -> Table:
    some = sample_rows(len(table), _ROWS_FOR_NGRAMS, np.random.default_rng(0))
    vectorizer = Vectorizer.fit(table.take(some), setup.embedder, [table.take(some)])
    return vectorizer(table) if vectorizer else table


@blas_threads()
def draw_map(setup: Setup, entry: Entry) -> None:
    """Place the rows. No label is used, so the map stays as it is while they are labelled."""
    table = read_rows(setup.folder, entry.token)
    most = min(max(_MOST_VALUES // len(table.names), 1_000), _MOST_MAPPED)
    rows = sample_rows(len(table), most, np.random.default_rng(0))
    places = np.full((len(table), 2), np.nan, np.float32)
    places[rows] = flat_map(_with_vectors(setup, table.take(rows)))
    _keep(setup.folder, f"{ROWS}/{entry.token}.map", {"x": places[:, 0], "y": places[:, 1]})
