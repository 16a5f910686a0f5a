"""`stack = offsets + U Vᵀ + field`, where each of U, V and the field has a learned spectrum.

A *twin* is drawn from the model and hidden by the same gaps, and every step is taken on both. The
spectra are scaled until the twin's residuals match the data's, which is MacKay's update; and the
twin's errors, which are known, are the posterior's spread.
"""

from functools import partial

import numpy as np

from barm._engines.field.conditional import Conditional, Solved
from barm._engines.field.spectrum import Spectrum, transform
from barm._support.threads import serial_blas, side_by_side
from barm._support.types import Array, Factors

_STEPS = 8
# The solver adds white noise to the model, as the paper anneals λ: without it, a smooth field's
# system is too stiff. It starts high, and cools to this share of the gaps' squared error.
_FIRST_NUGGET, _NUGGET, _COOLING = 3.0, 0.1, 0.2
_BELIEF, _DAMPING, _OFFSETS = 3.0, 0.7, 10.0
# A factor is kept if it is this many times as strong as any that the field would show by chance.
# The first fit has taken the strongest of those, so the margin is wide.
_STANDS_OUT = 4.0


class Model:
    def __init__(
        self,
        shape: tuple[int, ...],
        filled: Array,
        seen: Array,
        rank: int,
        slip: Array,
        left: float,
    ) -> None:
        """`filled` is frames × cells, with a first fit of this rank in its gaps."""
        self.shape, self.filled, self._gaps = shape, filled, 1 - seen
        self._wanted = self._gaps * seen.any(axis=0)
        self._random, self._sweeps = np.random.default_rng(0), 0
        self.nugget = _FIRST_NUGGET * left
        self._choose_factors(transform(filled, shape), rank, left)
        sides = shape[:1], shape[1:]
        self._priors = [Spectrum(f.T**2, s) for f, s in zip(self.factors, sides, strict=True)]
        self._shocks = [self._normal(each) for each in (*self.factors, filled)]
        self._slips = [np.zeros_like(factor) for factor in self.factors]
        self.error = self._gaps * (slip - self.cells(self._shocks[-1] * np.sqrt(self.field.values)))
        """The twin's fill, less its truth."""

    def _normal(self, like: Array) -> Array:
        return self._random.standard_normal(like.shape, np.float32)

    def cells(self, coefficients: Array) -> Array:
        return transform(coefficients, self.shape, back=True)

    def _choose_factors(self, coefficients: Array, rank: int, left: float) -> None:
        """Factors that a field could give as well are left to it, since they would overfit."""
        wide = len(coefficients) <= coefficients.shape[1]
        short = coefficients if wide else coefficients.T
        basis = np.linalg.eigh(short @ short.T)[1][:, : -rank - 1 : -1] * len(short) ** 0.5
        U, V = (basis, short.T @ basis / len(short))[:: 1 if wide else -1]
        shocks = self._normal(coefficients)
        while True:
            powers = (coefficients - U @ V.T) ** 2
            # The gaps hold no residual yet, and an overfitted one is too small.
            powers *= max(1 / float(1 - self._gaps.mean()), left / (powers.mean() + 1e-30))
            powers[0] = powers[min(1, len(powers) - 1)]  # The offsets have emptied that row.
            self.field = Spectrum(powers, self.shape)
            drawn = shocks * np.sqrt(self.field.values)
            reach = np.linalg.eigvalsh(drawn @ drawn.T if wide else drawn.T @ drawn)[-1]
            energies = np.sum(U**2, axis=0) * np.sum(V**2, axis=0)
            kept = energies >= min(_STANDS_OUT**2 * reach, energies.max())
            if kept.all():
                self.factors = [U, V]
                return
            U, V = U[:, kept], V[:, kept]

    def _conditional(self, side: int, nugget: float) -> Conditional:
        variances, prior = self.field.values + nugget, self._priors[side].values.T
        return Conditional(self.shape, self._gaps, variances, side, self.factors[1 - side], prior)

    def sweep(self) -> None:
        """Solve for the gaps and one side's factors, and learn the spectra from the result."""
        self._sweeps += 1
        side = self._sweeps % 2
        given, own = self._conditional(side, self.nugget), self.factors[side]
        deviations = np.sqrt(self._priors[side].values.T)

        def on_data() -> Solved:
            left = transform(self.filled, self.shape) - self.factors[0] @ self.factors[1].T
            return given.solve(left, -own / deviations**2, _STEPS)

        def on_twin() -> Solved:
            left = self._shocks[-1] * np.sqrt(self.field.values) + transform(self.error, self.shape)
            left -= given.turned(own @ self._slips[1 - side].T)
            return given.solve(left, -self._shocks[side] / deviations, _STEPS)

        data, twin = side_by_side([on_data, on_twin], 1e3 * self.filled.size)
        self.filled += data.move
        self.error += twin.move
        self.factors[side], self._slips[side] = own + data.step, twin.step
        self.residuals = data.score / given.precisions, twin.score / given.precisions
        """What the factors leave of the data's transform, and of the twin's."""
        self.field.match(
            data.score * self.residuals[0], twin.score * self.residuals[1], _BELIEF, _DAMPING
        )
        # The offsets have emptied the constant row, but they are no better known for that.
        self.field.values[0] = np.maximum(
            self.field.values[0], _OFFSETS * self.field.values[:2][-1]
        )
        found, expected = own + data.step, self._shocks[side] * deviations + twin.step
        self._priors[side].match(
            (found / deviations).T ** 2, (expected / deviations).T ** 2, _BELIEF, _DAMPING
        )
        error = np.vdot(self.error, self.error * self._wanted) / max(self._wanted.sum(), 1)
        self.nugget = max(_COOLING * self.nugget, _NUGGET * float(error), 1e-9)

    @property
    def noise(self) -> float:
        """The variance that all frequencies share: that of the finest ones."""
        finest = tuple(slice(2 * length // 3, None) for length in self.shape)
        return float(np.median(self.field.values.reshape(self.shape)[finest]))

    def denoised(self) -> tuple[Array, Array]:
        """The mean without the noise, and how far the twin's is from its truth."""
        noise, field = self.noise, self.field.values
        share = np.where(field > 1.25 * noise, noise / field, 1)
        theirs = share * (self._shocks[-1] * np.sqrt(field) - self.residuals[1])
        theirs += np.sqrt(share * (1 - share) * field) * self._normal(field)
        return self.filled - self.cells(share * self.residuals[0]), self.error + self.cells(theirs)

    def deviations(self, count: int) -> Array:
        """Further twins' errors, roughly solved. They show how cells err together."""
        stages = [[self._conditional(side, self.nugget * h) for h in (10, 1)] for side in (0, 1)]
        spread, noise = np.sqrt(self.field.values), np.minimum(self.noise / self.field.values, 1)

        def one(seed: int) -> Array:
            random, prior = np.random.default_rng(seed), self._priors[seed % 2].values.T
            truth = spread * random.standard_normal(spread.shape, np.float32)
            pull = random.standard_normal(prior.shape, np.float32) / np.sqrt(prior)
            error = -self._gaps * self.cells(truth)
            for given in stages[seed % 2]:
                solved = given.solve(truth + transform(error, self.shape), pull, _STEPS)
                error += solved.move
            return np.asarray(error + self.cells(noise * (truth - solved.score / given.precisions)))

        tasks = [partial(one, seed) for seed in range(count)]
        with serial_blas():
            return np.stack(side_by_side(tasks, 1e3 * spread.size * count))

    @property
    def low_rank(self) -> Factors:
        frames, cells = (
            np.stack([transform(column, shape, back=True) for column in factor.T], axis=1)
            for factor, shape in zip(self.factors, (self.shape[:1], self.shape[1:]), strict=True)
        )
        return Factors.of_product(frames, cells)
