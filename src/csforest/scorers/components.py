"""The principal components of the ranks of a very wide table, from both files together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csforest.data.table import Table
from csforest.forest.lanes import LANES, add_product, load, spread, store
from csforest.runtime.arrays import Indices, Matrix
from csforest.runtime.blas import blas_threads
from csforest.runtime.components import SPARE_AXES, principal_axes
from csforest.runtime.jit import aligned_zeros, borrowed, kernel
from csforest.runtime.parallel import Threads, blocks
from csforest.runtime.progress import stage
from csforest.scorers.wide import Block, Cuts

_VECTORS = 4
_WIDTH = _VECTORS * LANES  # outputs that are summed in one pass
_MOST_PASSES = 2


@kernel
def _to_rows(block: Block, ranks: Matrix, weights: Matrix, out: Matrix) -> None:
    """Add `matrix @ weights` to `out`, in one fixed order, so that equal rows tie exactly."""
    block, ranks, weights, out = borrowed((block, ranks, weights, out))
    for column in range(len(ranks)):
        shift = block.row_starts[column] - block.starts[column]
        for at in range(block.starts[column], block.starts[column + 1]):
            row = np.int64(block.rows[np.uint64(at + shift)])
            value = spread(ranks[column, block.codes[np.uint64(at)]])
            for part in range(_VECTORS):
                own, weight = _VECTORS * row + part, load(weights, _VECTORS * column + part)
                store(out, own, add_product(load(out, own), value, weight))


@kernel
def _to_columns(block: Block, ranks: Matrix, weights: Matrix, out: Matrix) -> None:
    """Add `matrix.T @ weights` to `out`."""
    block, ranks, weights, out = borrowed((block, ranks, weights, out))
    for column in range(len(ranks)):
        shift = block.row_starts[column] - block.starts[column]
        for at in range(block.starts[column], block.starts[column + 1]):
            row = np.int64(block.rows[np.uint64(at + shift)])
            value = spread(ranks[column, block.codes[np.uint64(at)]])
            for part in range(_VECTORS):
                own, weight = _VECTORS * column + part, load(weights, _VECTORS * row + part)
                store(out, own, add_product(load(out, own), value, weight))


def _panel(matrix: Matrix) -> Matrix:
    padded = aligned_zeros((len(matrix), _WIDTH), np.float32)
    padded[:, : matrix.shape[1]] = matrix
    return padded


class Ranked(NamedTuple):
    """The rows of one table, as a matrix of ranks that is never written out."""

    cuts: Cuts
    blocks: Sequence[Block]
    n_rows: int

    @classmethod
    def of(cls, table: Table, cuts: Cuts, threads: Threads) -> "Ranked":
        """Encode a table."""
        return cls(cuts, cuts.encode(table, threads), len(table))

    def times(self, matrix: Matrix, transposed: bool = False) -> Matrix:
        """Return the product of this matrix, or of its transpose, with another."""
        parts = []
        for some in blocks(matrix.shape[1], _WIDTH):
            weights = _panel(matrix[:, some])
            out = aligned_zeros((len(self.cuts.cuts) if transposed else self.n_rows, _WIDTH), "f4")
            for span, block in zip(self.cuts.spans(), self.blocks, strict=True):
                pair = (weights, out[span]) if transposed else (weights[span], out)
                multiply = _to_columns if transposed else _to_rows
                multiply(block, self.cuts.ranks[span], *(own.reshape(-1, LANES) for own in pair))
            parts.append(out[:, : some.stop - some.start])
        return np.hstack(parts)


def fit_axes(
    tables: Sequence[Ranked], n_classes: int, rng: np.random.Generator
) -> tuple[Matrix, Matrix]:
    """Return the leading axes of the rows of all `tables`, and the rows' mean along them."""
    from scipy.sparse.linalg import LinearOperator

    ends = np.cumsum([own.n_rows for own in tables])

    def times(axes: Matrix) -> Matrix:
        return np.vstack([own.times(axes) for own in tables])

    def transposed_times(scores: Matrix) -> Matrix:
        parts = zip(tables, np.split(scores, ends[:-1]), strict=True)
        return np.sum([own.times(part, transposed=True) for own, part in parts], axis=0)

    shape = int(ends[-1]), len(tables[0].cuts.columns)
    matrix = LinearOperator(shape, times, None, times, np.float32, transposed_times)
    centre = transposed_times(np.full((shape[0], 1), 1 / shape[0], np.float32))[:, 0]
    n_passes = min(-(-(n_classes + SPARE_AXES) // _WIDTH), _MOST_PASSES)
    with stage("Finding components"), blas_threads(1):  # how BLAS rounds depends on its threads
        axes = principal_axes(matrix, centre, n_passes * _WIDTH - SPARE_AXES, rng)
        return axes, centre @ axes


def components_of(tables: Sequence[Table], columns: Indices, rng: np.random.Generator) -> Matrix:
    """Return the components of the rows of all `tables`, one table after another."""
    cuts = Cuts.fit(tables, columns, rng, Threads(1))
    ranked = [Ranked.of(table, cuts, Threads(1)) for table in tables]
    axes, centre = fit_axes(ranked, 1, rng)
    return np.vstack([own.times(axes) for own in ranked]) - centre
