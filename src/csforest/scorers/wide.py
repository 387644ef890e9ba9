"""Cut thousands of numeric columns into bins, a block at a time. A sparse table stays sparse."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from csforest.data.kinds import Numbers
from csforest.data.table import Table
from csforest.forest.records import MISSING, digest
from csforest.runtime.arrays import Bytes, Indices, Matrix, sample_rows
from csforest.runtime.jit import kernel
from csforest.runtime.parallel import Threads, blocks

N_CUTS = 30
N_BINS = N_CUTS + 2  # the first is for missing values
_FEWEST_COLUMNS, _FEWEST_VALUES = 2_000, 10_000_000
_ROWS_FOR_CUTS, _COLUMNS_AT_ONCE = 2_000, 256
# The bins narrow towards both ends, where a small class would show first.
_LEVELS = (1 - np.cos(np.pi * np.arange(1, N_CUTS + 1) / (N_CUTS + 1))) / 2


def wide_columns(tables: Sequence[Table], n_values: int) -> Indices:
    """Return the numeric columns, if they are so many that reading them one by one is slow."""
    first, none = tables[0], np.zeros(0, np.intp)
    if first.n_derived or n_values < _FEWEST_VALUES:
        return none
    is_number = np.ones(len(first.names), bool)
    for table in tables:
        if table.matrix is None:
            is_number &= [type(column) is Numbers for column in table]
    return np.flatnonzero(is_number) if is_number.sum() > _FEWEST_COLUMNS else none


def _values(table: Table, columns: Indices) -> Any:
    """Return some columns in single precision, as an array or a CSC matrix. A gap is NaN."""
    with np.errstate(over="ignore"):
        if table.matrix is not None:
            return table.matrix[:, columns].astype(np.float32, copy=False)
        values = np.empty((len(table), len(columns)), np.float32, "F")
        for own, at in zip(values.T, columns.tolist(), strict=True):
            column: Any = table.columns[at]
            own[:] = np.where(column.missing, np.nan, column.values)
        return values


@kernel
def _encode(starts: NDArray[np.int64], values: Matrix, cuts: Matrix, codes: Bytes) -> None:
    for column in range(len(cuts)):
        own, out = (
            values[starts[column] : starts[column + 1]],
            codes[starts[column] : starts[column + 1]],
        )
        for at in range(len(own)):
            out[at] = not np.isnan(own[at])
        for cut in cuts[column]:
            for at in range(len(own)):
                out[at] += np.uint8(own[at] > cut)


class Block(NamedTuple):
    """The codes of some columns, one column after another. An absent entry has the value zero."""

    starts: NDArray[np.int64]  # of each column's entries
    row_starts: NDArray[np.int64]  # where their `rows` start; dense columns share theirs
    rows: NDArray[np.int32]
    codes: Bytes
    zeros: Bytes  # the code of zero in each column

    @classmethod
    def of(cls, values: Any, cuts: Matrix) -> "Block":
        """Encode an array or a CSC matrix."""
        n_rows, n_columns = values.shape
        if sparse.issparse(values):
            starts = row_starts = values.indptr.astype(np.int64)
            rows, values = values.indices, values.data
        else:
            starts, row_starts = np.arange(n_columns + 1) * n_rows, np.zeros(n_columns, np.int64)
            rows, values = np.arange(n_rows), values.ravel("F")
        _encode(starts, values, cuts, codes := np.empty(len(values), np.uint8))
        zeros = (1 + (cuts < 0).sum(axis=1)).astype(np.uint8)
        return cls(starts, row_starts, rows.astype(np.int32, copy=False), codes, zeros)

    def column(self, at: int, n_rows: int) -> Bytes:
        """Return one column's code for each row."""
        own = self.codes[self.starts[at] : self.starts[at + 1]]
        codes = np.full(n_rows, self.zeros[at], np.uint8)
        codes[self.rows[self.row_starts[at] :][: len(own)]] = own
        return codes


def _measure(tables: Sequence[Table], columns: Indices) -> tuple[Matrix, Matrix, list[int]]:
    """Return the cuts of some columns, the worth of each code, and keys to order them by."""
    parts = (_values(table, columns) for table in tables)
    values = np.hstack([(own.toarray() if sparse.issparse(own) else own).T for own in parts])
    n_present = values.shape[1] - np.isnan(values).sum(axis=1, keepdims=True)
    places = (_LEVELS * n_present).astype(np.intp)
    cuts = np.nan_to_num(np.take_along_axis(np.sort(values, axis=1), places, axis=1))
    block = Block.of(values.T, cuts)
    codes = block.codes.reshape(values.shape)
    cells = (codes + N_BINS * np.arange(len(codes))[:, None]).ravel()
    counts = np.bincount(cells, minlength=len(codes) * N_BINS).reshape(-1, N_BINS)
    counts[:, MISSING] = 0
    ranks = (counts.cumsum(axis=1) - counts / 2) / np.maximum(n_present, 1)
    ranks[:, MISSING] = 0.5
    ranks -= np.take_along_axis(ranks, block.zeros[:, None].astype(np.intp), axis=1)
    return cuts, ranks.astype(np.float32), [digest(own, False) for own in codes]


class Cuts(NamedTuple):
    """The bins of many columns, in blocks. No label is used."""

    columns: Indices  # ordered by content, so that their order in the file is no matter
    cuts: Matrix  # (n_columns, N_CUTS)
    ranks: Matrix  # (n_columns, N_BINS): of each code from 0 to 1, less that of zero

    @classmethod
    def fit(
        cls, tables: Sequence[Table], columns: Indices, rng: np.random.Generator, threads: Threads
    ) -> "Cuts":
        """Measure a sample of the rows of `tables`, pooled."""
        starts = np.cumsum([0, *map(len, tables)])
        rows = sample_rows(starts[-1], _ROWS_FOR_CUTS, rng)
        parts = zip(tables, np.split(rows, rows.searchsorted(starts[1:-1])), starts, strict=False)
        some = [table.take(own - start) for table, own, start in parts]
        pieces = [columns[own] for own in blocks(len(columns), _COLUMNS_AT_ONCE)]
        found = threads.map(_measure, some, pieces, "Measuring the columns")
        cuts, ranks, keys = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(keys, kind="stable")
        return cls(columns[order], cuts[order], ranks[order])

    def spans(self) -> Iterator[slice]:
        """Yield the columns of each block."""
        yield from blocks(len(self.columns), _COLUMNS_AT_ONCE)

    def encode(self, table: Table, threads: Threads) -> list[Block]:
        """Return the codes of all blocks."""
        return threads.map(_encode_block, (self, table), list(self.spans()), "Reading the columns")


def _encode_block(shared: tuple[Cuts, Table], span: slice) -> Block:
    own, table = shared
    return Block.of(_values(table, own.columns[span]), own.cuts[span])


@kernel
def _tally(block: Block, starts: Indices, sets: Indices, counts: NDArray[np.int32]) -> None:
    for column in range(len(counts)):
        shift = block.row_starts[column] - block.starts[column]
        for at in range(block.starts[column], block.starts[column + 1]):
            row, code = np.uint32(block.rows[np.uint64(at + shift)]), block.codes[np.uint64(at)]
            for own in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
                counts[column, code, np.uint64(sets[own])] += 1


def tally(block: Block, members: Any) -> NDArray[np.int32]:
    """Count the codes in each of some sets of rows: `members` is a CSR matrix of rows by sets.

    The result has shape (n_columns, N_BINS, n_sets).
    """
    counts = np.zeros((len(block.zeros), N_BINS, members.shape[1]), np.int32)
    _tally(block, members.indptr.astype(np.intp), members.indices.astype(np.intp), counts)
    absent = np.bincount(members.indices, minlength=members.shape[1]) - counts.sum(axis=1)
    counts[np.arange(len(counts)), block.zeros] += absent.astype(np.int32)
    return counts
