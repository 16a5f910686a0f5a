"""A large pattern's products and steps in single precision.

Each step is judged by a residual in double precision, so the answer is still exact.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from barm import _kernels as kernels
from barm._linalg.base import LinearSystem
from barm._linalg.sides import Side, aligned
from barm._support.threads import over_rows, summed_over_rows
from barm._support.types import Array, Floats, Pair

# With fewer entries the factors fit in the cache, and the kernels are not worth compiling.
LEAST_ENTRIES = 200_000
MOST_RANK = 32
_LANES = 16


def narrowed(factor: Floats, unit: float = 1.0) -> Array:
    """`factor · unit` in single precision, padded to whole packs."""
    rows, rank = factor.shape
    result = aligned(rows, -(-rank // _LANES) * _LANES, np.float32)
    _by_lines(
        lambda s: np.multiply(factor[s], unit, out=result[s, :rank], casting="same_kind"), result
    )
    return result


def _widened(factor: Array, rank: int, unit: float) -> Floats:
    result = np.empty((len(factor), rank))
    _by_lines(lambda s: np.multiply(factor[s, :rank], unit, out=result[s], dtype=float), result)
    return result


def _by_lines(task: Callable[[slice], object], like: Array) -> None:
    over_rows(lambda a, b: task(slice(a, b)), len(like), 8 * like.size)


def _packs(factor: Array) -> tuple[int, ...]:
    return tuple(range(0, factor.shape[1], _LANES))


def _given(*arrays: Array | None) -> list[Array]:
    return [np.zeros((0, _LANES), np.float32) if array is None else array for array in arrays]


def _size(values: Floats) -> float:
    return float(np.sqrt(np.vdot(values, values) / max(values.size, 1))) or 1.0


class RoughMatrix:
    """Values on a pattern, in the order of its rows. Products are right to seven digits."""

    def __init__(self, side: Side, values: Floats, columns: int, unit: float = 0.0) -> None:
        self._side, self._values, self._columns = side, values, columns
        self._unit, self._transposed = unit or _size(values), False

    @property
    def T(self) -> "RoughMatrix":
        other = RoughMatrix(self._side, self._values, self._columns, self._unit)
        other._transposed = not self._transposed
        return other

    def __matmul__(self, other: Floats, /) -> Floats:
        if not 0 < other.shape[1] <= MOST_RANK:
            parts = (other[:, c : c + MOST_RANK] for c in range(0, other.shape[1], MOST_RANK))
            length = self._columns if self._transposed else len(self._side.counts)
            return np.hstack([np.zeros((length, 0)), *(self @ part for part in parts)])
        side, size = self._side, _size(other)
        factor = narrowed(other, 1 / size)
        given = side.starts, side.index, self._values, 1 / self._unit, factor, _packs(factor)
        work = len(side.index) * factor.shape[1]
        if self._transposed:

            def part(first: int, stop: int) -> Array:
                out = aligned(self._columns, factor.shape[1], np.float32)
                kernels.single.multiply_transposed(first, stop, *given, out)
                return out

            out = summed_over_rows(part, side.starts, work)
        else:
            out = aligned(len(side.counts), factor.shape[1], np.float32)
            over_rows(lambda a, b: kernels.single.multiply(a, b, *given, out), side.starts, work)
        return _widened(out, other.shape[1], size * self._unit)


def inverse_grams(side: Side, V: Array, ridge: Floats, rows: slice = slice(None)) -> Array | None:
    """The blocks of these rows, or None if one is too ill-conditioned. V is `narrowed`."""
    first, stop, _ = rows.indices(len(side.counts))
    ridges, starts, width = np.atleast_2d(ridge), side.starts[first : stop + 1], V.shape[1]
    out = aligned((stop - first) * ridges.shape[1], width, np.float32)

    def part(a: int, b: int) -> bool:
        given = starts, side.index, side.kernel_weights, V, ridges, _packs(V)
        return kernels.single.inverse_grams(a, b, *given, aligned(width, width, np.float32), out)

    whole = rows == slice(None)
    return out if all(over_rows(part, starts, whole * len(side.index) * width**2)) else None


def step_system(long: Side, short: Side, factors: Pair, ridges: Pair) -> LinearSystem | None:
    """As `Elimination.step_system`, with each pair given for the long side first."""
    (U, V), rank = map(narrowed, factors), factors[0].shape[1]
    blocks = inverse_grams(long, V, ridges[0])
    if blocks is None or (others := inverse_grams(short, U, ridges[1])) is None:
        return None
    ridge, unit = narrowed(ridges[1][None]), 1.0

    def eliminate(x: Array | None, pull: Array | None, rows: Array | None) -> Array:
        def part(first: int, stop: int) -> Array:
            out = None if rows is not None else aligned(len(V), V.shape[1], np.float32)
            if out is not None and x is not None and not first:
                np.multiply(x, ridge, out=out)
            scratch = np.empty(long.longest, np.float32), aligned(2, V.shape[1], np.float32)
            given: tuple[Any, ...] = (
                long.starts,
                long.index,
                long.kernel_weights,
                U,
                V,
                blocks,
                *_given(x, pull),
                _packs(V),
            )
            rest: tuple[Any, ...] = *scratch, *_given(rows, out)
            kernels.single.eliminate(first, stop, *given, *rest)
            return np.zeros(0) if out is None else out

        return summed_over_rows(part, long.starts, 4 * len(long.index) * V.shape[1])

    def pack(descent: Pair) -> Array:
        nonlocal unit
        unit = max(map(_size, descent))
        left, right = (narrowed(each, 1 / unit) for each in descent)
        right -= eliminate(None, left, None)
        return right

    def unpack(x: Array, descent: Pair) -> Pair:
        rows = aligned(len(U), U.shape[1], np.float32)
        eliminate(narrowed(x), narrowed(descent[0], 1 / unit), rows)
        return _widened(rows, rank, unit), _widened(x, rank, unit)

    def precondition(x: Array) -> Array:
        out = aligned(len(x), x.shape[1], np.float32)
        over_rows(
            lambda a, b: kernels.single.times_blocks(a, b, others, x, out), len(x), others.size
        )
        return out

    return LinearSystem(lambda x: eliminate(x, None, None), precondition, pack, unpack)
