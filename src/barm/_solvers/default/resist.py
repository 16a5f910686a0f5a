"""A fit that wild measurements cannot pull: the factored form under Cauchy weights.

Each measurement has a noise variance of its own, `(c² + r²)` for its residual r. The scale c is
that of the typical residual, so it falls as the fit improves and stops at the noise. No entry can
then pull harder than c/2, which is too little to admit a direction of its own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from barm._operators.pattern import Pattern
from barm._solvers.default.descent import Descent
from barm._solvers.default.factored import Factored
from barm._solvers.monitor import Monitor
from barm._solvers.problem import EVEN, Problem
from barm._solvers.scales import Scales
from barm._support.types import Factors, Floats

# A line's scale is pooled with the whole's as if by this many more entries. With 8, lines hid
# outliers behind scales of their own, and rank 40 of 200 failed under 25% of them.
_POOLED = 40
# While the fit improves, a new direction must pass the edge of the noise by this factor: one that
# is admitted by chance goes on to fit outliers.
_CAUTION = 1.2
# The residual is rounding error at this share of the typical value.
_FLOOR = 1e-8
_MOST_STEPS, _CLIMBING_STEPS = 200, 40


class Resisted(NamedTuple):
    estimate: Factors
    sizes: Floats
    """The typical size of each measurement's residual."""
    exact: bool
    """Whether that is only rounding error."""


class Typical:
    """The typical size of some values, by row and column if they are entries.

    It is the scale of a Cauchy distribution, which half of the values may exceed by any amount.
    """

    def __init__(self, problem: Problem, values: Floats) -> None:
        self._pattern = problem.operator if isinstance(problem.operator, Pattern) else None
        self._logs = [np.zeros(length) for length in problem.shape]
        sizes = np.abs(values[values != 0])
        self.level = float(np.median(sizes)) if len(sizes) else 1.0
        self.sizes = np.full(len(values), self.level)

    def update(self, values: Floats, free: float = 1.0) -> None:
        """One step towards the scale of `values`, of which a fit has left this share free."""
        squares, target = values**2, free / 2
        self.level *= np.sqrt(max(float(np.mean(self._shares(squares))) / target, 0.01))
        self._refresh()
        if not (pattern := self._pattern):
            return
        shares = self._shares(squares)
        for logs, side, index in zip(
            self._logs, pattern.sides, (pattern.rows, pattern.cols), strict=True
        ):
            mean = shares.mean()
            sums = np.bincount(index, shares, len(logs))
            # A share moves by a quarter for each unit of the logarithm, at most.
            logs += ((sums - mean * side.counts) * 4 / free - _POOLED * logs) / (
                2 * side.counts + _POOLED
            )
            logs -= np.median(logs)
        self._refresh()

    def _shares(self, squares: Floats) -> Floats:
        return np.asarray(squares / (squares + self.sizes**2))

    def _refresh(self) -> None:
        self.sizes = self.level * (
            self.lines.at(self._pattern) if self._pattern else np.ones(len(self.sizes))
        )

    @property
    def lines(self) -> Scales:
        return Scales(np.exp(self._logs[0] / 2), np.exp(self._logs[1] / 2))

    @classmethod
    def of(cls, problem: Problem, values: Floats, steps: int) -> "Typical":
        typical = cls(problem, values)
        for _ in range(steps):
            before = typical.sizes
            typical.update(values, float(np.mean(values != 0)) or 1.0)
            if np.std(np.log(typical.sizes[::17] / before[::17])) < 0.05:
                break
        return typical


class Resistant:
    """The state of such a fit, in units that make the typical values of all lines alike."""

    def __init__(self, given: Problem, monitor: Monitor) -> None:
        lines = Typical.of(given, given.values, 12).lines
        self._problem = given.in_units(lines if lines.spread > EVEN else None)
        self._monitor, self._residual = monitor, self._problem.values
        self._typical = Typical.of(self._problem, self._residual, 2)
        self._floor, self._estimate = _FLOOR * self._typical.level, Factors.zero(given.shape)
        self._levels: list[float] = []

    @property
    def result(self) -> Resisted:
        problem, exact = self._problem, self._typical.level < self._floor
        sizes = np.full(problem.size, self._floor) if exact else self._typical.sizes
        return Resisted(problem.lift(self._estimate), sizes * problem.unit, exact)

    def _weighted(self) -> Problem:
        ratios = np.minimum(np.abs(self._residual) / self._typical.sizes, 1e30)
        return self._problem.weighted(1 / (1 + ratios**2))

    def _move_to(self, estimate: Factors, free: float) -> None:
        self._estimate, self._residual = estimate, self._problem.residual(estimate)
        for _ in range(2):
            self._typical.update(self._residual, free)
        self._levels.append(self._typical.level)

    def _stalled(self, steps: int, progress: float) -> bool:
        levels = self._levels
        return len(levels) > steps and min(levels[-steps:]) > (1 - progress) * min(levels[:-steps])

    def fit(self, cap: int) -> Resisted:
        """Learn the rank too, as `fit` does."""
        state = Factored(self._weighted(), self._monitor, cap)
        for _ in range(_MOST_STEPS):
            state.step("resist", state.edge * (1 if self._stalled(1, 0.03) else _CAUTION))
            self._move_to(state.estimate, state.share)
            if self._typical.level < self._floor or self._stalled(6, 0.03):
                break
            state.reweigh(self._weighted())
        return self.result

    def climb(self, cap: int) -> Iterator[Resisted]:
        """One rank at a time, by variable projection, which does not assume a uniform pattern."""
        for rank in range(1, cap + 1):
            self._estimate = Factored(
                self._weighted(), self._monitor, rank, self._estimate
            ).widened()
            self._levels, free = [], max(self._problem.spare(rank) / self._problem.size, 0.02)
            for _ in range(_CLIMBING_STEPS):
                descent = Descent(
                    self._weighted(), self._monitor, self._estimate, "resist", project=True
                )
                descent.run(min_progress=0.05, max_steps=2, shrink=0.1)
                self._move_to(descent.estimate, free)
                if self._typical.level < self._floor or self._stalled(3, 0.05):
                    break
            yield self.result
