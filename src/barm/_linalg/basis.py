"""An orthonormal basis for an array: the product of one basis for each of its axes."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache, partial
from itertools import pairwise

import numpy as np
from scipy import fft

from barm._support.axes import other_axes, unfolded
from barm._support.threads import side_by_side
from barm._support.types import Array

# The fast cosine transform beats a matrix product beyond the first length if that has only small
# prime factors, and beyond the second in any case.
_QUICK, LONGEST = 128, 700
# A product with so many cells is cut into this many parts, which threads can share.
_SHARED, _PARTS = 300_000, 4


def _is_quick(length: int) -> bool:
    return length > LONGEST or (length > _QUICK and fft.next_fast_len(length, real=True) == length)


@lru_cache(16)
def _cosines(length: int, count: int | None = None) -> Array:
    waves = np.cos(np.outer(np.arange(count or length), np.arange(length) + 0.5) * np.pi / length)
    return np.asarray(waves / np.linalg.norm(waves, axis=1, keepdims=True), np.float32)


def gram(array: Array, axis: int) -> Array:
    """The inner products of the slices along this axis."""
    slices = unfolded(array, axis)
    return np.asarray(slices @ slices.T, np.float64)


class Basis:
    """Cosines along every axis, except where an axis has `learned` factors in their place."""

    def __init__(self, shape: Sequence[int], learned: dict[int, Array] | None = None) -> None:
        self.shape, self.learned = tuple(shape), learned or {}
        self._rows = [
            self.learned.get(axis, None if _is_quick(length) else _cosines(length))
            for axis, length in enumerate(shape)
        ]

    @classmethod
    def fitted(cls, whole: Array, axes: Iterable[int]) -> "Basis":
        """The principal components of a `whole` array along these axes, strongest first.

        Each fibre counts by its size rather than its square, or a few would decide everything.
        """
        basis = cls(whole.shape)
        for axis in axes:
            coefficients = basis(whole)
            coefficients /= (np.mean(coefficients**2, axis, keepdims=True) + 1e-12) ** 0.25
            turn = np.linalg.eigh(gram(coefficients, axis))[1][:, ::-1].T
            own = (turn @ _cosines(whole.shape[axis])).astype(np.float32)
            basis = cls(whole.shape, basis.learned | {axis: own})
        return basis

    def __call__(self, values: Array, *, back: bool = False) -> Array:
        """From cells to coefficients, or `back`."""
        buffers = [np.empty(values.size, np.result_type(values, np.float32)) for _ in range(2)]
        return _transformed(values.reshape(self.shape), self._rows, buffers, back=back)

    def leading(self, counts: Sequence[int]) -> list[Array | None]:
        """For each axis, at least so many of its first rows; None for the fast transform of all."""
        return [
            rows[:count] if rows is not None else _cosines(n, count) if count <= _QUICK else None
            for rows, count, n in zip(self._rows, counts, self.shape, strict=True)
        ]


def _along(values: Array, matrix: Array, axis: int, out: Array | None = None) -> Array:
    """The `matrix` times each fibre along this axis. `out` is flat."""
    (count, length), before, after = matrix.shape, values.shape[:axis], values.shape[axis + 1 :]
    out = np.empty(values.size // length * count, values.dtype) if out is None else out
    tail = math.prod(after)
    source, target = values.reshape(-1, length, tail), out.reshape(-1, count, tail)

    def product(part: slice) -> None:
        if tail == 1:
            np.matmul(source[part, :, 0], matrix.T, out=target[part, :, 0])
        elif before:
            np.matmul(matrix, source[part], out=target[part])
        else:
            np.matmul(matrix, source[..., part], out=target[..., part])

    if values.size < _SHARED:
        product(slice(None))
    else:
        ends = np.linspace(0, len(source) if before or tail == 1 else tail, _PARTS + 1, dtype=int)
        side_by_side([partial(product, slice(*own)) for own in pairwise(ends)], values.size * count)
    return out.reshape(*before, count, *after)


def _transformed(
    values: Array, rows: list[Array | None], buffers: list[Array], *, back: bool
) -> Array:
    """The result is in one of two flat `buffers`. Fresh memory would cost as much as the work."""
    quick, (target, other) = [axis for axis, own in enumerate(rows) if own is None], buffers
    if np.may_share_memory(values, target):
        target, other = other, target
    # An axis shrinks as early as it can, and grows as late as it can.
    pairs = [(axis, own) for axis, own in enumerate(rows) if own is not None]
    steps: list[tuple[int, Array | None]] = [
        *sorted(pairs, key=lambda p: len(p[1]) / p[1].shape[1])
    ]
    if quick:
        steps.append((0, None))
    for axis, own in steps[::-1] if back else steps:
        if own is None:
            np.copyto(out := target[: values.size].reshape(values.shape), values)
            out = (fft.idctn if back else fft.dctn)(out, axes=quick, norm="ortho", overwrite_x=True)
        else:
            own = own.T if back else own
            out = _along(values, own, axis, target[: values.size // own.shape[1] * len(own)])
        values, target, other = out, other, target
    return values


class Filter:
    """Multiplies an array's coefficients by positive `gains`, to within a factor of `slack`.

    Fine coefficients tend to have one gain. Those need not be worked out, which saves most of the
    work on a smooth field.
    """

    def __init__(self, basis: Basis, gains: Array, slack: float, buffers: list[Array]) -> None:
        base = gains[(-1,) * gains.ndim]
        apart, counts = (gains > slack * base) | (slack * gains < base), []
        for axis in range(gains.ndim):
            last = np.flatnonzero(apart.any(other_axes(apart, axis))).max(initial=0)
            counts.append(int(last) + 1)
        self._rows, self._buffers = basis.leading(counts), buffers
        gains = gains[tuple(slice(None if own is None else len(own)) for own in self._rows)]
        self._base = base * np.float32(gains.size < apart.size)
        self._gains = gains - self._base

    def __call__(self, values: Array, out: Array) -> Array:
        waves = _transformed(values, self._rows, self._buffers, back=False)
        waves *= self._gains
        np.multiply(values, self._base, out=out)
        out += _transformed(waves, self._rows, self._buffers, back=True)
        return out


def frequencies(shape: Sequence[int], weights: Sequence[float]) -> Array:
    """The grid's Laplacian under the cosine transform, with a weight for each axis."""
    waves = [2 - 2 * np.cos(np.arange(length) * math.pi / length) for length in shape]
    parts = np.ix_(*(weight * own for weight, own in zip(weights, waves, strict=True)))
    return np.asarray(sum(part.astype(np.float32) for part in parts))


def blurred(values: Array, widths: Iterable[float]) -> Array:
    """A Gaussian blur of numbers that are not negative, with a width for each axis."""
    values = values.astype(np.float32, copy=False)
    for axis, (length, width) in enumerate(zip(values.shape, widths, strict=True)):
        # The kernel is a diffusion on the grid, so it is positive however narrow.
        gains = np.exp(-np.minimum(frequencies([length], [width**2 / 2]), 30))
        if width and length > LONGEST:
            waves = fft.dct(np.moveaxis(values, axis, -1)) * gains
            values = np.moveaxis(fft.idct(waves, overwrite_x=True), -1, axis)
        elif width:
            values = _along(values, _cosines(length).T * gains @ _cosines(length), axis)
    return np.maximum(values, 0)
