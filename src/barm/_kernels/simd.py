"""A pack of four doubles as a Numba type, and the compile options that all kernels share.

The kernels loop over the rank, which is small and known only at run time. LLVM's vectoriser leaves
such loops mostly scalar, so the kernels spell out their vector operations. LLVM lowers a pack to
whatever the processor has. Arrays are C-contiguous float64 matrices whose width is a multiple of
`LANES`, and nothing checks bounds.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.caching import FunctionCache
from numba.extending import intrinsic, models, register_model

LANES = 4

_Function = TypeVar("_Function", bound=Callable[..., Any])
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT = ir.IntType(32)


class _Cache(FunctionCache):  # type: ignore[misc]
    """A cache that is damaged, or cannot be written, costs a compilation and nothing more."""

    def load_overload(self, *key: Any) -> Any:
        try:
            return super().load_overload(*key)
        except Exception:  # Reading a truncated file can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *entry: Any) -> None:
        with suppress(Exception):
            super().save_overload(*entry)


def kernel(function: _Function) -> _Function:
    """Compile `function` on first call, free of the GIL, and cache it where a folder allows."""
    compiled: Any = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError):  # Numba found no writable cache folder.
        compiled._cache = _Cache(function)
    return cast(_Function, compiled)


def inlined(function: _Function) -> _Function:
    """Compile `function` as a part of each kernel that calls it."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(_Function, numba.njit(forceinline=True, error_model="numpy", **options)(function))


def _primitive(typer: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(typer))


class _Pack(types.Type):  # type: ignore[misc]
    pass


_pack = _Pack("barm_pack")


@register_model(_Pack)
class _PackModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array_type = signature.args[0]
    array = context.make_array(array_type)(context, builder, args[0])
    index = [context.cast(builder, args[i], signature.args[i], types.intp) for i in (1, 2)]
    item = cgutils.get_item_pointer(context, builder, array_type, array, index)
    return builder.bitcast(item, _VECTOR.as_pointer())


@_primitive
def load(_: Any, array: Any, row: Any, col: Any) -> Any:
    """`array[row, col:col + 4]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _pack(array, row, col), emit


@_primitive
def store(_: Any, array: Any, row: Any, col: Any, pack: Any) -> Any:
    """`array[row, col:col + 4] = pack`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[3], _address(context, builder, signature, args), align=8)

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
    """Four copies of `value`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), args[0], _INT(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INT, LANES)([0] * LANES))

    return _pack(types.float64), emit


@_primitive
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        product = builder.fmul(args[0], args[1], flags=["contract"])
        return builder.fadd(product, args[2], flags=["contract"])

    return _pack(a, b, c), emit


@_primitive
def total(_: Any, pack: Any) -> Any:
    """The sum of the four lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        swapped = builder.shuffle_vector(args[0], args[0], ir.VectorType(_INT, LANES)([2, 3, 0, 1]))
        pairs = builder.fadd(args[0], swapped)
        return builder.fadd(*(builder.extract_element(pairs, _INT(lane)) for lane in (0, 1)))

    return types.float64(pack), emit
