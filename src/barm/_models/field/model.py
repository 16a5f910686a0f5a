"""A Gaussian whose coefficients in a `Basis` are independent, with variances that are learned.

Under cosines it is a local field. Under learned factors it is of low rank along those axes, as far
as the data are. The variance that all coefficients share is the noise.

An array is simulated from the model and hidden by the same gaps, and every step is taken on both.
The variances are scaled until its residuals match the data's, which is MacKay's update. Its errors,
which are known, are the posterior's spread (conditional simulation).
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from barm._data.order import ORDERED, roughness
from barm._linalg.basis import Basis, Blurs
from barm._linalg.inpainting import inpainted
from barm._models.field import spread
from barm._models.field.spectrum import Spectrum
from barm._models.interface import Model
from barm._support.threads import serial_blas, side_by_side
from barm._support.types import Array, Bools

# A round takes more steps of conjugate gradients on a small array, up to this many cells in all.
_STEPS, _MOST_STEPS, _VISITS = 6, 30, 6e5
# The solver adds white noise to the model, as the paper anneals λ: without it, a smooth field's
# system is too stiff. It is a share of the gaps' squared error, which cools with each round.
_FIRST_NUGGET, _LAST_NUGGET, _COOLING = 0.5, 0.02, 0.6
# The whole spectrum would be the exact preconditioner if gaps had no edges. They are mostly edge,
# so it is taken to the first power here. In a smooth field, a cell also moves more freely the
# deeper it lies in its gap. Weights that say so allow the second power, and halve the steps.
_POWERS, _DEPTH_POWER = (0.2, 0.38), 0.6
# A field is rough, or smooth, if its variance is this many times that of a cell among known ones.
_ROUGH, _SMOOTH = 100, 800

# One simulation says too little about a small array, so it gets more, up to this many cells in all.
_SIMULATED_CELLS, _MOST_SIMULATIONS = 120_000, 6

# The rounds in which a spectrum that was learned elsewhere is applied.
_APPLYING = 3


class Prior(NamedTuple):
    """What a field has learned. It serves any length of the first axis."""

    bases: dict[int, Array]
    variances: Array
    miss: float
    """The root-mean-square error in the gaps that it was learned with."""

    def given(self, values: Array, start: Array) -> "Field":
        waves = np.arange(len(values)) * len(self.variances) // len(values)
        basis, wanted = Basis(values.shape, self.bases), np.isnan(values)
        field = Field(basis, values, start, self.miss / 2, wanted, self.variances[waves])
        for _ in range(_APPLYING):
            field.improve(learn=False)
        return field


class Field(Model):
    def __init__(
        self,
        basis: Basis,
        values: Array,
        start: Array,
        miss: float,
        wanted: Bools,
        variances: Array | None = None,
    ) -> None:
        """`start` is a first guess, which is off by about `miss`. Some gaps may not be `wanted`.

        The spectrum starts from the `variances`, if they are known.
        """
        gaps, random = np.isnan(values), np.random.default_rng(1)
        self.basis, self._gaps, self._wanted = basis, gaps.astype(np.float32), wanted
        self.filled = np.where(gaps, start, values).astype(np.float32)
        self.error = 1.25 * miss * random.standard_normal(gaps.shape, np.float32) * self._gaps
        """The simulation's fill, less its truth."""
        self._by_depth: spread.ByDepth | None = None
        waves = [axis for axis in range(gaps.ndim) if axis not in basis.learned]
        self._spectrum = Spectrum(gaps.shape, waves)
        if variances is None:
            self._spectrum.fit(basis(self.filled + self.error) ** 2)
        else:
            self._spectrum.values = variances
        self._shocks = np.random.default_rng(0).standard_normal(gaps.shape, np.float32)
        self._share, self._variances = _FIRST_NUGGET, self._spectrum.values
        self._scores = self._shocks, self._shocks

    def _simulated(self) -> Array:
        return self.basis(self._shocks * np.sqrt(self._spectrum.values), back=True)

    @cached_property
    def _depths(self) -> Array:
        return 1 / (Blurs(1 - self._gaps)([1.0] * self._gaps.ndim) + np.float32(0.05))

    def _solver(self, variances: Array, steps: int) -> Callable[[Array], tuple[Array, Array]]:
        contrast = np.log(variances.mean() * np.mean(1 / variances))
        smooth = float(np.interp(contrast, np.log([_ROUGH, _SMOOTH]), [0, 1]))
        weights = self._gaps * self._depths ** (_DEPTH_POWER * smooth) if smooth else None
        power = _POWERS[0] + smooth * (_POWERS[1] - _POWERS[0])
        return partial(
            inpainted, self.basis, variances, self._gaps, steps=steps, power=power, weights=weights
        )

    def improve(self, *, learn: bool = True) -> None:
        """Move the gaps towards their mean, and the variances towards their likeliest values."""
        nugget = max(self._share * self.rough_variance(), 1e-9)
        self._variances = variances = self._spectrum.values + nugget
        steps = int(np.clip(_VISITS / variances.size, _STEPS, _MOST_STEPS))
        step = self._solver(variances, steps)
        tasks = [lambda: step(self.filled), lambda: step(self._simulated() + self.error)]
        (move, score), (slip, theirs) = side_by_side(tasks, 300.0 * variances.size)
        self.filled += move
        self.error += slip
        self._scores, self._share = (score, theirs), max(self._share * _COOLING, _LAST_NUGGET)
        if learn:
            self._spectrum.match(score**2 * variances, theirs**2 * variances)

    def predictor(self) -> "Prior":
        return Prior(self.basis.learned, self._spectrum.values, self.rough_variance() ** 0.5)

    def steps(self, count: int) -> Iterator["Field"]:
        for _ in range(count):
            self.improve()
            yield self

    @property
    def mean(self) -> Array:
        return self.filled

    def updated(self, values: Array, *, thorough: bool) -> Iterator["Field"]:
        np.copyto(self.filled, values, "same_kind", known := ~np.isnan(values))
        self.error[known] = self._gaps[known] = 0
        vars(self).pop("_depths", None)
        if thorough:
            self.improve()
        self.improve(learn=False)
        yield self

    def rough_variance(self) -> float:
        return float(np.vdot(self.error, self.error)) / max(float(self._gaps.sum()), 1)

    def variance(self) -> Array:
        gaps = self._gaps > 0
        if not self._by_depth:
            squares = self.error**2
            if more := min(_SIMULATED_CELLS // gaps.size, _MOST_SIMULATIONS):
                squares = (squares + np.sum(self.errors(more) ** 2 + self.noise, 0)) / (more + 1)
            self._by_depth = spread.ByDepth(squares, gaps, self._wanted)
        return np.asarray(self._by_depth(gaps) * self._local())

    def _local(self) -> Array:
        """How much rougher the data are than the simulation, by their leave-one-out residuals."""
        data, simulated = (
            self.basis(score, back=True) ** 2 * (1 - self._gaps) for score in self._scores
        )
        return spread.local(data, simulated, roughness(self.filled) < ORDERED)

    @property
    def noise(self) -> float:
        """The variance that all coefficients share: that of the finest ones."""
        finest = tuple(slice(2 * length // 3, None) for length in self.basis.shape)
        return float(np.median(self._spectrum.values[finest]))

    def denoised(self) -> tuple[Array, Array]:
        noise = np.minimum(self.noise, self._spectrum.values)
        clean = self.filled - self.basis(noise * self._scores[0], back=True) * (1 - self._gaps)
        return clean, self.noise * self._local()

    def errors(self, count: int) -> Array:
        """Those of further simulations, without their noise."""
        deviations, basis = np.sqrt(self._spectrum.values), self.basis
        noise = np.minimum(self.noise, self._spectrum.values)
        typical = self.rough_variance()

        def one(seed: int) -> Array:
            shocks = np.random.default_rng([seed, 1]).standard_normal(deviations.shape, np.float32)
            truth = basis(deviations * shocks, back=True)
            error = -self._gaps * truth
            for nugget in (10 * typical, typical, 0.1 * typical, 0.0):
                move, score = self._solver(self._variances + np.float32(nugget), _STEPS)(
                    truth + error
                )
                error += move
            return np.asarray(error + basis(noise * (shocks / deviations - score), back=True))

        tasks = [partial(one, seed) for seed in range(count)]
        with serial_blas():
            return np.stack(side_by_side(tasks, 1e3 * deviations.size * count))
