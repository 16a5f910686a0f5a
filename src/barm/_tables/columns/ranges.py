"""The range of each column of numbers, and whether they are whole."""

from dataclasses import dataclass

import numpy as np

from barm._support.types import Bools, Floats

# With fewer values, a column has no range to speak of.
_FEWEST = 20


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
