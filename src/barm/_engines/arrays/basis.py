"""An orthonormal basis for an array: the product of one basis for each of its axes."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np
from scipy import fft

from barm._support.axes import unfolded
from barm._support.types import Array

# Beyond this length, the fast cosine transform beats a matrix product even at a prime length.
LONGEST = 700


@lru_cache(16)
def _cosines(length: int) -> Array:
    waves = np.cos(np.outer(np.arange(length), np.arange(length) + 0.5) * np.pi / length)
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
            self.learned.get(axis, _cosines(length) if length <= LONGEST else None)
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
        """From cells to coefficients, or `back`. Each product moves the first axis to the end."""
        for length, rows in zip(self.shape, self._rows, strict=True):
            values = values.reshape(length, -1).T
            if rows is None:
                values = (fft.idct if back else fft.dct)(values, norm="ortho")
            else:
                values = values @ (rows if back else rows.T)
        return np.ascontiguousarray(values).reshape(self.shape)


def frequencies(shape: Sequence[int], weights: Sequence[float]) -> Array:
    """The grid's Laplacian under the cosine transform, with a weight for each axis."""
    waves = [2 - 2 * np.cos(np.arange(length) * math.pi / length) for length in shape]
    parts = np.ix_(*(weight * own for weight, own in zip(weights, waves, strict=True)))
    return np.asarray(sum(part.astype(np.float32) for part in parts))


class Blurs:
    """Gaussian blurs of one array of numbers that are not negative."""

    def __init__(self, values: Array) -> None:
        self._basis = Basis(values.shape)
        self._waves = self._basis(values.astype(np.float32, copy=False))

    def __call__(self, widths: Iterable[float]) -> Array:
        # The kernel is a diffusion on the grid, so it is positive however narrow.
        decay = frequencies(self._waves.shape, [width**2 / 2 for width in widths])
        gains = np.exp(-np.minimum(decay, 30))
        return np.maximum(self._basis(self._waves * gains, back=True), 0)
