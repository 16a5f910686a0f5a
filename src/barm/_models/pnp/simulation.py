"""Error bars by simulation: draw an array like the estimate, measure it, and see what is missed."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import fft, ndimage

from barm._linalg.cg import conjugate_gradients
from barm._models.interface import LATER_DRAWS
from barm._models.pnp.linear import aliasing
from barm._models.pnp.scan import Scan
from barm._models.pnp.shrinkage import Shrinkage
from barm._support.numbers import energy, squares
from barm._support.types import Array, Bools

# A coefficient's variance is its local energy, within these multiples of the held-out error's.
# A larger one is slow to solve for. But what is never measured needs a limit of at least the last.
_LEAST, _MOST, _LOWEST_LIMIT = 0.05, 40.0, 0.1
# The estimate is taken to show at least this share of the energy at any frequency.
_SHOWN = 0.1
_STEPS, _LATER_STEPS = 20, 10
# A cell is remote if no measurement touches any cell that is this near to it in its frame.
_REACH = 4
# Ghosts with under this share of a thing's energy are not worth simulating.
FAINT_GHOSTS = 0.03


def _within_frames(shape: tuple[int, ...], sizes: Any) -> list[int]:
    """The sizes of a filter that keeps frames apart."""
    return [1, *np.broadcast_to(sizes, len(shape))[1:]] if len(shape) > 2 else sizes


def _spectrum(x: Array) -> Array:
    sizes = _within_frames(x.shape, np.maximum(np.array(x.shape) // 8, 5))
    return np.asarray(np.maximum(ndimage.uniform_filter(squares(fft.dctn(x)), sizes), 1e-20))


@dataclass(frozen=True)
class Simulation:
    """A Gaussian prior with the estimate's local energies (Papandreou and Yuille 2010)."""

    scan: Scan
    shrinkage: Shrinkage
    mean: Array
    noise: float
    """The variance of a measurement."""
    excess: float
    """The variance of the error on a new measurement, less the noise."""
    ghosts: float
    """The share of the linear answer's aliasing that no prior is trusted to undo."""

    def aliasing(self, random: np.random.Generator) -> Array:
        return math.sqrt(self.ghosts) * aliasing(self.scan, self.mean, random)

    def _variance(self, energies: Array) -> Array:
        level = self.excess / self.scan.reach
        return np.asarray(np.minimum(energies, max(_MOST * level, _LOWEST_LIMIT)) + _LEAST * level)

    def error(self, used: Bools, random: np.random.Generator, steps: int = _STEPS) -> Array:
        """What the posterior's mean misses of one draw from the prior."""
        scan = self.scan
        prior = self.shrinkage.prior(self.mean, self._variance, random)
        truth = prior(scan.normal(random, scan.shape), 0.5)
        seen = (scan(truth) + self.noise**0.5 * scan.normal(random, len(used))) * used
        pull = conjugate_gradients(
            lambda z: scan(prior(scan.adjoint(z), 1)) * used + self.noise * z,
            seen,
            max_steps=steps,
            relative_tolerance=1e-3,
        )
        mean = prior(scan.adjoint(pull), 1)
        # So few steps leave a residual, which would pass for an error.
        mean += scan.pull(seen - scan(mean) - self.noise * pull, used, 1e-2)
        if not self.shrinkage.ordered:
            return np.asarray(truth - mean)
        # At frequencies that are seldom measured, the estimate shows only a part of the energy, so
        # the prior has too little. The simulation shows how large that part is.
        more = np.minimum(_spectrum(truth), _spectrum(self.mean)) / _spectrum(mean)
        return np.asarray(fft.idctn(fft.dctn(truth - mean) * np.clip(more, 1, 1 / _SHOWN) ** 0.5))

    def __call__(self, count: int) -> Array:
        """So many errors, each as the task's matrix."""
        scan, random = self.scan, np.random.default_rng(1)
        errors = (self.error(scan.kept, random, _LATER_STEPS) for _ in range(count))
        if self.ghosts > FAINT_GHOSTS:
            errors = (error + self.aliasing(random) for error in errors)
        return np.stack([scan.matrix(error) for error in errors])

    def __reduce__(self) -> Any:
        """A copy keeps the draws instead of the user's operator, which may not allow copying."""
        return partial, (_first, self(LATER_DRAWS))


def _first(draws: Array, count: int) -> Array:
    return draws[:count]


def remote(scan: Scan, shrinkage: Shrinkage) -> Bools:
    """The cells that are far from all that were measured. Held-out errors cannot speak for them."""
    touched = scan.sensitivity > 1e-4 * math.sqrt(energy(scan.sensitivity) / scan.sensitivity.size)
    table = touched.reshape(len(touched), -1)
    if not shrinkage.ordered:
        return ~np.outer(table.any(axis=1), table.any(axis=0)).reshape(scan.shape)
    return np.asarray(~ndimage.maximum_filter(touched, _within_frames(scan.shape, 2 * _REACH + 1)))
