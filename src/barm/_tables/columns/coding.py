"""From a table of numbers and category codes to the columns that the model sees, and back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from barm._support.types import Bools, Floats, Ints
from barm._tables.columns.angles import Arc

# The code of a category that the model does not know. It is no gap, and says nothing.
UNKNOWN = -1.0
_LEAST_PROBABILITY = 2e-3
_POWERS = np.geomspace(0.5, 4, 19)
# A column's sharpening is pooled with that of all as if by this many more held-out cells.
_POOLED = 100


@dataclass(frozen=True, eq=False)
class Coding:
    """A category becomes a column of zeros and ones for each level; with two levels, just one.

    An angle becomes its cosine and its sine.
    """

    levels: Ints
    """How many each column has; 0 for a number."""

    arcs: Mapping[int, Arc] = field(default_factory=dict)
    """Those of the columns that are angles."""
    ranks: Mapping[int, int] = field(default_factory=dict)
    """The count of levels in each column that has them in an order. Its code is its number."""

    @cached_property
    def angles(self) -> Bools:
        return np.isin(np.arange(len(self.levels)), list(self.arcs))

    @cached_property
    def owners(self) -> Ints:
        """The table's column behind each of the model's."""
        widths = np.where(self.levels > 2, self.levels, 1 + self.angles)
        return np.repeat(np.arange(len(self.levels)), widths)

    @cached_property
    def first(self) -> Ints:
        return np.searchsorted(self.owners, np.arange(len(self.levels)))

    @cached_property
    def categories(self) -> list[int]:
        return list(np.flatnonzero(self.levels).tolist())

    @property
    def dummies(self) -> Bools:
        return self.levels[self.owners] > 0

    def expanded(self, block: Floats) -> Floats:
        if not (self.categories or self.arcs or self.ranks):
            return block
        wide, place = block[:, self.owners], np.arange(len(self.owners)) - self.first[self.owners]
        level = np.where(self.levels[self.owners] > 2, place, 1)
        wide = np.where(self.dummies, np.where(wide >= 0, wide == level, np.nan), wide)
        for column in self.ranks:
            wide[block[:, column] == UNKNOWN, self.first[column]] = np.nan
        for column, arc in self.arcs.items():
            wide[:, self.owners == column] = arc.points(block[:, column])
        return wide

    def collapsed(self, wide: Floats) -> Floats:
        """The table's numbers and angles, from the model's columns."""
        found = wide[:, self.first]
        for column, arc in self.arcs.items():
            found[:, column] = arc.angles(wide[:, self.owners == column])
        return found

    def deviations(self, means: Floats, wide: Floats) -> Floats:
        """The same for standard deviations."""
        found = wide[:, self.first]
        for column, arc in self.arcs.items():
            own = self.owners == column
            found[:, column] = arc.deviations(means[:, own], wide[:, own])
        return found

    def shares(self, means: Floats, column: int, power: float = 1.0) -> Floats:
        """Each level's probability, from the expected values of the model's columns."""
        own = means[:, self.owners == column]
        own = own if own.shape[1] > 1 else np.hstack([1 - own, own])[:, : self.levels[column]]
        own = np.clip(own, _LEAST_PROBABILITY, 1) ** power
        return np.asarray(own / own.sum(axis=1, keepdims=True))

    def sharpening(self, means: Floats, codes: Floats) -> Floats:
        """For each column, the power under which the likeliest level is right as often as stated.

        `codes` has the held-out cells, and NaN elsewhere.
        """
        losses, powers = {}, np.ones(len(self.levels))
        for column in self.categories:
            rows = codes[:, column] >= 0
            right = self.shares(means[rows], column).argmax(axis=1) == codes[rows, column]
            stated = np.array([self.shares(means[rows], column, p).max(axis=1) for p in _POWERS])
            losses[column] = np.sum((stated - right) ** 2, axis=1), rows.sum()
        if losses:
            total, count = (sum(part) for part in zip(*losses.values(), strict=True))
            common = total / max(count, 1) + 0.3 * np.log(_POWERS / 1.2) ** 2 / (count + 30)
            for column, (own, _) in losses.items():
                powers[column] = _POWERS[np.argmin(own + _POOLED * common)]
        return powers
