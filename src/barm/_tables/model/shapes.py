"""The shape of the model's errors in each column, and the values that the column can take."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from barm._support.types import Bools, Floats, Ints

LEVELS = (np.arange(200) + 0.5) / 200
NORMAL = np.array([NormalDist().inv_cdf(level) for level in LEVELS])
# A column's errors are pooled with this many of all columns', and those with this many normal ones.
_POOLED, _PRIOR = 60, 30
# A column takes only the values seen if under this share of its cells has a value of its own.
_NOVEL, MOST_VALUES = 0.02, 64


@dataclass(frozen=True, eq=False)
class Shapes:
    errors: Floats
    """For each column, the quantiles of a true value less the mean, in deviations."""
    values: Floats
    """The few that each column takes, in order and then NaN."""
    floors: Floats
    """Its least value, if that is positive; else NaN."""

    @classmethod
    def normal(cls, width: int) -> "Shapes":
        return cls(np.tile(NORMAL, (width, 1)), np.zeros((width, 0)), np.full(width, np.nan))

    @classmethod
    def of_values(cls, X: Floats) -> "Shapes":
        values, least = np.full((X.shape[1], MOST_VALUES), np.nan), np.fmin.reduce(X)
        for column, cells in enumerate(X.T):
            kinds, counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
            if len(kinds) <= MOST_VALUES and np.sum(counts == 1) + 1 < _NOVEL * counts.sum():
                values[column, : len(kinds)] = kinds
        return cls(cls.normal(X.shape[1]).errors, values, np.where(least > 0, least, np.nan))

    def with_errors(self, scores: Floats, weights: Floats, columns: Ints) -> "Shapes":
        """From held-out errors in deviations. What others account for has a negative weight."""
        order = np.argsort(scores)[: np.count_nonzero(~np.isnan(scores))]
        scores, weights, columns = scores[order], weights[order], columns[order]

        def quantiles(cells: Bools | slice, prior: Floats, strength: float) -> Floats:
            places = np.searchsorted(scores[cells], prior)
            values = np.insert(scores[cells], places, prior)
            counts = np.insert(weights[cells], places, strength / len(prior))
            shares = (np.cumsum(counts) - counts / 2) / counts.sum()
            rising = np.maximum.accumulate(shares) + np.minimum.accumulate(shares[::-1])[::-1]
            return np.asarray(np.interp(LEVELS, rising / 2, values))

        common = quantiles(slice(None), NORMAL, _PRIOR)
        errors = [quantiles(columns == c, common, _POOLED) for c in range(len(self.errors))]
        return Shapes(np.array(errors), self.values, self.floors)

    def possible(self, values: Floats, columns: Ints) -> Floats:
        """Each row of `values` is of one of these columns. A positive one stays above 0."""
        floors = self.floors[columns, None]
        with np.errstate(all="ignore"):
            values = np.where(values < floors, floors**2 / (2 * floors - values), values)
        return self.snapped(values, columns)

    def snapped(self, values: Floats, columns: Ints) -> Floats:
        """To the nearest of the few values that a column takes."""
        values = values.copy()
        for column in np.flatnonzero(np.any(~np.isnan(self.values), axis=1)):
            kinds, at = self.values[column, ~np.isnan(self.values[column])], columns == column
            middles, steps = (kinds[1:] + kinds[:-1]) / 2, np.diff(kinds).max(initial=0)
            nearest = kinds[np.searchsorted(middles, values[at])]
            # Far beyond them, the rest of its row knows better.
            values[at] = np.where(abs(nearest - values[at]) > 3 * steps, values[at], nearest)
        return values
