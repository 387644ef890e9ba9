"""Blocks of bytes for use inside kernels: a few rows of cuts, or of their counts, in LANES lanes.

One row of data is added to all the counts with a few vector instructions. As in `lanes`, these are
LLVM's generic vectors. A position is a place in the flat array, and is not checked.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from csforest.forest.lanes import LANES
from csforest.runtime.vectors import address_of, repeated

MOST_DRAWS = 255

_BYTE, _INT = ir.IntType(8), ir.IntType(32)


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
        return builder.load(
            address_of(context, builder, codes, arguments[0], arguments[1], block.size), align=1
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
        address = address_of(context, builder, counts, arguments[0], arguments[1], tally.size)
        wide = builder.zext(arguments[2], ir.VectorType(_INT, tally.size))
        moved = builder.shl(wide, repeated(builder, arguments[3], tally.size))
        builder.store(builder.add(builder.load(address, align=4), moved), address, align=4)
        return context.get_dummy_value()

    signature = types.none(counts, types.intp, tally, types.int32)
    return (signature, emit) if counts.dtype == types.int32 else None
