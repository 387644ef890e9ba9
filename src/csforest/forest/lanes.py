"""A vector of 16 floats for use inside kernels, one lane for each candidate feature.

LLVM will not vectorise the short loops of a split search unprompted. These are its
generic vector types, which it maps to whatever the processor has (SSE, AVX, NEON).
The trees' operations are plain IEEE arithmetic, so every processor gives the same trees.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from csforest.runtime.jit import repeated, span_of

LANES = 16

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _row_span(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    position = builder.mul(row, row.type(LANES))
    return span_of(context, builder, signature.args[0], arguments[0], position, LANES)


def _is_table(array: Any, *dtypes: Any) -> bool:
    return bool(array.dtype in dtypes and array.ndim == 2 and array.layout == "C")


@intrinsic
def load(typing: Any, table: Any, row: Any) -> Any:
    """Read a row of a C-ordered array of float32 or int16 that has `LANES` columns."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = _row_span(context, builder, signature, arguments).load(builder, align=1)
        return builder.sitofp(values, _VECTOR) if table.dtype == types.int16 else values

    return (_lanes(table, row), emit) if _is_table(table, types.float32, types.int16) else None


@intrinsic
def load_at(typing: Any, codes: Any, position: Any) -> Any:
    """Read `LANES` bytes of a C-ordered uint8 array, from `codes.flat[position]` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        span = span_of(context, builder, codes, arguments[0], arguments[1], LANES)
        return builder.uitofp(span.load(builder, align=1), _VECTOR)

    return (_lanes(codes, types.intp), emit) if codes.dtype == types.uint8 else None


@intrinsic
def load_parts(typing: Any, table: Any, row: Any, shift: Any) -> Any:
    """Read a row of an int32 table as two vectors: the lowest `shift` bits, and the others."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = _row_span(context, builder, signature, arguments).load(builder, align=1)
        mask = builder.sub(builder.shl(_INDEX(1), arguments[2]), _INDEX(1))
        low = builder.and_(values, repeated(builder, mask, LANES))
        high = builder.lshr(values, repeated(builder, arguments[2], LANES))
        parts = [builder.sitofp(part, _VECTOR) for part in (low, high)]
        return context.make_tuple(builder, signature.return_type, parts)

    signature = types.UniTuple(_lanes, 2)(table, row, types.int32)
    return (signature, emit) if _is_table(table, types.int32) else None


@intrinsic
def store(typing: Any, table: Any, row: Any, value: Any) -> Any:
    """Write a row of such an array of float32, or of uint8, which drops any fraction."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        span = _row_span(context, builder, signature, arguments)
        values = arguments[2]
        if table.dtype == types.uint8:
            values = builder.fptoui(values, ir.VectorType(ir.IntType(8), LANES))
        span.store(builder, values, align=1)
        return context.get_dummy_value()

    is_fit = _is_table(table, types.float32, types.uint8)
    return (types.none(table, row, _lanes), emit) if is_fit else None


@intrinsic
def clear(typing: Any, table: Any, row: Any) -> Any:
    """Write zeros to a row of such an array of int32 or uint8."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zeros = ir.VectorType(context.get_data_type(table.dtype), LANES)(None)
        _row_span(context, builder, signature, arguments).store(builder, zeros, align=1)
        return context.get_dummy_value()

    return (types.none(table, row), emit) if _is_table(table, types.int32, types.uint8) else None


@intrinsic
def spread(typing: Any, number: Any) -> Any:
    """Put one number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = context.cast(builder, arguments[0], signature.args[0], types.float32)
        return repeated(builder, value, LANES)

    return _lanes(number), emit


@intrinsic
def add_product(typing: Any, total: Any, a: Any, b: Any) -> Any:
    """Return `total + a * b`, rounded once where the processor can do so. Not for trees."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        fused = builder.module.declare_intrinsic(f"llvm.fmuladd.v{LANES}f32", (), kind)
        return builder.call(fused, [*arguments[1:], arguments[0]])

    return _lanes(_lanes, _lanes, _lanes), emit


@intrinsic
def where_above(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Choose lane by lane, as `np.where(a > b, then, otherwise)` does."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments[:2]), *arguments[2:])

    return _lanes(_lanes, _lanes, _lanes, _lanes), emit


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return _lanes(_lanes, _lanes), emit

    @overload(symbol)
    def for_lanes(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return apply(a, b)

        return implementation if a == _lanes and b == _lanes else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
