"""A Gaussian whose coefficients in a `Basis` are independent, with these variances.

Under cosines it is a local field. Under learned factors it is of low rank along those axes, as far
as the data are. The variance that all coefficients share is the noise.
"""

from collections import deque
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from barm._data.order import ORDERED, roughness
from barm._linalg import gamma
from barm._linalg.basis import Basis, blurred
from barm._linalg.inpainting import inpainted
from barm._models.field.spectrum import Spectrum, resampled
from barm._models.field.spread import ByDepth, local
from barm._models.interface import Model
from barm._support.threads import serial_blas, side_by_side
from barm._support.types import Array

# A round has this many steps of conjugate gradients.
STEPS = 6
# It ends sooner once so many steps like the last would move by this share of the squared error.
_SETTLED = 5e-3
# The solver adds white noise to the model, as the paper anneals λ: without it, a smooth field's
# system is too stiff. It is a share of the gaps' squared error, which cools with each round.
LAST_NUGGET = 0.02
# The whole spectrum would be the exact preconditioner if gaps had no edges. They are mostly edge,
# so it is taken to the first power here. In a smooth field, a cell also moves more freely the
# deeper it lies in its gap. Weights that say so allow the second power, and halve the steps.
_POWERS, _DEPTH_POWER = (0.2, 0.38), 0.6
# A field is rough, or smooth, if its variance is this many times that of a cell among known ones.
_ROUGH, _SMOOTH = 100, 800

# The nugget and the steps of each round in which a spectrum that was learned elsewhere is applied.
_APPLYING = (10.0, 8), (0.5, 10), (LAST_NUGGET, 10)
# More rounds follow, up to so many, while the logarithms of the spectrum are off by this much.
_ADAPTING, _MISFIT = 4, 0.45


class Prior(NamedTuple):
    """What a field has learned. It serves any length of an axis that holds waves."""

    bases: dict[int, Array]
    variances: Array
    miss: float
    """The root-mean-square error in the gaps that it was learned with."""
    spread: ByDepth | None = None
    scores: Array | None = None
    """The expected squares of the standardised scores. With them, it can adapt to other data."""

    def field(self, values: Array, start: Array, difficulty: Array | None = None) -> "Field":
        """Before its `steps`."""
        variances = resampled(self.variances, values.shape)
        return Field(self._replace(variances=variances), values, start, difficulty)

    def given(self, values: Array, start: Array) -> "Field":
        return deque(self.field(values, start).steps(), 1)[0]


class Field(Model):
    """The gaps under a `Prior` of the array's own shape."""

    def __init__(
        self, prior: Prior, values: Array, start: Array, difficulty: Array | None = None
    ) -> None:
        """`difficulty` is that of each gap under the prior's spread, if it has been worked out."""
        gaps, self._prior, self._difficulty = np.isnan(values), prior, difficulty
        self.basis, self._gaps = Basis(values.shape, prior.bases), gaps.astype(np.float32)
        self.filled = np.where(gaps, start, values).astype(np.float32)
        self._variances = self._score = prior.variances
        self.suits = True
        """Whether the spectrum has come to fit these data."""

    @cached_property
    def _depths(self) -> Array:
        return 1 / (blurred(1 - self._gaps, [1.0] * self._gaps.ndim) + np.float32(0.05))

    def _solver(self, variances: Array, steps: int) -> Callable[[Array], tuple[Array, Array]]:
        contrast = np.log(variances.mean() * np.mean(1 / variances))
        smooth = float(np.interp(contrast, np.log([_ROUGH, _SMOOTH]), [0, 1]))
        weights = self._gaps * self._depths ** (_DEPTH_POWER * smooth) if smooth else None
        power = _POWERS[0] + smooth * (_POWERS[1] - _POWERS[0])
        least = _SETTLED / steps * self.rough_variance() * float(self._gaps.sum())
        return lambda filled: inpainted(
            self.basis, variances, self._gaps, filled, steps, power, weights, least
        )

    def _with_nugget(self, share: float) -> Array:
        self._variances = self._prior.variances + max(share * self.rough_variance(), 1e-9)
        return self._variances

    def steps(self) -> Iterator["Field"]:
        for share, steps in _APPLYING:
            yield self._moved(share, steps)
        if self._prior.scores is None:
            return
        expected = resampled(self._prior.scores, self.basis.shape)
        spectrum = Spectrum(self._prior.variances, self._waves)
        for _ in range(_ADAPTING):
            found = self._score**2 * self._variances
            found *= expected.mean() / (found.mean() + 1e-30)
            self.suits = spectrum.match(found, expected) < _MISFIT
            if self.suits:
                return
            self._prior = self._prior._replace(variances=spectrum.values)
            yield self._moved(LAST_NUGGET, 2 * STEPS)

    def _moved(self, nugget: float, steps: int) -> "Field":
        move, self._score = self._solver(self._with_nugget(nugget), steps)(self.filled)
        self.filled += move
        return self

    @property
    def _waves(self) -> list[int]:
        return [axis for axis in range(self._gaps.ndim) if axis not in self.basis.learned]

    @property
    def mean(self) -> Array:
        return self.filled

    def rough_variance(self) -> float:
        return self._prior.miss**2

    def variance(self) -> Array:
        spread = self._prior.spread
        assert spread
        if self._difficulty is None:
            self._difficulty = spread.difficulty(self._gaps > 0)
        return np.asarray(spread.variances(self._difficulty) * self._local)

    def _residuals(self, score: Array) -> Array:
        """The squares of the known cells' leave-one-out residuals, but for their weights."""
        return np.asarray(self.basis(score, back=True) ** 2 * (1 - self._gaps))

    @cached_property
    def _local(self) -> Array:
        """How much rougher these data are than those that the prior was learned from."""
        assert self._prior.spread
        found = self._residuals(self._score)
        usual = gamma.predicted([np.log(self._depths)], self._prior.spread.residuals)
        usual *= 1 - self._gaps
        return self._relative(found, usual) * float(found.mean() / usual.mean())

    def _relative(self, found: Array, usual: Array) -> Array:
        return local(found, usual, roughness(self.filled) < ORDERED)

    @property
    def noise(self) -> float:
        """The variance that all coefficients share: that of the finest ones."""
        finest = tuple(slice(2 * length // 3, None) for length in self.basis.shape)
        return float(np.median(self._prior.variances[finest]))

    def denoised(self) -> tuple[Array, Array]:
        noise = np.minimum(self.noise, self._prior.variances)
        clean = self.filled - self.basis(noise * self._score, back=True) * (1 - self._gaps)
        return clean, self.noise * self._local

    def errors(self, count: int) -> Array:
        """Those of simulations, without their noise."""
        deviations, basis = np.sqrt(self._prior.variances), self.basis
        noise = np.minimum(self.noise, self._prior.variances)
        typical = self.rough_variance()

        def one(seed: int) -> Array:
            shocks = np.random.default_rng([seed, 1]).standard_normal(deviations.shape, np.float32)
            truth = basis(deviations * shocks, back=True)
            error = -self._gaps * truth
            for nugget in (10 * typical, typical, 0.1 * typical, 0.0):
                move, score = self._solver(self._variances + np.float32(nugget), STEPS)(
                    truth + error
                )
                error += move
            return np.asarray(error + basis(noise * (shocks / deviations - score), back=True))

        tasks = [partial(one, seed) for seed in range(count)]
        with serial_blas():
            return np.stack(side_by_side(tasks, 1e3 * deviations.size * count))
