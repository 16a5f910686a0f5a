"""A Gibbs chain for `x = Σₖ uₖ ⊗ vₖ ⊗ wₖ ⊗ … + noise`, with one factor for each axis.

Each axis is drawn in turn, as a regression of its slices on the products of the others' factors.
It has a learned mean, a covariance between its factors, a correlation between neighbours, and a
noise level for each slice (compare Xiong et al. 2010).
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np

from barm import _kernels as kernels
from barm._linalg.sides import width
from barm._models.interface import Model
from barm._models.variances import line_variances
from barm._support.axes import other_axes
from barm._support.types import Array, Bools

_MOST, _FINEST = 39, 2**11
# The multiply-adds that a sweep may take, unless that leaves fewer factors than this.
_WORK, _FEWEST = 1.5e9, 16
# The prior's scale for a factor's variance, in each of two chains. The wider one allows for unusual
# slices, and the narrower finds a plain rank sooner.
_SCALES = 4.0, 0.3
# A factor's correlation is pooled with the others' as if by this many more neighbours.
_POOLED = 20
# The sweeps of a batch, the batches, and how many of those are left out of the mean.
_SWEEPS, _BATCHES, _BURNED, _LAST_SWEEPS = 5, 11, 3, 10
# A chain whose noise falls to this share of it in two batches may run this many times as long.
_FALLING, _LONGER = 0.8, 4


def _products(factors: list[Array]) -> Array:
    """A row for each combination of the factors' rows."""
    return reduce(lambda a, b: (a[:, None] * b).reshape(-1, b.shape[1]), factors)


def _count_for(seen: Bools) -> int:
    """As many factors as the data can support, and the time allows."""
    sides, counts = sum(seen.shape), np.arange(1.0, _MOST + 1)
    affordable = np.sum(seen.size * counts**2 + 12 * sides * counts**3 <= _WORK)
    supported = min(2 + seen.sum() / sides, seen.size / max(seen.shape))
    return int(max(min(supported, max(affordable, _FEWEST)), 1))


class TensorFactors(Model):
    def __init__(self, values: Array, seed: int, effort: float) -> None:
        """`values` have a deviation of about 1. The work is least with the longest axis last."""
        self._order = np.argsort(values.shape, kind="stable")
        self._show(values)
        count, self._effort = _count_for(~np.isnan(values)), effort
        self._random, shape = np.random.default_rng(seed), self._seen.shape
        self._sides = [0.5 * self._random.standard_normal((length, count)) for length in shape]
        self._noise, self._scales = 1.0, [np.ones(length) for length in shape]
        self._upper, self._sweeps = np.triu_indices(count), 0
        self._scratch = np.zeros((width(count + 1) + 2, width(count + 1)))
        self._scale = _SCALES[seed % 2]
        self._restart_average()

    def steps(self) -> Iterator["TensorFactors"]:
        """Batches of sweeps. Only those after the noise has stopped falling are averaged."""
        planned, noises = round(_BATCHES * self._effort**0.5), [np.inf, np.inf]
        for batch in range(_LONGER * planned):
            falling = noises[-1] < _FALLING * noises[-3] if batch else True
            if batch >= planned and not falling:
                return
            if batch <= _BURNED or falling:
                self._restart_average()
            for _ in range(_SWEEPS):
                self.sweep()
            noises.append(float(self._noise_at_cells().mean()))
            yield self

    def updated(self, values: Array, *, thorough: bool) -> Iterator["TensorFactors"]:
        if thorough:
            self._show(values)
            self._restart_average()
            for _ in range(round(_LAST_SWEEPS * self._effort)):
                self.sweep()
            yield self

    def _show(self, values: Array) -> None:
        seen = ~np.isnan(values)
        self._seen = np.ascontiguousarray(seen.transpose(self._order), np.float32)
        # A chain magnifies the last bit of its input, which a change of unit could alter.
        values = np.where(seen, np.round(values * _FINEST) / _FINEST, 0)
        self._values = np.ascontiguousarray(values.transpose(self._order))
        self._slices = [self._seen.sum(other_axes(seen, a), float) for a in range(seen.ndim)]

    def _restart_average(self) -> None:
        self._count, self._total, self._squares = 0, *np.zeros((2, *self._seen.shape), np.float32)

    def _given_order(self, array: Array) -> Array:
        return np.ascontiguousarray(array.transpose(np.argsort(self._order)))

    @property
    def mean(self) -> Array:
        return self._given_order(self._total / self._count)

    def denoised(self) -> tuple[Array, Array]:
        return self.mean, self._given_order(self._noise_at_cells())

    def rough_variance(self) -> float:
        return float(np.median(self._noise_at_cells().ravel()[::17]))

    def variance(self) -> Array:
        spread = self._squares / self._count - (self._total / self._count) ** 2
        return self._given_order(np.maximum(spread, 0) + self._noise_at_cells())

    def _noise_at_cells(self) -> Array:
        scales = [self._noise * self._scales[0], *self._scales[1:]]
        return reduce(np.multiply.outer, (each.astype(np.float32) for each in scales))

    def sweep(self) -> None:
        shape, last = self._seen.shape, self._seen.ndim - 1
        weights = self._seen / self._noise_at_cells()
        flat, pulls = (
            weights.reshape(-1, shape[-1]),
            (weights * self._values).reshape(-1, shape[-1]),
        )
        sides = [side.astype(np.float32) for side in self._sides]
        pairs = [self._pairs(side) for side in sides]
        # One large product sums over the last axis, on behalf of all the others.
        sums = [(a @ b[-1]).reshape(*shape[:-1], -1) for a, b in ((flat, pairs), (pulls, sides))]
        for axis in range(last):
            grams, targets = (
                _summed(a, b, axis) for a, b in zip(sums, (pairs, sides), strict=True)
            )
            sides[axis] = self._draw_side(axis, grams, targets)
            pairs[axis] = self._pairs(sides[axis])
        design = _products(sides[:-1])
        own = self._draw_side(last, flat.T @ _products(pairs[:-1]), pulls.T @ design)
        draw = (design @ own.T).reshape(shape)
        self._learn_noise(np.square(self._values - draw) * weights)
        self._count, self._sweeps = self._count + 1, self._sweeps + 1
        self._total += draw
        self._squares += draw**2

    def _pairs(self, side: Array) -> Array:
        """The products of each row's factors. Unlike indexing, `take` keeps rows contiguous."""
        return np.asarray(side.take(self._upper[0], 1) * side.take(self._upper[1], 1))

    def _learn_noise(self, energies: Array) -> None:
        axis = self._sweeps % energies.ndim
        sums, counts = energies.sum(other_axes(energies, axis), float), self._slices[axis]
        ratio = max(sums.sum() / self._random.chisquare(counts.sum()), 1e-6)
        self._noise = max(self._noise * ratio, 1e-8)
        if self._sweeps > energies.ndim:
            scales = line_variances(self._random, sums / ratio * self._scales[axis], counts)
            self._scales[axis] = np.minimum(scales, 1e4)

    def _prior(self, side: Array) -> tuple[Array, Array, Array]:
        """A draw of the factors' mean and of their innovations' precision; and their lags."""
        (length, count), random = side.shape, self._random
        mean = side.sum(axis=0) / (length + 1)
        shocks = side - mean
        lags = np.sum(shocks[1:] * shocks[:-1], axis=0) / (np.sum(shocks**2, axis=0) + 1e-12)
        lags = np.clip((length * lags + _POOLED * lags.mean()) / (length + _POOLED), 0, 0.99)
        shocks[1:] -= lags * shocks[:-1]
        shocks[0] *= np.sqrt(1 - lags**2)
        # Bartlett's draw from a Wishart distribution.
        root: Array = np.tril(random.standard_normal((count, count)), -1)
        root += np.diag(np.sqrt(random.chisquare(length + count - np.arange(count))))
        scatter = np.linalg.cholesky(shocks.T @ shocks + self._scale * np.eye(count))
        root = np.linalg.solve(scatter.T, root)
        mean += np.linalg.solve(root.T, random.standard_normal(count)) / np.sqrt(length + 1)
        return mean, root @ root.T, lags

    def _draw_side(self, axis: int, grams: Array, targets: Array) -> Array:
        side = self._sides[axis]
        shocks = self._random.standard_normal(side.shape)
        grams, targets = np.ascontiguousarray(grams), np.ascontiguousarray(targets)
        kernels.gibbs.draw_slices(grams, targets, *self._prior(side), shocks, side, self._scratch)
        return side.astype(np.float32)


def _summed(table: Array, sides: list[Array], axis: int) -> Array:
    """Sum `table` against the factors of every axis but this one. Its last axis lists factors."""
    for other in reversed(range(table.ndim - 1)):
        if other != axis:
            table = np.einsum("...ik,ik->...k", np.moveaxis(table, other, -2), sides[other])
    return table
