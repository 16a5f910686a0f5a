"""Tell a typo from a long tail: judge each cell by its own row, against its own column's habits."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy

from barm._support.types import Bools, Floats

# A limit is where Student's t, fitted to one tail of a column, leaves this probability; but at
# least six Gaussian deviations out. The fit uses the 75% and 95% points, which typos hardly move.
_RARE, _LEAST = 3e-5, 6.0 / 0.6744897501960817
# In a table that plainly has typos, a doubtful cell is likelier to be one, up to this probability.
_COMMON = 3e-3
# The first fit leaves out values this many times further from the median than nine in ten are;
# or the second number, if several are beyond the first. So too with this few rows for each column,
# from which a fit would learn a typo by heart.
_FENCE, _NEAR_FENCE, _SHORT = 10.0, 3.0, 2
_DEGREES = np.geomspace(1000, 1.3, 60)
# A column's tail is pooled with that of all columns as if by this many more cells.
_POOLED = 100
# With fewer values, a column has no habits to judge by.
_FEWEST = 12
# Where one value fills a quarter of a column, any other is far from what the row predicts. There a
# typo must be this many times further out than the other values go.
_FAR = 30.0
# A row says nothing of a cell if it leaves this share of its variance.
_SILENT = 0.9


class Judge(Protocol):
    def left_out(self, Z: Floats) -> tuple[Floats, Floats]:
        """Each observed cell less what the rest of its row predicts, and the variance of that."""

    def distances(self, Z: Floats) -> Floats:
        """A quick bound on each row's squared scores, such as its squared Mahalanobis distance."""


def _quantiles(X: Floats, levels: list[float]) -> Floats:
    """By column, ignoring NaN; zero for an empty one. `np.nanquantile` is slow on wide tables."""
    ordered, counts = np.sort(X, axis=0), np.sum(~np.isnan(X), axis=0)
    places = np.round(np.outer(levels, np.maximum(counts - 1, 0))).astype(np.intp)
    return np.nan_to_num(np.take_along_axis(ordered, places, axis=0))


def _limits(X: Floats, rare: float) -> Floats:
    """The lowest and the highest value that each column's tails make plausible."""
    low, lower, middle, upper, high = _quantiles(X, [0.05, 0.25, 0.5, 0.75, 0.95])
    counts = np.sum(~np.isnan(X), axis=0)
    near = np.maximum([middle - lower, upper - middle], (upper - lower) / 4 + 1e-300)
    with np.errstate(over="ignore"):
        ratios = np.log(np.clip(np.array([middle - low, high - middle]) / near, 1, 10))
    ratios = (counts * ratios + _POOLED * np.median(ratios)) / (counts + _POOLED)
    stdtrit = scipy.special.stdtrit
    quartiles = stdtrit(_DEGREES, 0.75)
    known, reach = (np.log(stdtrit(_DEGREES, level) / quartiles) for level in (0.95, 1 - rare))
    widths = near * np.maximum(np.exp(np.interp(ratios, known, reach)), _LEAST)
    widths[:, counts < _FEWEST] = np.inf
    return np.array([middle - widths[0], middle + widths[1]])


def _least_errors(X: Floats) -> tuple[Floats, Floats]:
    """Each column's median, and the error below which no cell of it counts as a typo."""
    middle = _quantiles(X, [0.5])[0]
    apart = np.abs(X - middle)
    heaped = np.sum(apart == 0, axis=0) > np.sum(~np.isnan(X), axis=0) / 4
    spread = _quantiles(np.where(apart > 0, apart, np.nan), [0.9])[0]
    return middle, np.where(spread > 0, spread * np.where(heaped, _FAR, 1), np.inf)


def fences(X: Floats) -> Floats:
    """The range of each column outside which a value is left out of the first fit."""
    middle, least = _least_errors(X)
    reach = np.where(np.sum(~np.isnan(X), axis=0) < _FEWEST, np.inf, least)
    near = np.sum(np.abs(X - middle) > _FENCE * reach) > 2 or len(X) < _SHORT * X.shape[1]
    reach *= _NEAR_FENCE if near else _FENCE
    return np.array([middle - reach, middle + reach])


def within(limits: Floats, X: Floats) -> Floats:
    return np.where((limits[0] > X) | (limits[1] < X), np.nan, X)


@dataclass(frozen=True, eq=False)
class Screen:
    """For standardised columns."""

    limits: Floats
    """Three rows: a cell's lowest and highest plausible score, and the least error of a typo."""

    @classmethod
    def open(cls, width: int) -> "Screen":
        """It lets everything through."""
        return cls(np.repeat([[-np.inf], [np.inf], [np.inf]], width, axis=1))

    @classmethod
    def learned(cls, judge: Judge, trusted: Floats, Z: Floats, numbers: Bools) -> "Screen":
        """`trusted` is Z less the cells that the judge has not learned from. Only `numbers` err."""
        errors, variances = judge.left_out(trusted)
        scores, least = errors / np.sqrt(variances), _least_errors(Z)[1]

        least[~numbers], low, high = np.inf, *np.full((2, len(least)), [[-np.inf], [np.inf]])

        def screen(rare: float) -> Screen:
            if numbers.any():
                low[numbers], high[numbers] = _limits(scores[:, numbers], rare)
            return cls(np.array([np.minimum(low, -6), np.maximum(high, 6), least]))

        strict, cells = screen(_RARE), np.sum(~np.isnan(Z))
        count = strict.outliers(judge, Z).sum()
        return screen(min(count / cells, _COMMON)) if count > 2 + 20 * _RARE * cells else strict

    def outliers(self, judge: Judge, Z: Floats) -> Bools:
        """One typo makes its whole row look odd, so they are taken out one at a time, worst first.

        A row that is still odd after a quarter of its cells is unusual as a whole, and has none.
        """
        low, high, least = self.limits
        found = np.zeros(Z.shape, dtype=bool)
        if not len(Z) or np.isinf(least).all():
            return found
        Z = np.clip(Z, -1e100, 1e100)
        # No cell's squared score exceeds its row's distance.
        rows = np.flatnonzero(judge.distances(Z) > np.minimum(-low, high).min() ** 2)
        room = np.sum(~np.isnan(Z), axis=1) // 4 + 1
        while len(rows):
            errors, variances = judge.left_out(np.where(found[rows], np.nan, Z[rows]))
            scores = np.nan_to_num(errors / np.sqrt(variances))
            outlying = ((scores < low) | (scores > high)) & (np.abs(np.nan_to_num(errors)) > least)
            worst = np.argmax(np.abs(scores) * outlying, axis=1)
            # The cell that best explains the row may be a plausible one, in a long-tailed column.
            sizes = np.abs(scores) * np.isfinite(high)
            odd = outlying.any(axis=1) & (
                sizes[np.arange(len(rows)), worst] > 0.9 * sizes.max(axis=1)
            )
            rows, worst = rows[odd], worst[odd]
            found[rows, worst] = True
            room[rows] -= 1
            found[rows[room[rows] < 0]] = False
            rows = rows[room[rows] >= 0]
        return found


def contradicted(judge: Judge, Z: Floats, far: Bools) -> tuple[Bools, Bools]:
    """Of the cells that are `far` out, those that their rows speak against; and those to ignore.

    One whose related columns are all gaps is believed, since it is all that is known of them.
    """
    named, ignored = far.copy(), far.copy()
    if len(rows := np.flatnonzero(far.any(axis=1))):
        cells = np.vstack([np.clip(Z[rows], -1, 1), np.zeros(Z.shape[1])])
        *variances, least = judge.left_out(cells)[1]
        silent = np.array(variances) > _SILENT
        named[rows] &= ~silent
        ignored[rows] &= ~(silent & (least < _SILENT / 2))
    return named, ignored
