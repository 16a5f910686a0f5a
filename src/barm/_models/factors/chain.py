"""One Gibbs chain for `X = U Vᵀ + field + noise`, with everything about all three learned.

- U and V have a `FactorPrior` each. Their first two columns hold the offsets.
- The field is what neighbouring cells share beyond the factors: an autoregression down the rows
  and along them. It exists only on sides that have an order.
- Features give the prior means of their side's factors, and covariates add a regression.
- Cell (i, j) has the noise variance λ aᵢ bⱼ / wᵢⱼ, and the field's innovations follow aᵢ bⱼ too.
  An outlier is a cell whose weight is zero.

The factors are sampled as in Salakhutdinov and Mnih (2008). The lags are set to their likeliest
values rather than drawn.
"""

import math
from typing import NamedTuple

import numpy as np

from barm import _kernels as kernels
from barm._data import lines
from barm._data.side import SideInformation
from barm._models.factors.priors import FactorPrior
from barm._models.factors.regression import FeatureRegression
from barm._models.factors.table import Table
from barm._models.truncated import drawn_below
from barm._models.variances import line_variances
from barm._support.numbers import dot, is_complex, normal, squares
from barm._support.types import Factors, Floats, Pair

# While warming up, the noise variance falls by this factor a sweep, until it meets the residual's.
_COOLING = 0.6
_LEAST_NOISE = 1e-9
# The stock of Gaussian numbers holds up to this many, or so many times what is taken at once.
_STOCK, _TURNS = 2**19, 40
# After so many sweeps, each learns the noise of one side only.
_EAGER = 10
# An outlier is this many times further off than both its noise and the spread of its lines.
_OUTLYING = 5.0
# Beyond this share of outliers, that spread's variance counts by this much in a usual line.
_COMMON, _RELAXED = 0.002, 0.2


class State(NamedTuple):
    """A noise-free matrix. The field and the trend may be empty."""

    factors: list[Floats]
    field: Floats
    trend: Floats

    def dense(self) -> Floats:
        matrix = self.factors[0] @ self.factors[1].T
        return sum((own for own in (self.field, self.trend) if own.size), matrix)


class Chain:
    def __init__(
        self,
        table: Table,
        width: int,
        seed: int,
        known: SideInformation | None,
        *,
        field: bool,
        robust: bool,
        noise: float | None,
    ) -> None:
        """`width` counts the offsets and a spare column. `noise`, in the table's units, fixes λ."""
        self.table, self.values, self.random = table, table.values, np.random.default_rng(seed)
        self._robust, self._given, shape = robust, noise, table.pattern.shape
        self._kind, self._parts = table.values.dtype, 2 if is_complex(table.values) else 1
        self._stock: Floats = np.zeros(0)
        self._sweeps = 0
        self.factors = [0.3 * self._normal(length, width) for length in shape]
        for side, factor in enumerate(self.factors):
            factor[:, side], factor[:, 1 - side], factor[:, -1] = 1, table.offsets[side], 0
        self.priors: list[FactorPrior] = []
        self._regressions = {
            side: FeatureRegression(features, width, side)
            for side, features in enumerate(known.features if known else ())
            if features.size
        }
        self._covariates = (
            known.covariates / np.outer(*table.units) if known and len(known.covariates) else None
        )
        self.trend = np.zeros((0, 0))
        """The regression on the covariates, in every cell."""
        self.noise, self.scales = 1.0, [np.ones(length) for length in shape]
        self.diagonal, self.outlying = 1.0, table.suspect.copy()
        self.residual = table.values.copy()
        self._has_field = field and any(table.ordered)
        self.field = np.zeros((0, 0), self._kind)
        self.correlations = [0.9 * ordered * field for ordered in table.ordered]
        self.field_variance = 0.0
        self.expected = self.state
        """The rows at their means, given the columns (Rao-Blackwellisation)."""
        self._scratch = (
            np.zeros((kernels.gibbs.RUN + width + 2, width), self._kind),
            np.zeros(max(shape)),
        )

    def _normal(self, *shape: int) -> Floats:
        """A stretch of a stock of Gaussian numbers. Fresh ones would take a sixth of the time."""
        size = math.prod(shape)
        if 2 * len(self._stock) < (wanted := max(min(_STOCK, _TURNS * size), 4 * size)):
            self._stock = normal(self.random, wanted, self._kind)
        start = self.random.integers(len(self._stock) - size + 1)
        return self._stock[start : start + size].reshape(shape) * (1 - 2 * (start & 1))

    def adopt(self, table: Table) -> None:
        """Go on with these entries, which are in the same units."""
        self.table, self.values, self.outlying = table, table.values, table.suspect.copy()
        self.residual = table.values - table.pattern.measure(*self.factors)
        if self.field.size:
            self.residual -= table.pattern(self.field)
        if self.trend.size:
            self.residual -= table.pattern(self.trend)
        self._judge()

    def start_from(self, fit: Factors) -> None:
        """Take these directions, which are in the table's units, and the noise that they leave."""
        (P, s, Q), (n, m) = fit.leading(self.factors[0].shape[1] - 3), self.table.pattern.shape
        left = self.table.values - self.table.pattern.measure(P * s, Q)
        free = max(1 - len(s) * (n + m - len(s)) / len(left), 0.1)
        noise = 2 * float(np.mean(squares(left[~self.outlying]))) / free
        if noise < self.noise:
            self.noise = max(noise, _LEAST_NOISE)
            for side, (factor, own) in enumerate(zip(self.factors, (P, Q), strict=True)):
                factor[:, 2:] *= self.noise**0.25
                factor[:, 2 : 2 + len(s)], factor[:, 1 - side] = own * s**0.5, 0

    def warm(self) -> None:
        """A sweep under a nuclear-norm prior that weakens, so that factors come in by strength."""
        table, counts = self.table, self.table.pattern.size / np.array(self.table.pattern.shape)
        weights = table.weights * ~(self.outlying | table.diagonal) / self.noise
        self._draw_trend(weights)
        for side, factor in enumerate(self.factors):
            precisions = np.full(factor.shape, np.sqrt(counts).sum() / np.sqrt(self.noise))
            precisions[:, side], precisions[:, 1 - side] = 1e30, 1e-2
            lags = np.zeros((3, factor.shape[1]), self._kind)
            lags[0, :2] = factor[:, :2].mean(axis=0)
            if regression := self._regressions.get(side):
                own = np.delete(precisions[0], [side, -1]) * np.ones((regression.count, 1))
                self._regress(side, weights, lags, precisions, own)
            self._draw(side, weights, lags, precisions, 0.5 * self._normal(*factor.shape))
        left = float(np.average(squares(self.residual), weights=weights + 1e-300))
        self.noise = max(_COOLING * self.noise, min(self.noise, left), _LEAST_NOISE)
        self._judge()

    def begin(self) -> None:
        """Turn the factors to their principal axes, which is where their priors tell them apart."""
        (U, V), (n, m) = self.factors, self.table.pattern.shape
        for side, (own, other) in enumerate(((U, V), (V, U))):
            mean = own[:, 2:-1].mean(axis=0)
            own[:, 2:-1] -= mean
            other[:, side] += other[:, 2:-1] @ mean
        P, s, Q = Factors.of_product(U[:, 2:-1], V[:, 2:-1])
        balance = (n / m) ** 0.25
        U[:, 2 : 2 + len(s)], V[:, 2 : 2 + len(s)] = P * s**0.5 * balance, Q * s**0.5 / balance
        U[:, 2 + len(s) :] = V[:, 2 + len(s) :] = 0
        runs = lines.has_runs(self.table.pattern)
        for side, regression in self._regressions.items():
            regression.follow(self.factors[side])
        self.priors = [FactorPrior(self._own(side), side, bounded=runs) for side in (0, 1)]
        if self._has_field:
            self.field = np.zeros((n, m), self._kind)
            self.field_variance = self.noise / 2 * np.prod(1 - np.square(self.correlations))

    def sweep(self, *, expect: bool = False) -> None:
        """With `expect`, it also works out `expected`."""
        if self.table.bounds:
            self._draw_beyond_limits()
        if self.trend.size:
            self._draw_trend(self._weights())
        for side, (factor, prior) in enumerate(zip(self.factors, self.priors, strict=True)):
            prior.update(self.random, self._own(side))
            weights = self._weights()
            if regression := self._regressions.get(side):
                precisions = regression.precisions(self.random, factor)
                self._regress(side, weights, prior.lags, prior.precisions, precisions)
            self._draw(
                side,
                weights,
                prior.lags,
                prior.precisions,
                self._normal(*factor.shape),
                expect=expect and not side,
            )
            if regression:
                self._rescale(side, weights)
            if self._sweeps < _EAGER or self._sweeps % 2 == side:
                self._learn_noise(side, weights)
        self._sweeps += 1
        self._judge()

    def _learn_noise(self, side: int, weights: Floats) -> None:
        pattern = self.table.pattern
        line, length = lines.line_of(pattern, side), pattern.shape[side]
        counts = pattern.sides[side].counts - np.bincount(line[self.outlying], minlength=length)
        sums = np.zeros(length)
        if self.field.size:
            sums += self._learn_field(side, weights)
        energies = squares(self.residual) * weights
        ratio = self._variance(energies.sum(), counts.sum())
        self.noise = self._given or max(self.noise * ratio, _LEAST_NOISE)
        if (own := self.table.diagonal).any():
            self.diagonal = max(self.diagonal * self._variance(energies[own].sum(), own.sum()), 1)
        if self._robust and not self._given:
            sums += np.bincount(line, energies, length) / ratio
            counts = counts + self.field.size / length
            sums *= self._parts * self.scales[side]
            self.scales[side] = line_variances(self.random, sums, self._parts * counts)

    def _own(self, side: int) -> Floats:
        """A side's factors, less what its features foretell."""
        regression = self._regressions.get(side)
        return self.factors[side] - regression.means if regression else self.factors[side]

    def _regress(
        self, side: int, weights: Floats, lags: Floats, tightness: Floats, precisions: Floats
    ) -> None:
        pattern, (U, V) = self.table.pattern, self.factors[:: -1 if side else 1]
        residual = self._targets() - pattern.measure(*self.factors)
        residual -= pattern(self.field) if self.field.size else 0
        entries = lines.by_line(pattern, side, residual), lines.by_line(pattern, side, weights)
        prior = lags[0], tightness, np.asarray(lags[1:].any(axis=0))
        self._regressions[side].update(
            self.random, pattern.sides[side], entries, (U, V), prior, precisions
        )

    def _rescale(self, side: int, weights: Floats) -> None:
        """Draw the amplitude of what the features leave of a factor, or it could never vanish."""
        pattern, own = self.table.pattern, self._own(side) - self.priors[side].lags[0]
        own[:, [side, -1]] = 0
        design = (
            own[lines.line_of(pattern, side)]
            * self.factors[1 - side][lines.line_of(pattern, 1 - side)]
        )
        root = np.linalg.cholesky(design.T * weights @ design + np.eye(design.shape[1]))
        pull = (weights * self.residual) @ design - 1
        steps = np.linalg.solve(root.T, np.linalg.solve(root, pull) + self._normal(len(root)))
        self.factors[side] += own * steps
        self.residual -= design @ steps

    def _targets(self) -> Floats:
        return self.values - self.table.pattern(self.trend) if self.trend.size else self.values

    def _draw_trend(self, weights: Floats) -> None:
        if self._covariates is None:
            return
        pattern, left = self.table.pattern, self.residual + self.values - self._targets()
        design = self._covariates[:, pattern.rows, pattern.cols]
        # A slope is expected to explain no more than the whole of the values.
        prior = np.mean(design**2, axis=1) / (np.mean(self.values**2) + 1e-30) + 1e-300
        root = np.linalg.cholesky(design * weights @ design.T + np.diag(prior))
        half = np.linalg.solve(root, design @ (weights * left)) + self._normal(len(root))
        slopes = np.linalg.solve(root.T, half)
        self.trend, self.residual = (
            np.tensordot(slopes, self._covariates, 1),
            left - slopes @ design,
        )

    def _draw_beyond_limits(self) -> None:
        table, at = self.table, self.table.beyond != 0
        means = self.values[at] - self.residual[at]
        deviations = np.sqrt(self.noise_at_entries()[at]) * table.beyond[at]
        gaps = (means - table.values[at]) / deviations
        self.values = self.values.copy()
        self.values[at] = means - deviations * drawn_below(gaps, 1 - self.random.random(len(gaps)))

    def _variance(self, total: float, count: float) -> float:
        """A draw, given the `total` of `count` squares."""
        return float(self._parts * total / self.random.chisquare(self._parts * max(count, 1)))

    def noise_at_entries(self) -> Floats:
        table, pattern = self.table, self.table.pattern
        variances = np.repeat(self.noise * self.scales[0], pattern.by_row.counts)
        variances *= self.scales[1][pattern.cols] / table.weights
        if self.diagonal != 1:
            variances[table.diagonal] *= self.diagonal
        return variances

    def _weights(self) -> Floats:
        return ~self.outlying / self.noise_at_entries()

    def _judge(self) -> None:
        """Once typos are common, it takes less to be one."""
        if self._robust:
            sizes, noise = squares(self.residual) / _OUTLYING**2, self.noise_at_entries()
            spreads = self.table.spreads**2
            self.outlying = (sizes > np.maximum(noise, spreads)) & ~self.table.diagonal
            if np.mean(self.outlying) > _COMMON:
                shares = np.clip(_RELAXED * noise / np.median(noise[::7]), _RELAXED / 2, 1)
                self.outlying = (sizes > np.maximum(noise, shares * spreads)) & ~self.table.diagonal

    @property
    def innovations(self) -> Pair:
        """The field's innovation at (i, j) has row i's variance times column j's."""
        rows, cols = self.field_variance * self.scales[0], self.scales[1].copy()
        for variances, correlation in zip((rows, cols), self.correlations, strict=True):
            variances[0] /= 1 - correlation**2
        return rows, cols

    def _draw(
        self,
        side: int,
        weights: Floats,
        lags: Floats,
        precisions: Floats,
        shocks: Floats,
        *,
        expect: bool = False,
    ) -> None:
        pattern, order = self.table.pattern, -1 if side else 1
        own, (U, V) = pattern.sides[side], self.factors[::order]
        field = np.ascontiguousarray(self.field.T) if side else self.field
        values, regression = self._targets(), self._regressions.get(side)
        if regression:
            values = values - pattern.measure(*(regression.means, V)[::order])
            U -= regression.means
        values, weights = (lines.by_line(pattern, side, each) for each in (values, weights))
        residual = np.empty_like(values)
        correlations, innovations = self.correlations[::order], self.innovations[::order]
        means = [np.empty((len(own) * expect, own.shape[1]), self._kind) for own in (U, field)]
        kernels.gibbs.draw_rows(
            own.starts,
            own.index,
            values,
            weights,
            V,
            lags,
            precisions,
            shocks,
            U,
            residual,
            field,
            correlations[0],
            correlations[1],
            innovations[0],
            innovations[1],
            self._normal(len(field) + 1, field.shape[1]),
            *self._scratch,
            *means,
        )
        if expect:
            rows = means[0] + regression.means if regression else means[0]
            self.expected = State([rows, V.copy()], means[1], self.trend)
        if regression:
            U += regression.means
        self.residual[pattern.column_order if side else slice(None)] = residual
        self.field = np.ascontiguousarray(field.T) if side else field

    def _learn_field(self, side: int, weights: Floats) -> Floats:
        """Returns the sum of squares of each line's standardised innovations."""
        order = -1 if side else 1
        field, variances = self.field.T if side else self.field, self.innovations[::order]
        shocks = field.copy(order="K")
        shocks[:, 1:] -= self.correlations[1 - side] * field[:, :-1]
        own = squares(shocks) @ (1 / variances[1])
        if self.table.ordered[side]:
            crossed = (shocks[1:] * shocks[:-1].conj()).real @ (1 / variances[1])
            fitted = np.sum(crossed / variances[0][1:]) / np.sum(own[:-1] / variances[0][1:])
            self.correlations[side] = slope = float(np.clip(fitted, 0, 0.999))
            own[1:] += slope * (slope * own[:-1] - 2 * crossed)
        sums = own / self.innovations[side]
        ratio = self._variance(sums.sum(), field.size)
        # A weak field pins its own variance. Drawing its amplitude too frees it (Yu and Meng 2011).
        seen = self.table.pattern(self.field)
        precision = dot(seen, weights * seen) + 1
        step = dot(seen, weights * self.residual) / precision
        step += self.random.standard_normal() / np.sqrt(self._parts * precision)
        self.field *= 1 + step
        self.residual -= step * seen
        self.field_variance = max(self.field_variance * ratio * (1 + step) ** 2, _LEAST_NOISE**2)
        return np.asarray(sums / ratio)

    @property
    def state(self) -> State:
        """The present draw."""
        return State(self.factors, self.field, self.trend)
