"""The factors of a stack, as if all that they leave were white noise."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from barm._engines.field.spectrum import Spectrum, transform
from barm._statistics import holdout
from barm._support.cg import conjugate_gradients
from barm._support.types import Array, Bools, Factors

_FIRST_RANK, _MOST_RANK = 8, 32
# Sweeps in which each line stands alone; then those in which it has neighbours.
_PLAIN_SWEEPS, _SMOOTH_SWEEPS, _STEPS = 6, 4, 12
# More factors are tried if the weakest is still this many times what noise could give.
_STRONG = 4.0
# The share that is held out to measure the noise, in blocks of so many frames and cells a side.
_HELD, _BLOCK = 0.08, (3, 6)


class Start(NamedTuple):
    """Arrays are frames × cells."""

    fit: Array
    error: Array
    """A random one, of the size that the fit may have."""
    least: Array
    """The variance that each cell has from its frame's factors alone."""
    rank: int
    left: float
    """The mean square of its error on cells that were held out."""


def _pairs(factors: Array) -> Array:
    return np.asarray(factors[:, :, None] * factors[:, None, :]).reshape(len(factors), -1)


def grams(weights: Array, other: Array) -> Array:
    """For each row of `weights`, the Gram matrix of `other` under them."""
    rank = other.shape[1]
    return np.asarray(weights @ _pairs(other), np.float64).reshape(len(weights), rank, rank)


class _Side(NamedTuple):
    """The regression of each frame on the cells' factors, or of each cell on the frames'."""

    shape: tuple[int, ...]
    systems: Array
    pulls: Array

    def alone(self, ridge: Array) -> Array:
        systems = self.systems + np.diag(ridge + 1e-7 * np.einsum("iaa->a", self.systems[:1]))
        return np.linalg.solve(systems, self.pulls[:, :, None])[:, :, 0].astype(np.float32)

    def with_neighbours(self, factors: Array, noise: float, shaken: bool) -> list[Array]:
        """The mean under the spectra that `factors` show; each line's covariance, given the
        others; and if `shaken`, a draw of the error.
        """
        shape = self.shape

        def waves(array: Array, back: bool = False) -> Array:
            return transform(array, shape, back=back)

        ridges = noise / Spectrum(waves(factors).T ** 2, shape).values.T
        ridges = np.minimum(ridges, 1e3 * np.einsum("iaa->a", self.systems) / len(factors))
        blocks = np.linalg.inv(self.systems + np.diag(ridges.mean(axis=0) + 1e-20))
        systems, blocks = self.systems.astype(np.float32), blocks.astype(np.float32)
        ridges = np.ascontiguousarray(ridges, np.float32)

        def apply(x: Array) -> Array:
            prior = waves(ridges * waves(x), back=True)
            return np.asarray(np.einsum("iab,ib->ia", systems, x) + prior)

        targets = [self.pulls - apply(factors)]
        if shaken:
            prior, data = np.random.default_rng(0).standard_normal((2, *factors.shape))
            data *= np.sqrt(np.einsum("iaa->ia", self.systems))
            targets.append(noise**0.5 * (data + waves(prior * np.sqrt(ridges), back=True)))
        moves = [
            conjugate_gradients(
                apply,
                target.astype(np.float32),
                lambda r: np.einsum("iab,ib->ia", blocks, r),
                max_steps=_STEPS,
                relative_tolerance=3e-3,
            )
            for target in targets
        ]
        return [factors + moves[0], noise * blocks, *moves[1:]]


def first_fit(
    shape: tuple[int, ...], values: Array, seen: Array, centres: Array, tick: Callable[[], None]
) -> Start:
    """`values` are about their cells' `centres`, with a mean square of 1; and 0 where `seen` is."""
    most, rank = int(np.clip(min(values.shape) // 3, 1, _MOST_RANK)), _FIRST_RANK
    sides = [min(_BLOCK[axis > 0], length // 4 + 1) for axis, length in enumerate(shape)]
    held = holdout.blocks(shape, sides, _HELD).reshape(seen.shape) & (seen > 0)
    held &= held.sum() < seen.sum() / 2
    while True:
        fit = _Alternation(shape, values, seen, centres, min(rank, most), held)
        for _ in range(_PLAIN_SWEEPS):
            tick()
            fit.sweep()
        if rank >= most or fit.sizes[-1] < _STRONG * fit.edge:
            break
        rank *= 2
    for sweep in range(_SMOOTH_SWEEPS):
        tick()
        fit.sweep(smooth=True, shaken=sweep + 1 == _SMOOTH_SWEEPS)
    return Start(fit.U @ fit.V.T + fit.offsets, fit.error, fit.least, len(fit.sizes), fit.left)


class _Alternation:
    def __init__(
        self,
        shape: tuple[int, ...],
        values: Array,
        seen: Array,
        centres: Array,
        rank: int,
        held: Bools,
    ) -> None:
        self._shape, self._whole, self._centres = shape, (values, seen), centres
        self._values, self._seen, self._held = values * ~held, seen * ~held, np.flatnonzero(held)
        self._count, self._noise, self.left = float(seen.sum(dtype=np.float64)), 0.25, 1.0
        self.U = np.random.default_rng(0).standard_normal((len(values), rank), np.float32)
        self.V, self.offsets = np.zeros((len(centres), rank), np.float32), 0 * centres
        self.sizes = np.zeros(rank)
        self.error = self.least = np.zeros((1, 1), np.float32)

    @property
    def edge(self) -> float:
        """The singular value that the noise would reach."""
        reach = np.sqrt(self._count / np.array(self._values.shape)).sum()
        return float(reach * self._noise**0.5 * self._values.size / self._count)

    def sweep(self, *, smooth: bool = False, shaken: bool = False) -> None:
        """Alone, a line has a prior like the nuclear norm's, which spares the strong factors."""
        values, seen = self._whole if shaken else (self._values, self._seen)
        noise = self._noise
        ridge = self._count / values.size * self.edge**2 / np.maximum(self.sizes, self.edge)
        design = np.column_stack([self.U, np.ones(len(values), np.float32)])
        cells = _Side(self._shape[1:], grams(seen.T, design), values.T @ design)
        if smooth:  # It is the whole mean that is like its neighbours', not its correction.
            cells.pulls[:] += cells.systems[:, :, -1] * self._centres[:, None]
            whole = np.column_stack([self.V, self.offsets + self._centres])
            found, *across = cells.with_neighbours(whole, noise, shaken)
            found[:, -1] -= self._centres
        else:
            found = cells.alone(np.append(ridge, 1e-3 * noise))
        V, self.offsets = found[:, :-1], found[:, -1]
        centred = (values - self.offsets) * seen
        frames = _Side(self._shape[:1], grams(seen, V), centred @ V)
        U, *down = (
            frames.with_neighbours(self.U, noise, shaken) if smooth else [frames.alone(ridge)]
        )
        if shaken:
            self.error = design @ across[1].T + down[1] @ V.T
            self.least = down[0].reshape(len(U), -1).astype(np.float32) @ _pairs(V).T
        else:
            missed = np.square(self._whole[0] - self.offsets - U @ V.T).ravel()[self._held]
            # A few cells may be undetermined without the blocks.
            self.left = (
                float(np.minimum(missed, np.quantile(missed, 0.9)).mean()) if len(missed) else 1.0
            )
        self._noise = max(noise / 8, self.left, 1e-10)
        P, s, Q = Factors.of_product(U, V)
        kept = s > (0.1 * min(self.edge, s[0]) if smooth else -1)
        kept[0] = True
        self.sizes = s[kept]
        self.U, self.V = (side[:, kept] * np.sqrt(self.sizes) for side in (P, Q))
