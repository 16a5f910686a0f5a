"""The centre and scale of each column."""

import operator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from barm._support.types import Bools, Floats, Ints
from barm._tables.columns.rows import Rows


class _Extent(NamedTuple):
    rows: int
    counts: Ints
    sums: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, block: Floats) -> "_Extent":
        if np.isinf(block).any():
            column = np.isinf(block).any(axis=0).argmax()
            raise ValueError(f"X holds infinity in column {column}; values must be finite.")
        low = np.fmin.reduce(block, axis=0, initial=np.inf)
        high = np.fmax.reduce(block, axis=0, initial=-np.inf)
        return cls(
            len(block), np.sum(~np.isnan(block), axis=0), np.nansum(block, axis=0), low, high
        )

    def plus(self, other: "_Extent") -> "_Extent":
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return _Extent(
            self.rows + other.rows, self.counts + other.counts, self.sums + other.sums, low, high
        )


@dataclass(frozen=True, eq=False)
class Columns:
    """Each column's scale. A constant or empty column has scale 0 and is left out of the model."""

    rows: int
    counts: Ints
    centre: Floats
    scale: Floats

    @classmethod
    def measure(cls, table: Rows) -> "Columns":
        rows, counts, sums, low, high = table.fold(_Extent.of, _Extent.plus)
        if not counts.any():
            raise ValueError("X has no observed values.")
        varies = high > low
        centre = np.where(varies, sums / np.maximum(counts, 1), np.where(counts, low, 0.0))
        span = np.where(varies, high - low, 1.0)
        if not np.isfinite([centre, span]).all():
            raise ValueError("X holds values too large to add up; rescale it.")
        squares: Floats = table.fold(partial(_squares, centre, span), operator.add)
        return cls(rows, counts, centre, varies * span * np.sqrt(squares / np.maximum(counts, 1)))

    @property
    def modelled(self) -> Bools:
        return self.scale > 0

    def standardised(self, block: Floats) -> Floats:
        used = self.modelled
        return np.ascontiguousarray((block[:, used] - self.centre[used]) / self.scale[used])

    def spread(self, standard: Floats) -> Floats:
        """Standardised differences in the table's units; zero in columns that are not modelled."""
        result = np.zeros((*standard.shape[:-1], len(self.scale)))
        result[..., self.modelled] = standard * self.scale[self.modelled]
        return result


def _squares(centre: Floats, span: Floats, block: Floats) -> Floats:
    result: Floats = np.nansum(((block - centre) / span) ** 2, axis=0)
    return result
