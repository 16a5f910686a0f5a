"""Packs of four doubles, real or complex, or of sixteen singles; and the compile options.

The kernels loop over the rank, which is small and known only at run time. LLVM's vectoriser leaves
such loops mostly scalar, so the kernels spell out their vector operations. LLVM lowers a pack to
whatever the processor has. Arrays are C-contiguous matrices whose width is a multiple of their
pack, and nothing checks bounds.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, register_model

from barm._kernels import LANES, cache

_Function = TypeVar("_Function", bound=Callable[..., Any])
_INT = ir.IntType(32)

if numba.config.DISABLE_JIT:
    raise ImportError(
        "barm cannot run with NUMBA_DISABLE_JIT set: its kernels are vector instructions, which "
        "have no form in plain Python. Unset it."
    )


def kernel(function: _Function) -> _Function:
    """Compile `function` on first call, free of the GIL, and cache it where a folder allows."""
    return cast(_Function, cache.compiled(function, nogil=True, error_model="numpy"))


def inlined(function: _Function) -> _Function:
    """Compile `function` as a part of each kernel that calls it."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(_Function, numba.njit(forceinline=True, error_model="numpy", **options)(function))


def _primitive(typer: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(typer))


class _Pack(types.Type):  # type: ignore[misc]
    def __init__(self, item: Any, vector: Any) -> None:
        super().__init__(f"barm_pack_{item}")
        self.item, self.vector = item, vector


_PACKS = {
    types.float64: _Pack(types.float64, ir.VectorType(ir.DoubleType(), LANES)),
    types.float32: _Pack(types.float32, ir.VectorType(ir.FloatType(), 16)),
    types.complex128: _Pack(types.complex128, ir.VectorType(ir.DoubleType(), 2 * LANES)),
}
_COMPLEX = _PACKS[types.complex128]
_REAL_PARTS = [lane - lane % 2 for lane in range(2 * LANES)]


@register_model(_Pack)
class _PackModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, pack: _Pack) -> None:
        super().__init__(manager, pack, pack.vector)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array_type = signature.args[0]
    array = context.make_array(array_type)(context, builder, args[0])
    index = [context.cast(builder, args[i], signature.args[i], types.intp) for i in (1, 2)]
    item = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(item, _PACKS[array_type.dtype].vector.as_pointer())


def _shuffled(builder: Any, pack: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(pack, pack, ir.VectorType(_INT, len(lanes))(lanes))


@_primitive
def load(_: Any, array: Any, row: Any, col: Any) -> Any:
    """The pack that starts at `array[row, col]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return _PACKS[array.dtype](array, row, col), emit


@_primitive
def store(_: Any, array: Any, row: Any, col: Any, pack: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[3], _address(context, builder, signature, args), align=4)

    return types.none(array, row, col, pack), emit


@_primitive
def fetch(_: Any, array: Any, row: Any, col: Any) -> Any:
    """Start to bring `array[row, col]` into the cache."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT, _INT, _INT])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(prefetch, [address, _INT(0), _INT(3), _INT(1)])

    return types.none(array, row, col), emit


@_primitive
def splat(_: Any, value: Any) -> Any:
    """A pack of copies of `value`."""
    pack = _PACKS.get(value, _PACKS[types.float64])

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.extract_value(args[0], i) for i in (0, 1)] if pack is _COMPLEX else args
        first = pack.vector(ir.Undefined)
        for lane, part in enumerate(parts):
            first = builder.insert_element(first, part, _INT(lane))
        return _shuffled(builder, first, [i % len(parts) for i in range(pack.vector.count)])

    return pack(pack.item), emit


@_primitive
def zero(_: Any, array: Any) -> Any:
    """A pack of zeros, of the type of `array`."""
    pack = _PACKS[array.dtype]
    return pack(array), lambda *_: pack.vector([0.0] * pack.vector.count)


def _conjugated(builder: Any, pack: Any) -> Any:
    return builder.fmul(pack, _COMPLEX.vector([1.0, -1.0] * LANES))


@_primitive
def conjugate(_: Any, pack: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _conjugated(builder, args[0]) if pack == _COMPLEX else args[0]

    return pack(pack), emit


@_primitive
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`, lane by lane. `a` may be real where the others are complex."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def add(x: Any, y: Any, z: Any) -> Any:
            return builder.fadd(builder.fmul(x, y, flags=["contract"]), z, flags=["contract"])

        x, y, z = args
        if b != _COMPLEX:
            return add(x, y, z)
        if a != _COMPLEX:
            return add(_shuffled(builder, x, [lane // 2 for lane in _REAL_PARTS]), y, z)
        real, imaginary = (_shuffled(builder, x, [i + k for i in _REAL_PARTS]) for k in (0, 1))
        turned = _shuffled(builder, _conjugated(builder, y), [i ^ 1 for i in range(2 * LANES)])
        return builder.fadd(add(real, y, builder.fmul(imaginary, turned)), z)

    return b(a, b, c), emit


@_primitive
def total(_: Any, pack: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes, count = args[0], 2 if pack == _COMPLEX else 1
        while (half := lanes.type.count // 2) >= count:
            low, high = (_shuffled(builder, lanes, [*range(s, s + half)]) for s in (0, half))
            lanes = builder.fadd(low, high)
        parts = [builder.extract_element(lanes, _INT(i)) for i in range(count)]
        return cgutils.make_anonymous_struct(builder, parts) if pack == _COMPLEX else parts[0]

    return pack.item(pack), emit
