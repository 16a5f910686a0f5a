"""Apply a fitted model to numbers and codes, piece by piece, under the user's settings."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from barm._support.types import Array, Bools, Floats, Ints
from barm._tables.columns.rows import row_slices
from barm._tables.model.fitted import Fills, Fitted
from barm._tables.order.series import Series


@dataclass(frozen=True, eq=False)
class Filler:
    """Tables have NaN in their gaps."""

    fitted: Fitted
    low: Floats
    high: Floats
    empty: float
    rounded: bool
    indicated: Ints
    """The columns that get an indicator of their gaps."""
    order: tuple[Series, Ints] | None = None
    """If the rows are in time order, its model and each row's place."""

    def _pieces(self, X: Floats, *, deviations: bool) -> Iterator[tuple[Ints, Fills]]:
        if self.order:
            yield from self.order[0].fills(self.fitted, X, self.order[1])
            return
        for block in row_slices(X.shape):
            rows = block.start + np.flatnonzero(np.isnan(X[block]).any(axis=1))
            yield rows, self.fitted.fills(X[rows], deviations=deviations)

    def _gathered(self, X: Floats, out: Floats, part: str) -> Floats:
        for rows, fills in self._pieces(X, deviations=part == "deviations"):
            new = getattr(fills, part)
            out[rows] = np.where(
                np.isnan(X[rows]), self._bounded(new) if part == "values" else new, out[rows]
            )
        return out

    def _bounded(self, values: Floats) -> Floats:
        values[:, self.fitted.counts == 0] = self.empty
        if self.rounded:
            values = np.where(self.fitted.ranges.whole, values.round(), values)
        return np.where(self.fitted.coding.levels > 0, values, np.clip(values, self.low, self.high))

    def fill(self, X: Floats, random: np.random.Generator | None = None) -> Floats:
        """`X` with its gaps filled by their means, or by draws; then the indicators."""
        out = np.hstack([X, np.isnan(X[:, self.indicated])])
        if random:
            drawn = self._bounded(self._draw(X, random))
            np.copyto(out[:, : X.shape[1]], drawn, where=np.isnan(X))
        else:
            self._gathered(X, out[:, : X.shape[1]], "values")
        return out

    def _draw(self, X: Floats, random: np.random.Generator) -> Floats:
        if self.order:
            return self.order[0].draw(self.fitted, X, self.order[1], random)
        return self.fitted.draw(X, random)

    def deviation(self, X: Floats) -> Floats:
        return self._gathered(X, np.zeros(X.shape), "deviations")

    def probability(self, X: Floats) -> Floats:
        certain = np.where(self.fitted.coding.levels > 0, 1.0, np.nan)
        return self._gathered(X, np.tile(certain, (len(X), 1)), "probabilities")

    def outliers(self, X: Floats) -> Array:
        return np.vstack([self.fitted.outliers(X[rows]) for rows in row_slices(X.shape)])

    def unsupported(self, X: Floats) -> Bools:
        found = np.vstack([self.fitted.unsupported(X[rows]) for rows in row_slices(X.shape)])
        # In time order, the rest of its column speaks for a cell.
        return found & (np.isnan(X).all(axis=0) | (self.fitted.counts < 2)) if self.order else found
