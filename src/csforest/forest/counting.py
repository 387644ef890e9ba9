"""Count the draws of one class for each cut. Most of a tree's time is spent here.

Each function adds the draws of one run of the node, moved up by `shift` bits, to `space.counts`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from csforest.forest.bags import MAX_DRAWS
from csforest.forest.lanes import LANES
from csforest.forest.records import Binned
from csforest.forest.workspace import CutSpace, Node
from csforest.runtime.arrays import Bytes
from csforest.runtime.jit import CACHE_LINE, prefetch, repeated, span_of, step

MOST_DRAWS = 255
_BYTE, _INT = ir.IntType(8), ir.IntType(32)
CUTS = 16  # rows of `space.codes` that are compared with a row of data at once
FINE_ROWS = 4  # the same, where all lanes serve one feature
_FULL = MOST_DRAWS - MAX_DRAWS
_ROWS_AHEAD = 16


class _Block(types.Type):
    def __init__(self, size: int) -> None:
        super().__init__(name=f"block{size}")
        self.size = size


@register_model(_Block)
class _BlockModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _Block) -> None:
        super().__init__(manager, numba_type, ir.VectorType(_BYTE, numba_type.size))


@intrinsic(prefer_literal=True)
def load_block(typing: Any, codes: Any, position: Any, n_rows: Any) -> Any:
    """Read a constant number of rows from a uint8 array."""
    if codes.dtype != types.uint8 or not isinstance(n_rows, types.IntegerLiteral):
        return None
    block = _Block(n_rows.literal_value * LANES)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return span_of(context, builder, codes, arguments[0], arguments[1], block.size).load(
            builder, align=1
        )

    return block(codes, types.intp, n_rows), emit


@intrinsic
def filled_like(typing: Any, block: Any, byte: Any) -> Any:
    """Return a block that holds one number everywhere."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return repeated(builder, arguments[1], block.size)

    return block(block, types.uint8), emit


@intrinsic
def tiled_like(typing: Any, block: Any, row: Any) -> Any:
    """Return a block that holds one row again and again."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = ir.VectorType(_INT, block.size)([at % LANES for at in range(block.size)])
        return builder.shuffle_vector(arguments[1], arguments[1], lanes)

    return block(block, _Block(LANES)), emit


@intrinsic
def tallied(typing: Any, tally: Any, cuts: Any, codes: Any, draws: Any) -> Any:
    """Return `tally + draws * (codes <= cuts)`, which must not exceed MOST_DRAWS."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counts, limits, values, weight = arguments
        goes_left = builder.sext(builder.icmp_unsigned("<=", values, limits), counts.type)
        return builder.add(counts, builder.and_(goes_left, repeated(builder, weight, tally.size)))

    return tally(tally, tally, tally, types.uint8), emit


@intrinsic
def add_tally(typing: Any, counts: Any, position: Any, tally: Any, shift: Any) -> Any:
    """Add `tally << shift` to rows of an int32 array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        span = span_of(context, builder, counts, arguments[0], arguments[1], tally.size)
        wide = builder.zext(arguments[2], ir.VectorType(_INT, tally.size))
        moved = builder.shl(wide, repeated(builder, arguments[3], tally.size))
        span.store(builder, builder.add(span.load(builder, align=4), moved), align=4)
        return context.get_dummy_value()

    signature = types.none(counts, types.intp, tally, types.int32)
    return (signature, emit) if counts.dtype == types.int32 else None


@step
def _prefetch_ahead(data: Binned, node: Node, i: int, first: int, n_features: int) -> None:
    """Ask for some codes of a row whose turn will come soon."""
    row = node.rows[np.uint64(min(i + _ROWS_AHEAD, len(node.rows) - 1))]
    at = row * data.by_row.shape[1] + first
    for line in range((n_features - 2) // CACHE_LINE + 1):
        prefetch(data.by_row, at + line * CACHE_LINE)
    prefetch(data.by_row, at + n_features - 1)


@step
def _count_two(space: CutSpace, codes: Bytes, lane: int, weight: int) -> None:
    """Add a row to two lanes. The reads come first, so that neither waits for a write."""
    one, two = codes[np.uint32(space.features[lane])], codes[np.uint32(space.features[lane + 1])]
    space.cells[np.uint64(one * LANES + lane)] += weight
    space.cells[np.uint64(two * LANES + lane + 1)] += weight


@step
def count_codes(
    data: Binned, node: Node, space: CutSpace, run: int, shift: int, n_lanes: int
) -> None:
    """Count the draws at each code."""
    look_ahead = CACHE_LINE < data.n_features <= n_lanes * CACHE_LINE
    for i in range(node.run_start[run], node.run_start[run + 1]):
        if look_ahead:
            _prefetch_ahead(data, node, i, 0, data.n_features)
        row = node.rows[np.uint64(i)]
        codes, weight = data.by_row[row], node.weight[row] << shift
        for lane in range(0, LANES, 2):
            if lane >= n_lanes:
                break
            _count_two(space, codes, lane, weight)


@step
def count_band(data: Binned, node: Node, space: CutSpace, run: int, shift: int) -> None:
    """Count the draws at or below `space.codes[:CUTS]`, for a band of features."""
    width, band = data.by_row.shape[1], space.features[0]
    cuts, i, stop = load_block(space.codes, 0, CUTS), node.run_start[run], node.run_start[run + 1]
    while i < stop:
        tally, draws = filled_like(cuts, 0), 0
        while i < stop and draws <= _FULL:
            _prefetch_ahead(data, node, i, band, LANES)
            row = node.rows[np.uint64(i)]
            codes = tiled_like(cuts, load_block(data.by_row, row * width + band, 1))
            tally = tallied(tally, cuts, codes, node.weight[row])
            i, draws = i + 1, draws + node.weight[row]
        add_tally(space.counts, 0, tally, shift)


@step
def count_feature(data: Binned, node: Node, space: CutSpace, run: int, shift: int) -> None:
    """Count the draws at or below `space.codes[:FINE_ROWS]`, for the first feature alone."""
    cuts, feature = load_block(space.codes, 0, FINE_ROWS), np.uint32(space.features[0])
    i, stop = node.run_start[run], node.run_start[run + 1]
    while i < stop:
        tally, draws = filled_like(cuts, 0), 0
        while i < stop and draws <= _FULL:
            row = node.rows[np.uint64(i)]
            codes = filled_like(cuts, data.by_row[row, feature])
            tally = tallied(tally, cuts, codes, node.weight[row])
            i, draws = i + 1, draws + node.weight[row]
        add_tally(space.counts, 0, tally, shift)


@step
def count_pairs(node: Node, space: CutSpace, run: int, shift: int, n_cuts: int) -> None:
    """Count the draws at or below `space.codes[:n_cuts]`, whose rows from 1 on are the node's."""
    offset, stop = 1 - node.run_start[0], node.run_start[run + 1]
    for cut in range(0, n_cuts, CUTS):
        cuts, i = load_block(space.codes, cut * LANES, CUTS), node.run_start[run]
        while i < stop:
            tally, draws = filled_like(cuts, 0), 0
            while i < stop and draws <= _FULL:
                weight = node.weight[node.rows[np.uint64(i)]]
                codes = tiled_like(cuts, load_block(space.codes, (offset + i) * LANES, 1))
                tally = tallied(tally, cuts, codes, weight)
                i, draws = i + 1, draws + weight
            add_tally(space.counts, cut * LANES, tally, shift)
