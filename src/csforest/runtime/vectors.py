"""Emit LLVM's generic vectors from a Numba intrinsic."""

from typing import Any

from llvmlite import ir

_INDEX = ir.IntType(32)


def address_of(context: Any, builder: Any, kind: Any, array: Any, position: Any, size: int) -> Any:
    """Emit a pointer to a vector of `size` items of a C-ordered array, from a flat position on."""
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [position])
    vector = ir.VectorType(context.get_data_type(kind.dtype), size)
    return builder.bitcast(first, vector.as_pointer())


def repeated(builder: Any, value: Any, size: int) -> Any:
    """Emit a vector of `size` copies of a number."""
    first = builder.insert_element(ir.VectorType(value.type, size)(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, size)(None))
