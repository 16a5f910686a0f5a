"""The sampler under a general operator: draw every cell given the measurements, then sweep."""

from dataclasses import replace

import numpy as np

from barm._engines.gibbs.chain import Chain
from barm._engines.gibbs.table import Table
from barm._operators.base import Operator
from barm._operators.least_norm import flattest, least_norm
from barm._operators.pattern import Pattern
from barm._solvers.monitor import Monitor
from barm._statistics.order import is_smooth
from barm._support.cg import conjugate_gradients
from barm._support.numbers import energy, is_complex, narrow, normal, squares
from barm._support.types import Factors, Floats

# The measurements' covariance is inverted if forming it takes no more multiply-adds than this.
_DIRECT = 8e9
_REFRESH, _STEPS, _TOLERANCE = 12, 200, 3e-3


def first_table(operator: Operator, values: Floats, start: Factors, monitor: Monitor) -> Table:
    """A whole matrix that meets the measurements: a flat one, or `start` if that shows no order."""
    n, m = operator.shape
    pattern = Pattern(None, np.tile(np.arange(m), n), (n, m), np.full(n, m))
    whole = flattest(operator, values, monitor.tick)
    if not (ordered := is_smooth(whole)):
        guess = start.dense()
        whole = guess + least_norm(operator, values - operator(guess), monitor.tick)
        ordered = is_smooth(whole)
    table = Table.of(pattern, whole.ravel(), None, robust=False)
    return replace(table, spreads=np.full(n * m, np.inf), ordered=(ordered, ordered))


class Measured(Chain):
    """The measurements have noise of their own, beside what they see of the cells' noise.

    Most operators cannot tell the two apart. In a matrix that has an order, as a picture does, the
    cells' noise counts as its finest grain, and so as part of the answer.
    """

    def attach(
        self, operator: Operator, values: Floats, noise: float | None, monitor: Monitor
    ) -> None:
        table = self.table
        self._operator, self._monitor, self._fixed = operator, monitor, noise
        self._unit = np.outer(*table.units)
        self._values = values - operator(np.add.outer(*table.centres))
        self.own_noise = noise or 1e-2 * operator.gain * self._unit.size / len(values) * (
            self.noise * np.mean(self._unit**2)
        )
        self._grain = any(table.ordered) or bool(noise)
        self._inverse: Floats | None = None
        self._sweeps, self._sizes = 0, np.zeros(len(values))
        self.mean = self._draw_of_signal = super().dense()

    def dense(self) -> Floats:
        return self._draw_of_signal

    def _roots(self) -> list[Floats]:
        """The field is `roots[0] @ shocks @ roots[1].T`."""
        roots = []
        for variances, correlation in zip(self.innovations, self.correlations, strict=True):
            lag = np.subtract.outer(*[np.arange(len(variances))] * 2)
            root = np.tril(correlation ** np.abs(lag)) * np.sqrt(variances)
            roots.append(np.where(root > 1e-12 * root.max(), root, 0.0))
        return roots

    def sweep(self) -> None:
        A, unit, (left, right) = self._operator, self._unit, self._roots()
        white = self.noise * np.outer(*self.scales)
        rows, cols = left @ left.T, right @ right.T

        def pulled(z: Floats) -> tuple[Floats, Floats]:
            back = A.adjoint(z) * unit
            return rows @ back @ cols, white * back

        field, grain = left @ self._normal(*A.shape) @ right.T, white**0.5 * self._normal(*A.shape)
        # Real measurements of a complex matrix see one part of each number.
        parts = self._parts / (2 if is_complex(self._values) else 1)
        own = self.own_noise**0.5 * normal(self.random, A.size, self._values.dtype)
        seen = A((field + grain) * unit) * parts**0.5 + own
        self._sizes += (squares(seen) - self._sizes) / min(self._sweeps + 1, 8)
        if not self._sweeps % _REFRESH and A.size**2 * (unit.size + A.size) <= _DIRECT:
            self._invert(left, right, white)
        self._sweeps += 1
        low, inverse = self.factors[0] @ self.factors[1].T, self._inverse
        sizes = self._sizes + self._sizes.mean() / self._sweeps**2
        data, chance = (
            conjugate_gradients(
                lambda z: A(sum(pulled(z)) * unit) + self.own_noise * z,
                target,
                lambda r: r / sizes if inverse is None else inverse @ r,
                max_steps=_STEPS,
                tick=self._monitor.tick,
                relative_tolerance=_TOLERANCE,
            )
            for target in (self._values - A(low * unit), seen)
        )
        means, errors = pulled(data), pulled(chance / parts**0.5)
        field, grain = field + means[0] - errors[0], grain + means[1] - errors[1]
        self.mean = low + means[0] + self._grain * means[1]
        self._draw_of_signal = low + field + self._grain * grain
        ratio = np.clip(energy(data) / energy(chance), 0.5, 2) ** 0.5  # MacKay's update, damped.
        self.own_noise = self._fixed or max(self.own_noise * ratio, 1e-9 * self._sizes.mean())
        self.values = (low + field + grain).ravel()
        self.field = field if self.field.size else self.field
        super().sweep()

    def _invert(self, left: Floats, right: Floats, white: Floats) -> None:
        """A preconditioner that stays good for some sweeps."""
        if not self._sweeps:
            self._array = narrow(self._operator.as_array() * (self._unit / self._unit.max()))
        array, size = self._array, self._operator.size
        covariance = np.zeros((size, size), np.result_type(array, float))
        halves = [array * narrow(white**0.5)]
        halves += [narrow(left.T) @ array @ narrow(right)] if self.field.size else []
        for half in (each.reshape(size, -1) for each in halves):
            covariance += half @ half.conj().T
        covariance *= self._unit.max() ** 2
        covariance += np.diag(self.own_noise + 1e-6 * covariance.diagonal().real)
        self._inverse = np.linalg.inv(covariance if is_complex(self._values) else covariance.real)

    @property
    def measurement_noise(self) -> float:
        """The variance that a measurement has beside the answer's matrix."""
        white = self.noise * np.mean(np.outer(*self.scales) * self._unit**2)
        seen = self._operator.gain * self._unit.size / self._operator.size
        return float(self.own_noise + (not self._grain) * white * seen)
