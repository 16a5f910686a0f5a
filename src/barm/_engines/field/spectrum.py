"""The cosine transform of a stack, and variances that change slowly with its frequencies."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft

from barm._support.types import Array

# Between these lengths, the fast transform beats a matrix product if their prime factors are small.
_SHORTEST, _LONGEST = 48, 256
# Each knot of a spectrum is at this many times the frequency of the last. Closer ones overfit.
_SPACING = 2.5
_LONGEST_STEP = 3.0
# A first fit counts this many coefficients at each knot as already fitted.
_BELIEF = 3.0


@lru_cache(16)
def _cosines(length: int) -> Array:
    waves = np.cos(np.outer(np.arange(length), np.arange(length) + 0.5) * np.pi / length)
    return np.asarray(waves / np.linalg.norm(waves, axis=1, keepdims=True), np.float32)


def transform(
    values: Array, shape: Sequence[int], *, back: bool = False, spoil: bool = False
) -> Array:
    """The orthonormal DCT of `values`, whose leading axes are taken to have this shape.

    If it may `spoil` them, it works in place where it can.
    """
    out, fast = values, []
    for axis, length in enumerate(shape):
        if length > _LONGEST or (length >= _SHORTEST and fft.next_fast_len(length, True) == length):
            fast.append(axis)
            continue
        waves = _cosines(length).T if back else _cosines(length)
        out = out.reshape(math.prod(shape[:axis]), length, -1)
        out = out[:, :, 0] @ waves.T if out.shape[2] == 1 else waves @ out
    if fast:
        run, own = fft.idctn if back else fft.dctn, spoil or out is not values
        out = run(out.reshape(*shape, -1), axes=fast, norm="ortho", overwrite_x=own)
    return out.reshape(values.shape)


def blur(shape: Sequence[int], widths: Sequence[float]) -> Array:
    """What a Gaussian blur of these widths multiplies the transform by, as frames × cells."""
    gains = np.ones(1, np.float32)
    for length, width in zip(shape, widths, strict=True):
        # The kernel is a diffusion on the grid, so it is positive however narrow.
        own = np.exp(width**2 * (np.cos(np.arange(length) * np.pi / length) - 1))
        gains = np.multiply.outer(gains, np.where(own > 1e-8, own, 0).astype(np.float32))
    return gains.reshape(shape[0], -1)


def _hats(length: int) -> Array:
    knots = [0]
    while knots[-1] < length - 1:
        knots.append(min(length - 1, max(knots[-1] + 1, round(knots[-1] * _SPACING))))
    rows = [np.interp(np.arange(length), knots, peak) for peak in np.eye(len(knots))]
    return np.array(rows, np.float32)


class Spectrum:
    """Variances whose logarithms are linear between knots, along each of the last axes.

    Those axes have the given `shape`. Anything before them, such as a factor, stands alone.
    """

    def __init__(self, powers: Array, shape: Sequence[int]) -> None:
        """Starts as the best fit to these squared coefficients."""
        self._hats = [np.eye(powers.size // math.prod(shape), dtype=np.float32), *map(_hats, shape)]
        self.values = np.full_like(powers, 1e-12 + powers.mean())
        ones = self._sums(np.ones_like(powers))
        for _ in range(5):
            self._scale((self._sums(powers / self.values) + _BELIEF) / (ones + _BELIEF))

    def _sums(self, values: Array) -> Array:
        for hats in self._hats:
            values = values.reshape(hats.shape[1], -1).T @ hats.T
        return values

    def _scale(self, ratios: Array) -> None:
        steps = np.clip(np.log(ratios), -_LONGEST_STEP, _LONGEST_STEP)
        for hats in self._hats:
            steps = steps.reshape(len(hats), -1).T @ hats
        self.values = np.maximum(self.values * np.exp(steps.reshape(self.values.shape)), 1e-12)

    def match(self, found: Array, expected: Array, belief: float, damping: float) -> None:
        """Scale each knot by the ratio of the squares `found` about it to those `expected`."""
        self._scale(((self._sums(found) + belief) / (self._sums(expected) + belief)) ** damping)
