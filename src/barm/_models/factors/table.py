"""Entries as the sampler takes them: centred, in one unit, and with a first look at them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from barm._data import lines
from barm._data.order import is_ordered
from barm._data.ties import NO_LIMITS, TIED, at_limits, limits_of
from barm._linalg.pattern import Pattern
from barm._support.numbers import NORMAL_90, is_complex, squares, sums
from barm._support.types import Bools, Floats, Pair, is_dense

# Lines get units of their own if the widest tenth are this many times as wide as the narrowest.
_OTHER_UNITS = 30.0
# Cells this many spreads from a median polish start as gaps.
_SUSPECT = 5.0


@dataclass(frozen=True, eq=False)
class Table:
    """A given entry is `centres[0][i] + centres[1][j] + units[0][i] · units[1][j] · value`."""

    pattern: Pattern
    values: Floats
    weights: Floats
    """Known precisions, whose median is 1."""
    centres: Pair
    units: Pair
    offsets: Pair
    """Of a median polish."""
    spreads: Floats
    """For each entry, the typical size of what that polish leaves."""
    suspect: Bools
    ordered: tuple[bool, bool]
    """Whether neighbouring rows are alike, and neighbouring columns."""
    limits: tuple[float, float]
    """The given values at which many entries stop, as dark pixels do at zero; else infinite."""
    beyond: Floats
    """For each entry, −1 or 1 if it is at such a limit, and so stands for a value beyond it."""

    @classmethod
    def of(
        cls,
        pattern: Pattern,
        values: Floats,
        weights: Floats | None,
        robust: bool,
        like: "Table | None" = None,
    ) -> "Table":
        """With the centres, the units and the order of the table that it is `like`, if any."""
        centres, units = (like.centres, like.units) if like else _standard(pattern, values)
        limits = (
            limits_of(values) if robust and is_dense(pattern.shape, pattern.size) else NO_LIMITS
        )
        beyond = at_limits(values, limits)
        values = values - centres[0][pattern.rows] - centres[1][pattern.cols]
        values /= units[0][pattern.rows] * units[1][pattern.cols]
        rows, cols, left = lines.polish(pattern, values)
        spreads = _spreads(pattern, np.abs(left))
        weights = np.ones(len(values)) if weights is None else weights / np.median(weights)
        suspect = (np.abs(left) > _SUSPECT * spreads) & robust
        unit = 1.0 if like else float(np.sqrt(np.mean(squares(left[~suspect])))) or 1.0
        ordered = (
            like.ordered if like else (is_ordered(pattern, 0, left), is_ordered(pattern, 1, left))
        )
        return cls(
            pattern,
            values / unit,
            weights,
            centres,
            (units[0] * unit, units[1]),
            (rows / unit, cols / unit),
            spreads / unit,
            suspect,
            ordered,
            limits,
            beyond,
        )

    @cached_property
    def bounds(self) -> list[Floats]:
        """The `limits` for every cell, in the table's units; none if both are infinite."""
        if self.limits == NO_LIMITS:
            return []
        return [
            (limit - np.add.outer(*self.centres)) / np.outer(*self.units) for limit in self.limits
        ]

    def prior(self, kept: Bools) -> Pair:
        """A cell's deviation if only one of its lines were known: that on the more telling side."""
        found = []
        for side in (0, 1):
            line, length = lines.line_of(self.pattern, side)[kept], self.pattern.shape[side]
            counts, values = np.bincount(line, minlength=length), self.values[kept]
            means = sums(line, values, length) / np.maximum(counts, 1)
            totals = sums(line, squares(values - means[line]), length)
            usual = totals.sum() / max(len(line) - np.count_nonzero(counts), 1) or 1.0
            found.append((usual, np.sqrt(np.maximum(totals / np.maximum(counts, 1), usual))))
        side, sizes = int(found[1][0] <= found[0][0]), list(self.units)
        sizes[side] = sizes[side] * found[side][1]
        return sizes[0], sizes[1]

    @cached_property
    def diagonal(self) -> Bools:
        """The entries that have noise of their own, as those of a covariance matrix do."""
        return np.equal(self.pattern.rows, self.pattern.cols) & bool(self.pattern.structure)


def _standard(pattern: Pattern, values: Floats) -> tuple[Pair, Pair]:
    """The centres and the units of the rows and of the columns."""
    centres = [np.zeros(length, values.dtype) for length in pattern.shape]
    units = [np.ones(length) for length in pattern.shape]
    middle: Any = np.median(values.real)
    centres[1] += middle + 1j * np.median(values.imag) if is_complex(values) else middle
    values = values - centres[1][0]
    for side in (1, 0):
        middle, line = lines.medians(pattern, side, values), lines.line_of(pattern, side)
        if (widths := _widths(pattern, side, values - middle[line])) is not None:
            if side or np.all(units[1] == 1):
                centres[side] += middle
                values = values - middle[line]
            units[side], values = widths, values / widths[line]
    return (centres[0], centres[1]), (units[0], units[1])


def _widths(pattern: Pattern, side: int, values: Floats) -> Floats | None:
    """The typical deviation of each line, if lines seem to be in different units."""
    line, length, sizes = lines.line_of(pattern, side), pattern.shape[side], np.abs(values)
    rough = sums(line, np.sqrt(sizes), length) / np.maximum(pattern.sides[side].counts, 1)
    apart = sizes > TIED * rough[line] ** 2
    moved = np.bincount(line, apart, length)
    if np.count_nonzero(sound := moved >= 4) < 2:
        return None
    widths = np.exp(sums(line, np.log(np.where(apart, sizes, 1.0)), length) / np.maximum(moved, 1))
    low, high = np.quantile(widths[sound], [0.1, 0.9], method="nearest")
    if high < _OTHER_UNITS * low:
        return None
    return np.where(moved > 0, widths, np.median(widths[sound]))


def _spreads(pattern: Pattern, sizes: Floats) -> Floats:
    """The larger of each row's deviation, its column's and the whole's, with the far ends cut."""
    moved = sizes[sizes > TIED * np.quantile(sizes, 0.99)]
    whole = float(np.quantile(moved, 0.9)) / NORMAL_90 if len(moved) else 1.0
    spreads = np.full(len(sizes), whole)
    for side in (0, 1):
        own = lines.medians(pattern, side, sizes) / lines.MEDIAN
        spreads = np.maximum(spreads, own[lines.line_of(pattern, side)])
    return spreads
