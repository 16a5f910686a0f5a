"""Variances that change slowly from each coefficient of an array to the next."""

from functools import cached_property, reduce

import numpy as np

from barm._support.types import Array

# Each knot is at this many times the index of the last. Closer ones overfit.
_SPACING = 2.5
_LONGEST_STEP, _DAMPING, _COARSE = 3.0, 0.7, 4
# Each knot counts this many coefficients as already fitted.
_BELIEF = 3.0
# A knot with this many coefficients has half a say in how far a spectrum is off.
_MANY = 100


def _hats(length: int) -> Array:
    knots = [0]
    while knots[-1] < length - 1:
        knots.append(min(length - 1, max(knots[-1] + 1, round(knots[-1] * _SPACING))))
    rows = [np.interp(np.arange(length), knots, peak) for peak in np.eye(len(knots))]
    return np.array(rows, np.float32)


def resampled(variances: Array, shape: tuple[int, ...]) -> Array:
    """The same spectrum, at the waves of an array of another shape."""
    logs = np.log(variances)
    for axis, (old, new) in reversed(list(enumerate(zip(variances.shape, shape, strict=True)))):
        if old != new:
            waves = np.minimum(np.arange(new) * old / new, old - 1)
            low, high = (logs.take(own(waves).astype(int), axis) for own in (np.floor, np.ceil))
            shares = np.float32(waves % 1).reshape(-1, *[1] * (len(shape) - axis - 1))
            logs = low + shares * (high - low)
    return np.asarray(np.exp(logs))


class Spectrum:
    """The logarithms of the `values` are linear between knots, along each axis."""

    def __init__(self, values: Array, waves: list[int]) -> None:
        """Along the axes that hold `waves`, the variances never rise.

        Slow waves are few, so chance would make some far too small, and the gaps would then have to
        cancel them. And with every other slice missing, the finest would explain the data as well
        as the slowest do.
        """
        self.values, self._waves = values, waves
        self._hats = [_hats(length) for length in values.shape]
        places = [hats.argmax(axis=1) for hats in self._hats]
        self._knots = np.log(values[np.ix_(*places)])
        self._middles = [np.count_nonzero(own <= (own[-1] + 1) // _COARSE) - 1 for own in places]

    @classmethod
    def fitted(cls, powers: Array, waves: list[int]) -> "Spectrum":
        """To these squared coefficients."""
        spectrum = cls(np.full_like(powers, 1e-12 + powers.mean()), waves)
        for _ in range(6):
            found = spectrum._sums(powers / spectrum.values)
            spectrum._scale((found + _BELIEF) / (spectrum._counts + _BELIEF))
        return spectrum

    @cached_property
    def _counts(self) -> Array:
        return np.asarray(reduce(np.multiply.outer, (own.sum(axis=1) for own in self._hats)))

    def _sums(self, values: Array) -> Array:
        """About each knot."""
        for hats in self._hats:
            values = values.reshape(hats.shape[1], -1).T @ hats.T
        return values.reshape(self._counts.shape)

    def _between(self, knots: Array) -> Array:
        for hats in self._hats:
            knots = knots.reshape(len(hats), -1).T @ hats
        return knots.reshape(self.values.shape)

    def smoothed(self, squares: Array) -> Array:
        means = (self._sums(squares) + _BELIEF * squares.mean()) / (self._counts + _BELIEF)
        return np.asarray(np.exp(self._between(np.log(means + 1e-30))))

    def _scale(self, ratios: Array) -> None:
        self._knots = self._knots + np.clip(np.log(ratios), -_LONGEST_STEP, _LONGEST_STEP)
        for axis in self._waves:
            along, middle = np.moveaxis(self._knots, axis, 0), self._middles[axis]
            np.minimum.accumulate(along[middle:], axis=0, out=along[middle:])
            np.maximum.accumulate(along[middle::-1], axis=0, out=along[middle::-1])
        self._knots = np.maximum(self._knots, np.float32(np.log(1e-12)))
        self.values = np.exp(self._between(self._knots))

    def match(self, found: Array, expected: Array) -> float:
        """Scale each knot by the ratio of the squares `found` about it to those `expected`.

        Returns the typical logarithm of that ratio.
        """
        ratios = (self._sums(found) + _BELIEF) / (self._sums(expected) + _BELIEF)
        self._scale(ratios**_DAMPING)
        weights = self._counts / (self._counts + _MANY)
        return float(np.sqrt(np.average(np.log(ratios) ** 2, weights=weights)))
