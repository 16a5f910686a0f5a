"""What the known values keep to, and so what fills should. A learned rule is evidence, not law."""

from dataclasses import dataclass

import numpy as np

from barm._data.ties import limits_of
from barm._support.numbers import is_complex
from barm._support.types import Array, Bools, Floats

# With fewer values, a column has no range to speak of.
_FEWEST = 20
# A rule gives way where the model puts a gap this many deviations beyond it.
_CONTRADICTED = 3.0


def contradicted(mean: Array, deviation: Array, allowed: Array) -> Bools:
    """Where the `allowed` values are too far from the model's to be believed."""
    return np.asarray(np.abs(mean - allowed) > _CONTRADICTED * deviation)


def fill_limits(values: Floats, level: float = 0.0) -> tuple[float, float]:
    """What no fill may pass: the `limits_of` the values, and zero if none is negative.

    `level` has been taken from the values. The floor is just above zero, so that rounding in a
    product of factors cannot take a fill below it.
    """
    low, high = limits_of(values)
    if not is_complex(values) and values.min() + level >= 0:
        low = max(low, 1e-11 * (values.max() + level) - level)
    return low, high


@dataclass(frozen=True, eq=False)
class Ranges:
    """In the table's units."""

    low: Floats
    high: Floats
    whole: Bools

    @classmethod
    def open(cls, width: int) -> "Ranges":
        return cls(np.full(width, -np.inf), np.full(width, np.inf), np.zeros(width, dtype=bool))

    @classmethod
    def learned(cls, X: Floats, endless: Bools) -> "Ranges":
        """A column keeps its sign, and stops where its values heap up, unless it is `endless`."""
        counts, ends = np.sum(~np.isnan(X), axis=0), []
        for sign in (1, -1):
            least = np.fmin.reduce(sign * X, axis=0, initial=np.inf)
            heaped = np.sum(sign * X == least, axis=0) >= np.maximum(3, 0.02 * counts)
            end = np.where(heaped, least, np.where(least >= 0, 0.0, -np.inf))
            ends.append(sign * np.where((counts < _FEWEST) | endless, -np.inf, end))
        return cls(ends[0], ends[1], (counts > 0) & ~np.any(X % 1 > 0, axis=0))
