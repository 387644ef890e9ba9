"""How kernels are compiled, and the memory and vectors that they work on."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, update_wrapper
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from llvmlite import ir
from numba import njit, typeof, types
from numba.extending import intrinsic, typeof_impl
from numpy.typing import DTypeLike

from csforest.runtime.arrays import Array

Function = TypeVar("Function", bound=Callable[..., Any])
# Under NumPy's error model 0/0 is NaN, so a division needs no branch.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# The parts of the package that hold kernels, and so the steps, records and constants in them.
KERNEL_PARTS = ("runtime", "forest", "conformal", "scorers")
_PACKAGE = Path(__file__).parents[1]
CACHE_LINE = 64  # bytes
_INDEX = ir.IntType(32)


@cache
def _source_digest() -> str:
    paths = sorted(path for part in KERNEL_PARTS for path in (_PACKAGE / part).rglob("*.py"))
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in paths)).hexdigest()[:16]


@cache
def _remove_old_caches(folder: Path, pattern: str) -> None:
    with suppress(OSError):  # the folder may be another user's
        for path in folder.glob(pattern):
            if _source_digest() not in path.name:
                path.unlink(missing_ok=True)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk where that is possible.

    Numba checks a cached kernel against its own file alone, and pip leaves the cache behind in
    an upgrade. The cache files are named after the function, so its name takes a digest of all
    kernel sources: what other code compiled is then never even opened, and is removed.
    """
    function.__qualname__ += f"_{_source_digest()}"
    try:
        compiled = njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Numba found no writable cache folder
        return cast(Function, njit(**_OPTIONS)(function))
    if function.__module__.startswith("csforest.") and hasattr(compiled, "stats"):
        _remove_old_caches(_PACKAGE, "**/__pycache__/*.nb[ic]")
        _remove_old_caches(Path(compiled.stats.cache_path), "*.nb[ic]")  # for this folder alone
    return cast(Function, compiled)


class _Step:
    """A compiled function that only kernels can enter. Called from Python, it is interpreted."""

    def __init__(self, function: Callable[..., Any]) -> None:
        update_wrapper(self, function)
        self._function = function
        self.compiled = njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)


@typeof_impl.register(_Step)
def _type_of_step(value: _Step, context: Any) -> Any:
    return typeof(value.compiled)


def step(function: Function) -> Function:
    """Compile a part of a kernel. It is inlined, so passing it records costs nothing."""
    return cast(Function, _Step(function))


def _disown(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        return builder.insert_value(value, array.meminfo.type(None), 0)
    if isinstance(kind, types.BaseTuple):
        for at, member in enumerate(kind):
            inner = _disown(context, builder, member, builder.extract_value(value, at))
            value = builder.insert_value(value, inner, at)
    return value


@intrinsic
def borrowed(typing: Any, record: Any) -> Any:
    """Return a kernel's argument with reference counting switched off for its arrays.

    Counting is atomic, and would take a tenth of the time of growing a tree. The kernel's
    caller keeps the arrays alive, so the result must not outlive the call.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _disown(context, builder, record, arguments[0])

    return record(record), emit


@intrinsic
def prefetch(typing: Any, matrix: Any, position: Any) -> Any:
    """Ask for the cache line that holds `matrix.flat[position]`, without waiting for it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = span_of(context, builder, matrix, arguments[0], arguments[1], 1).address
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(hint, [address, _INDEX(0), _INDEX(3), _INDEX(1)])  # to read, soon, as data
        return context.get_dummy_value()

    return types.none(matrix, types.intp), emit


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return zeros that start on a cache line. A vector that straddles two costs twice as much."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    skip = -memory.ctypes.data % CACHE_LINE
    return memory[skip : skip + size].view(dtype).reshape(shape)


class Span(NamedTuple):
    """Some items of an array, in emitted code. LLVM's pointers do not say what they point to."""

    address: Any
    vector: Any  # the type of all the items together

    def load(self, builder: Any, align: int) -> Any:
        """Emit their reading."""
        return builder.load(self.address, align=align, typ=self.vector)

    def store(self, builder: Any, value: Any, align: int) -> None:
        """Emit their writing."""
        builder.store(value, self.address, align=align)


def span_of(context: Any, builder: Any, kind: Any, array: Any, position: Any, size: int) -> Span:
    """Emit the place of `size` items of a C-ordered array, from a flat position on."""
    data, item = (
        context.make_array(kind)(context, builder, array).data,
        context.get_data_type(kind.dtype),
    )
    # Numba's pointer may have a type. llvmlite would skip a cast of it; LLVM drops this choice.
    start = builder.select(ir.IntType(1)(0), ir.PointerType()(None), data)
    return Span(builder.gep(start, [position], source_etype=item), ir.VectorType(item, size))


def repeated(builder: Any, value: Any, size: int) -> Any:
    """Emit a vector of `size` copies of a number."""
    first = builder.insert_element(ir.VectorType(value.type, size)(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, size)(None))
