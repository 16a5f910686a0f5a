"""The scale on which the values are modelled: as they are, or their roots or logarithms."""

from dataclasses import dataclass

import numpy as np

from barm._statistics.order import steps
from barm._support.types import Array

# A power is considered only if the upper tenth of the values is this many times the lower tenth.
_RANGE = 3.0
_SAMPLE, _BINS = 200_000, 8


@dataclass(frozen=True)
class Scale:
    power: float
    """Zero stands for the logarithm."""
    origin: float
    unit: float
    top: float
    """No fill on this scale may pass it: a power would make too much of that."""

    @classmethod
    def of(cls, values: Array, power: float = 1.0) -> "Scale":
        """The origin is near the least value, where factors that multiply have theirs."""
        known = cls(power, 0.0, 1.0, np.inf)(values[~np.isnan(values)], np.float64)
        origin, unit = float(np.quantile(known[:: len(known) // _SAMPLE | 1], 0.01)), known.std()
        top = (known.max() - origin) / (unit or 1.0) + 1 if power < 1 else np.inf
        return cls(power, origin, float(unit) or 1.0, float(top))

    def __call__(self, values: Array, kind: type = np.float32) -> Array:
        if self.power < 1:
            values = np.maximum(values, 0)
            values = values**self.power if self.power else np.log(values + 1e-30)
        return np.asarray((values - self.origin) / self.unit).astype(kind)

    def back(self, values: Array, variance: Array | float = 0.0) -> Array:
        """The mean on the data's scale, of a Gaussian on this one."""
        values = self.origin + self.unit * np.minimum(values, self.top, dtype=np.float64)
        variance = variance * self.unit**2
        if not self.power:
            return np.asarray(np.exp(values + np.minimum(variance, 2) / 2))
        return np.asarray(np.maximum(values, 0) ** 2 + variance if self.power < 1 else values)


def steadying_power(values: Array) -> float:
    """1, ½ or 0: the power under which neighbours differ as much at all levels (Bartlett 1947)."""
    if np.nanmin(values) < 0:
        return 1.0
    axis = int(np.argmin(np.nan_to_num([steps(values, a) for a in range(values.ndim)], nan=np.inf)))
    along = np.moveaxis(values, axis, 0)
    levels, changes = (along[1:] + along[:-1]).ravel(), np.abs(np.diff(along, axis=0)).ravel()
    known = np.flatnonzero(levels > 0)
    known = known[:: len(known) // _SAMPLE | 1]
    if len(known) < 20 * _BINS:
        return 1.0
    parts = np.array_split(known[np.argsort(levels[known])], _BINS)
    level, change = (np.array([own[part].mean() for part in parts]) for own in (levels, changes))
    if level[-1] < _RANGE * level[0] or not change.all():
        return 1.0
    slope = np.polyfit(np.log(level), np.log(change), 1)[0]
    return 1.0 if slope < 0.25 else 0.5 if slope < 0.8 or not np.nanmin(values) else 0.0
