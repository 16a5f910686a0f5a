"""A field that learns its spectrum from the array that it fills.

An array is simulated from the model and hidden by the same gaps, and every step is taken on both.
The variances are scaled until its residuals match the data's, which is MacKay's update. Its errors,
which are known, are the posterior's spread (conditional simulation).
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from barm._linalg import gamma
from barm._linalg.basis import Basis
from barm._models.field.model import LAST_NUGGET, STEPS, Field, Prior
from barm._models.field.spectrum import Spectrum
from barm._models.field.spread import ByDepth, some_of
from barm._support.threads import side_by_side
from barm._support.types import Array, Bools

# A round takes more steps of conjugate gradients on a small array, up to this many cells in all.
_MOST_STEPS, _VISITS = 30, 6e5
_FIRST_NUGGET, _COOLING = 0.5, 0.6
# One simulation says too little about a small array, so it gets more, up to this many cells in all.
_SIMULATED_CELLS, _MOST_SIMULATIONS = 120_000, 6


class LearningField(Field):
    def __init__(
        self, basis: Basis, values: Array, start: Array, miss: float, wanted: Bools, rounds: int
    ) -> None:
        """`start` is a first guess, which is off by about `miss`. Some gaps may not be `wanted`."""
        super().__init__(Prior(basis.learned, np.zeros(0), miss), values, start)
        shape, self._wanted, self._rounds = values.shape, wanted, rounds
        self._shocks, error = (
            np.random.default_rng(seed).standard_normal(shape, np.float32) for seed in (0, 1)
        )
        self.error = 1.25 * miss * error * self._gaps
        """The simulation's fill, less its truth."""
        self._spectrum = Spectrum.fitted(basis(self.filled + self.error) ** 2, self._waves)
        self._prior = self._prior._replace(variances=self._spectrum.values)
        self._share, self._simulated_score = _FIRST_NUGGET, self._shocks

    def _improve(self, *, learn: bool) -> None:
        """Move the gaps towards their mean, and the variances towards their likeliest values."""
        variances = self._with_nugget(self._share)
        step = self._solver(variances, int(np.clip(_VISITS / variances.size, STEPS, _MOST_STEPS)))

        def simulated() -> tuple[Array, Array]:
            truth = self.basis(self._shocks * np.sqrt(self._prior.variances), back=True)
            return step(truth + self.error)

        found = side_by_side([simulated, lambda: step(self.filled)], 300.0 * variances.size)
        (slip, self._simulated_score), (move, self._score) = found
        self.filled += move
        self.error += slip
        self._share = max(self._share * _COOLING, LAST_NUGGET)
        vars(self).pop("_local", None)
        if learn:
            self._spectrum.match(self._score**2 * variances, self._simulated_score**2 * variances)
            self._prior = self._prior._replace(variances=self._spectrum.values)

    def steps(self) -> Iterator[Field]:
        for _ in range(self._rounds):
            self._improve(learn=True)
            yield self

    def updated(self, values: Array, *, thorough: bool) -> Iterator[Field]:
        np.copyto(self.filled, values, "same_kind", known := ~np.isnan(values))
        self.error[known] = self._gaps[known] = 0
        self._difficulty = None
        vars(self).pop("_depths", None)
        if thorough:
            self._improve(learn=True)
        self._improve(learn=False)
        yield self

    def rough_variance(self) -> float:
        return float(np.vdot(self.error, self.error)) / max(float(self._gaps.sum()), 1)

    def _learn_spread(self) -> None:
        if not self._prior.spread:
            gaps, squares = self._gaps > 0, self.error**2
            if more := min(_SIMULATED_CELLS // gaps.size, _MOST_SIMULATIONS):
                squares = (squares + np.sum(self.errors(more) ** 2 + self.noise, 0)) / (more + 1)
            spread, self._difficulty = ByDepth.learned(squares, gaps, self._wanted)
            self._prior = self._prior._replace(spread=spread)

    def variance(self) -> Array:
        self._learn_spread()
        return super().variance()

    @cached_property
    def _local(self) -> Array:
        """How much rougher the data are than the simulation."""
        return self._relative(*map(self._residuals, (self._score, self._simulated_score)))

    def predictor(self, *, with_spread: bool = False) -> Prior:
        prior = self._prior._replace(miss=self.rough_variance() ** 0.5, spread=None)
        if not with_spread:
            return prior
        self._learn_spread()
        assert self._prior.spread
        known = some_of(self._gaps == 0)
        found, depths = (own.ravel()[known] for own in (self._residuals(self._score), self._depths))
        residuals = gamma.regression(found, [np.log(depths)], np.zeros(1))
        residuals[-1] += np.log(found.mean() / gamma.predicted([np.log(depths)], residuals).mean())
        scores = self._spectrum.smoothed(self._simulated_score**2 * self._variances)
        return prior._replace(
            spread=self._prior.spread._replace(residuals=residuals), scores=scores
        )
