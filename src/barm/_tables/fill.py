"""Apply a fitted model to an array, block by block, under the user's settings."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from barm._support.checks import is_marker
from barm._support.types import Array, Bools, Floats, Ints
from barm._tables.fitted import Fitted
from barm._tables.rows import row_slices, with_gaps


@dataclass(frozen=True, eq=False)
class Filler:
    fitted: Fitted
    marker: float
    low: Floats
    high: Floats
    empty: float
    indicated: Ints
    """The columns that get an indicator of their gaps."""

    def gaps(self, X: Array) -> Bools:
        result: Bools = np.isnan(X) | is_marker(X, self.marker)
        return result

    def _into_gaps(self, X: Array, out: Array, compute: Callable[[Floats], Array]) -> Array:
        for rows in row_slices(X.shape):
            block = with_gaps(X[rows], self.marker)
            gaps = np.isnan(block)
            needed = gaps.any(axis=1)
            out[rows][gaps] = compute(block[needed])[gaps[needed]]
        return out

    def fill(self, X: Array, random: np.random.Generator | None = None) -> Array:
        """`X` with its gaps filled by their means, or by draws; then the indicators."""

        def compute(block: Floats) -> Floats:
            values = self.fitted.draw(block, random) if random else self.fitted.mean(block)
            values[:, self.fitted.columns.counts == 0] = self.empty
            return np.clip(values, self.low, self.high)

        out = np.hstack([X, self.gaps(X[:, self.indicated])])
        self._into_gaps(X, out[:, : X.shape[1]], compute)
        return out

    def deviation(self, X: Array) -> Array:
        return self._into_gaps(X, np.zeros_like(X), self.fitted.deviation)

    def outliers(self, X: Array) -> Array:
        blocks = (with_gaps(X[rows], self.marker) for rows in row_slices(X.shape))
        return np.vstack([self.fitted.outliers(block) for block in blocks])

    def unsupported(self, X: Array) -> Array:
        return self._into_gaps(X, np.zeros(X.shape, dtype=bool), self.fitted.unsupported)
