"""A fit that wild measurements cannot pull: the factored form under Cauchy weights.

Each measurement has a noise variance of its own, `(c² + r²)` for its residual r. The scale c is
that of the typical residual, so it falls as the fit improves and stops at the noise. No entry can
then pull harder than c/2, which is too little to admit a direction of its own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from barm._linalg.pattern import Pattern
from barm._models.lowrank.factored.descent import Descent
from barm._models.lowrank.factored.fit import CLEAR
from barm._models.lowrank.factored.state import Factored
from barm._models.lowrank.problem import EVEN, Problem
from barm._models.lowrank.scales import Scales
from barm._support import numbers
from barm._support.monitor import Monitor
from barm._support.types import Factors, Floats

# A line's scale is pooled with the whole's as if by this many more entries. With 8, lines hid
# outliers behind scales of their own, and rank 40 of 200 failed under 25% of them.
_POOLED = 40
# While the fit improves, a new direction must pass the edge of the noise by this factor: one that
# is admitted by chance goes on to fit outliers.
_CAUTION = 1.2
# Near the limit, signal that is not yet fitted looks like noise, and only a lower level admits it.
_BOLD = 0.8
# The residual is rounding error at this share of the typical value.
_FLOOR = 1e-8
# Noise lets in a direction or two by chance. More weak ones mean that no rank stands out.
_STRAYS = 2
_MOST_STEPS, _CLIMBING_STEPS = 200, 40


class Resisted(NamedTuple):
    estimate: Factors
    sizes: Floats
    """The typical size of each measurement's residual."""
    exact: bool
    """Whether that is only rounding error."""
    clear: bool
    """Whether its directions stand well above the noise."""


class Typical:
    """The typical size of some values, by row and column if they are entries.

    It is the scale of a Cauchy distribution, which half of the values may exceed by any amount.
    """

    def __init__(self, problem: Problem, values: Floats) -> None:
        self._pattern = problem.operator if isinstance(problem.operator, Pattern) else None
        self._logs = [np.zeros(length) for length in problem.shape]
        # Zeros can be most of the data, and are then fitted too well to speak for the rest.
        self._counted = (problem.values != 0).astype(np.float64)
        self._counts = self._sums(self._counted)
        self.level = float(np.median(np.abs(values[problem.values != 0]))) or 1.0
        self.sizes = np.full(len(values), self.level)

    def _sums(self, values: Floats) -> list[Floats]:
        if not (pattern := self._pattern):
            return []
        pairs = zip((pattern.rows, pattern.cols), pattern.shape, strict=True)
        return [numbers.sums(index, values, n) for index, n in pairs]

    def update(self, values: Floats, free: float = 1.0) -> None:
        """One step towards the scale of `values`, of which a fit has left this share free."""
        squares = numbers.squares(values)
        shares = self._counted * squares / (squares + self.sizes**2 + 1e-300)
        mean = float(shares.sum() / self._counted.sum())
        self.level *= np.sqrt(max(2 * mean / free, 0.01))
        for logs, sums, counts in zip(self._logs, self._sums(shares), self._counts, strict=False):
            # A share moves by at most a quarter for each unit of the logarithm.
            logs += (4 * (sums - mean * counts) / free - _POOLED * logs) / (2 * counts + _POOLED)
            logs -= np.median(logs)
        self.sizes = np.full(len(values), self.level)
        self.sizes *= self.lines.at(self._pattern) if self._pattern else 1.0

    @property
    def lines(self) -> Scales:
        found = Scales(np.exp(self._logs[0] / 2), np.exp(self._logs[1] / 2))
        return found.suited(self._pattern) if self._pattern else found

    @classmethod
    def of_values(cls, problem: Problem, steps: int) -> "Typical":
        typical = cls(problem, problem.values)
        for _ in range(steps):
            before = typical.sizes[::17]
            typical.update(problem.values)
            if np.std(np.log(typical.sizes[::17] / before)) < 0.05:
                break
        return typical


class Resistant:
    """The state of such a fit, in units that make the typical values of all lines alike."""

    def __init__(self, given: Problem, monitor: Monitor) -> None:
        values = Typical.of_values(given, 12)
        lines = values.lines
        self._problem = given.in_units(lines if lines.spread > EVEN else None)
        self._monitor, self._residual = monitor, self._problem.values
        self._typical = Typical.of_values(self._problem, 2)
        self._floor = max(_FLOOR, 3 * self._problem.grain) * self._typical.level
        self._estimate = Factors.zero(given.shape)
        self._levels: list[float] = []

    def _result(self, clear: bool) -> Resisted:
        problem, exact = self._problem, self._typical.level < self._floor
        sizes = np.full(problem.size, self._floor) if exact else self._typical.sizes
        return Resisted(problem.lift(self._estimate), sizes * problem.unit, exact, clear or exact)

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

    def fit(self, cap: int, *, bold: bool = False) -> Resisted:
        """Learn the rank too, as `fit` does. If `bold`, go on below the edge of the noise."""
        state, self._levels = Factored(self._weighted(), self._monitor, cap, self._estimate), []
        least = _BOLD if bold else 1.0
        for _ in range(_MOST_STEPS):
            state.step("resist", state.edge * (least if self._stalled(1, 0.03) else _CAUTION))
            self._move_to(state.estimate, state.share)
            if self._typical.level < self._floor or self._stalled(6, 0.03):
                break
            # With half of the measurements spent, the typical residual falls whatever the data.
            if state.share < 0.5 and not state.growing and state.strengths.min() < CLEAR:
                break
            state.reweigh(self._weighted())
        weak = np.count_nonzero(state.strengths <= CLEAR)
        return self._result(bool(weak <= _STRAYS and weak < state.estimate.rank))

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
            yield self._result(clear=True)
