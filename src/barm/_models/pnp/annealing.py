"""Alternate a step towards the measurements with a shrinkage whose threshold falls."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from barm._models.interface import Model
from barm._models.pnp.scan import Scan
from barm._models.pnp.shrinkage import Shrinkage
from barm._support.types import Array

_FIRST, _LAST, _MOMENTUM = 0.5, 1e-4, 0.7
_DAMPINGS = 1e-4, 0.5
# The steps that take in the held-out measurements, and those whose mean is then the answer.
_SETTLING, _AVERAGED = 3, 7
# Under a limit on time or steps, the two stages end when these shares of it have gone.
ANNEALING_SHARE, _AVERAGING_SHARE = 0.55, 0.7


@dataclass
class Schedule:
    """The selector may change it between steps."""

    fall: float
    """The share of the threshold that is left after a step."""
    noise: float
    """The variance of a measurement."""
    used: Callable[[], float]
    """The share of the user's limits that has gone."""
    thorough: bool


@dataclass(frozen=True, eq=False)
class Annealed(Model):
    scan: Scan
    shrinkage: Shrinkage
    schedule: Schedule
    x: Array
    seed: int
    threshold: float = _FIRST
    predicted: Array | None = None

    @property
    def mean(self) -> Array:
        """The answer will be a mean of several steps, so it is such a mean that predicts."""
        return self.scan(self.x) if self.predicted is None else self.predicted

    def _steps(self, values: Array, thresholds: Iterator[float]) -> Iterator["Annealed"]:
        scan, used, random = self.scan, ~np.isnan(values), np.random.default_rng(self.seed)
        x = ahead = self.x
        seen = seen_ahead = predicted = scan(x)
        values = np.nan_to_num(values)
        for count, threshold in enumerate(thresholds, self.seed + 1):
            damping = float(np.clip(self.schedule.noise / threshold**2, *_DAMPINGS))
            pulled = scan.pull(values - seen_ahead, used, damping)
            pulled += ahead
            new = self.shrinkage(pulled, threshold, count, random)
            ahead = np.subtract(new, x, out=pulled)
            ahead *= _MOMENTUM
            ahead += new
            x, before, seen = new, seen, scan(new)
            seen_ahead, predicted = seen + _MOMENTUM * (seen - before), (predicted + seen) / 2
            yield replace(self, x=x, threshold=threshold, predicted=predicted)

    def path(self, values: Array) -> Iterator["Annealed"]:
        def thresholds() -> Iterator[float]:
            threshold, schedule = _FIRST, self.schedule
            while threshold > _LAST:
                yield threshold
                # However tight the limits are, it has fallen a hundredfold when its share has gone.
                highest = _FIRST * 0.01 ** (schedule.used() / ANNEALING_SHARE)
                threshold = min(threshold * schedule.fall, highest)

        return self._steps(values, thresholds())

    def updated(self, values: Array, *, thorough: bool) -> Iterator["Annealed"]:
        times, total, count = 1 + self.schedule.thorough, 0 * self.x, 0
        thresholds = iter([self.threshold] * (_SETTLING + _AVERAGED) * times)
        for number, step in enumerate(self._steps(values, thresholds)):
            late = self.schedule.used() > _AVERAGING_SHARE
            if late or number >= _SETTLING * times:
                total, count = total + step.x, count + 1
            yield replace(step, x=total / count) if count else step
            if late:
                return
