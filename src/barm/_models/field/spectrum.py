"""Variances that change slowly from each coefficient of an array to the next."""

import numpy as np

from barm._support.types import Array

# Each knot is at this many times the index of the last. Closer ones overfit.
_SPACING = 2.5
_LONGEST_STEP, _DAMPING, _COARSE = 3.0, 0.7, 4
# Each knot counts this many coefficients as already fitted.
_BELIEF = 3.0


def _hats(length: int) -> Array:
    knots = [0]
    while knots[-1] < length - 1:
        knots.append(min(length - 1, max(knots[-1] + 1, round(knots[-1] * _SPACING))))
    rows = [np.interp(np.arange(length), knots, peak) for peak in np.eye(len(knots))]
    return np.array(rows, np.float32)


class Spectrum:
    """The logarithms of the `values` are linear between knots, along each axis."""

    values: Array

    def __init__(self, shape: tuple[int, ...], waves: list[int]) -> None:
        """Along the axes that hold `waves`, the finer ones may not rise again.

        With every other slice missing, the finest would explain the data as well as the slowest do.
        """
        self._waves, self._hats = waves, [_hats(length) for length in shape]

    def fit(self, powers: Array) -> None:
        """To these squared coefficients."""
        self.values = np.full_like(powers, 1e-12 + powers.mean())
        ones = self._sums(np.ones_like(powers))
        for _ in range(6):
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
        for axis in self._waves:
            finer = np.moveaxis(self.values, axis, 0)[self.values.shape[axis] // _COARSE :]
            np.minimum.accumulate(finer, axis=0, out=finer)

    def match(self, found: Array, expected: Array) -> None:
        """Scale each knot by the ratio of the squares `found` about it to those `expected`."""
        ratios = (self._sums(found) + _BELIEF) / (self._sums(expected) + _BELIEF)
        self._scale(ratios**_DAMPING)
