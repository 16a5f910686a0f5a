"""A Gaussian whose coefficients in a `Basis` are independent, with variances that are learned.

Under cosines it is a local field. Under learned factors it is of low rank along those axes, as far
as the data are. The variance that all coefficients share is the noise.

A *twin* is drawn from the model and hidden by the same gaps, and every step is taken on both. The
variances are scaled until the twin's residuals match the data's, which is MacKay's update; and the
twin's errors, which are known, are the posterior's spread.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from barm._engines.arrays.basis import Basis, Blurs, Filter
from barm._engines.arrays.spectrum import Spectrum
from barm._support.threads import serial_blas, side_by_side
from barm._support.types import Array, Bools

# A round takes more steps of conjugate gradients on a small array, up to this many cells in all.
_STEPS, _MOST_STEPS, _VISITS, _SETTLED = 6, 30, 6e5, 1e-9
# The solver adds white noise to the model, as the paper anneals λ: without it, a smooth field's
# system is too stiff. It is a share of the gaps' squared error, which cools with each round.
_FIRST_NUGGET, _LAST_NUGGET, _COOLING = 0.5, 0.02, 0.6
# The whole spectrum would be the exact preconditioner if gaps had no edges. They are mostly edge,
# so it is taken to the first power here. In a smooth field, a cell also moves more freely the
# deeper it lies in its gap. Weights that say so allow the second power, and halve the steps.
_POWERS, _DEPTH_POWER = (0.2, 0.38), 0.6
# A field is rough, or smooth, if its variance is this many times that of a cell among known ones.
_ROUGH, _SMOOTH = 100, 800
# The factors by which the system and its preconditioner may be off. The next round mends that.
_SLACK, _LOOSE = 1.5, 2.0


def solve(
    basis: Basis,
    variances: Array,
    gaps: Array,
    filled: Array,
    steps: int,
    power: float,
    weights: Array | None = None,
) -> tuple[Array, Array]:
    """Conjugate gradients on the gaps of `filled`, towards their mean given the other cells.

    The preconditioner is the variances to this `power`, between `weights` that are 0 outside gaps.

    Returns the move, and the *score*: the coefficients after it, over their variances.
    """
    precisions, smooth = 1 / variances, len(basis.learned) < filled.ndim
    move, direction, turn, descent, *buffers = np.zeros((6, *filled.shape), filled.dtype)
    buffers = [each.ravel() for each in buffers]
    system = Filter(basis, precisions, _SLACK, buffers)
    smoother = Filter(basis, variances**power, _LOOSE, buffers) if smooth else None
    gradient, last, settled = basis(basis(filled) * precisions, back=True) * gaps, 1.0, 1e-20
    weights = gaps if weights is None else weights
    for _ in range(steps):
        if smoother:
            np.multiply(smoother(np.multiply(gradient, weights, turn), descent), weights, descent)
        else:
            descent = gradient
        size = float(np.vdot(gradient, descent))
        if not size > (settled := max(settled, _SETTLED * size)):
            break
        direction *= size / last
        direction -= descent
        np.multiply(system(direction, turn), gaps, turn)
        # The slope is measured, not assumed, so that rounding can never make a step go uphill.
        slope, last = -float(np.vdot(direction, gradient)), size
        if not (curvature := float(np.vdot(direction, turn))) > 0:
            break
        gradient += np.multiply(turn, slope / curvature, out=turn)
        move += np.multiply(direction, slope / curvature, out=turn)
    return move.copy(), basis(filled + move) * precisions


class Field:
    def __init__(self, basis: Basis, filled: Array, seen: Bools, error: Array) -> None:
        """`filled` has a first guess in its gaps, and `error` is a random one of its size."""
        self.basis, self.filled, self._gaps = basis, filled.copy(), (~seen).astype(np.float32)
        self.error = error * self._gaps
        """The twin's fill, less its truth."""
        waves = [axis for axis in range(filled.ndim) if axis not in basis.learned]
        self._spectrum = Spectrum(basis(self.filled + self.error) ** 2, waves)
        self._shocks = np.random.default_rng(0).standard_normal(filled.shape, np.float32)
        self._share, self._variances = _FIRST_NUGGET, self._spectrum.values
        self._scores = self._shocks, self._shocks

    def _twin(self) -> Array:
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
            solve, self.basis, variances, self._gaps, steps=steps, power=power, weights=weights
        )

    def improve(self, *, learn: bool = True) -> None:
        """Move the gaps towards their mean, and the variances towards their likeliest values."""
        size = float(np.vdot(self.error, self.error)) / max(float(self._gaps.sum()), 1)
        self._variances = variances = self._spectrum.values + max(self._share * size, 1e-9)
        steps = int(np.clip(_VISITS / variances.size, _STEPS, _MOST_STEPS))
        step = self._solver(variances, steps)
        tasks = [lambda: step(self.filled), lambda: step(self._twin() + self.error)]
        (move, score), (slip, theirs) = side_by_side(tasks, 300.0 * variances.size)
        self.filled += move
        self.error += slip
        self._scores, self._share = (score, theirs), max(self._share * _COOLING, _LAST_NUGGET)
        if learn:
            self._spectrum.match(score**2 * variances, theirs**2 * variances)

    def show(self, values: Array, cells: Bools) -> None:
        """These gaps become known."""
        np.copyto(self.filled, values, where=cells)
        self.error[cells] = self._gaps[cells] = 0
        vars(self).pop("_depths", None)

    @property
    def noise(self) -> float:
        """The variance that all coefficients share: that of the finest ones."""
        finest = tuple(slice(2 * length // 3, None) for length in self.basis.shape)
        return float(np.median(self._spectrum.values[finest]))

    def denoised(self, most: float) -> Array:
        """Without the noise, whose variance is at `most` this."""
        noise = np.minimum(min(self.noise, most), self._spectrum.values)
        return self.filled - self.basis(noise * self._scores[0], back=True) * (1 - self._gaps)

    def surprises(self) -> list[Array]:
        """How badly the other cells predict each known one: in the data, and in the twin."""
        return [self.basis(score, back=True) ** 2 * (1 - self._gaps) for score in self._scores]

    def errors(self, count: int) -> Array:
        """Those of further twins, without their noise. They show how cells err together."""
        spread, basis = np.sqrt(self._spectrum.values), self.basis
        noise = np.minimum(self.noise, self._spectrum.values)
        typical = float(np.vdot(self.error, self.error)) / max(float(self._gaps.sum()), 1)

        def one(seed: int) -> Array:
            shocks = np.random.default_rng([seed, 1]).standard_normal(spread.shape, np.float32)
            truth = basis(spread * shocks, back=True)
            error = -self._gaps * truth
            for nugget in (10 * typical, typical, 0.1 * typical, 0.0):
                move, score = self._solver(self._variances + np.float32(nugget), _STEPS)(
                    truth + error
                )
                error += move
            return np.asarray(error + basis(noise * (shocks / spread - score), back=True))

        tasks = [partial(one, seed) for seed in range(count)]
        with serial_blas():
            return np.stack(side_by_side(tasks, 1e3 * spread.size * count))
