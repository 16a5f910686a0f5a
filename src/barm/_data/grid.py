"""The forms in which the model sees an array, and the ways back from them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from barm._data.cycles import cycles_along
from barm._data.order import steps
from barm._support.axes import unfolded
from barm._support.types import Array, Ints


@dataclass(frozen=True, eq=False)
class RegularGrid:
    """Evenly spaced, with no axis of length 1, and with the axes in an order of its own.

    That order follows the data, so the order in which they were given makes no difference. A matrix
    has its longer side first, and a series is a matrix of one column.
    """

    given: tuple[int, ...]
    places: tuple[Ints, ...]
    """For each axis, where its slices lie on an even grid."""
    order: tuple[int, ...]

    @classmethod
    def of(cls, values: Array, places: tuple[Ints, ...]) -> "RegularGrid":
        lengths = [int(own.max()) + 1 for own in places]

        def key(axis: int) -> tuple[int, float]:
            tied = lengths.count(lengths[axis]) > 1
            return lengths[axis], float(np.nan_to_num(steps(values, axis))) if tied else 0.0

        matrix = sum(length > 1 for length in lengths) < 3
        return cls(values.shape, places, tuple(sorted(range(values.ndim), key=key, reverse=matrix)))

    @property
    def even(self) -> tuple[int, ...]:
        return tuple(int(own.max()) + 1 for own in self.places)

    @property
    def _is_even(self) -> bool:
        return all(np.array_equal(own, np.arange(len(own))) for own in self.places)

    def __call__(self, values: Array, elsewhere: Any) -> Array:
        """Slices that share a place get the middle of their values."""
        if not self._is_even:
            values, given = np.full(self.even, elsewhere, values.dtype), values
            values[np.ix_(*self.places)] = given
            if any(len(np.unique(own)) < len(own) for own in self.places):
                low = values.copy()
                np.fmax.at(values, np.ix_(*self.places), given)
                np.fmin.at(low, np.ix_(*self.places), given)
                values = values if values.dtype == bool else (low + values) / 2
        values = values.transpose(self.order).squeeze()
        return np.ascontiguousarray(values if values.ndim > 1 else values.reshape(-1, 1))

    def back(self, values: Array) -> Array:
        values = values.reshape([self.even[axis] for axis in self.order])
        values = values.transpose(np.argsort(self.order))
        return values if self._is_even else values[np.ix_(*self.places)]


@dataclass(frozen=True)
class Seasons:
    """One axis is cut into its cycles: hours become days × hours, or weeks × days × hours."""

    given: tuple[int, ...]
    axis: int = 0
    periods: tuple[int, ...] = ()
    """Each is a multiple of the one before."""
    first: int = 0
    """The place of the first slice in the longest cycle."""

    @classmethod
    def of(cls, values: Array) -> "Seasons":
        return cls(values.shape, *cycles_along(values))

    @property
    def shape(self) -> tuple[int, ...]:
        if not self.periods:
            return tuple(length for length in self.given if length > 1)
        units = [1, *self.periods]
        parts = [-(-(self.first + self.given[self.axis]) // units[-1])]
        parts += [units[n] // units[n - 1] for n in range(len(self.periods), 0, -1)]
        whole = *self.given[: self.axis], *parts, *self.given[self.axis + 1 :]
        return tuple(length for length in whole if length > 1)

    def __call__(self, values: Array, pad: Any = None) -> Array:
        """The first and last cycles are completed with this `pad`, or else from the next ones."""
        if not self.periods:
            return values.reshape(self.shape)
        length, period = self.given[self.axis], self.periods[-1]
        places = np.arange(-self.first, length + -(self.first + length) % period)
        inside = places + period * ((places < 0).astype(int) - (places >= length))
        whole = values.take(inside, self.axis, mode="clip")
        if pad is not None:
            np.moveaxis(whole, self.axis, 0)[inside != places] = pad
        return np.asarray(whole.reshape(self.shape))

    def back(self, values: Array) -> Array:
        if not self.periods:
            return values.reshape(self.given)
        values = values.reshape(*self.given[: self.axis], -1, *self.given[self.axis + 1 :])
        return values.take(self.first + np.arange(self.given[self.axis]), self.axis)


@dataclass(frozen=True)
class Unfolding:
    """An array as a matrix, with a row for each slice along one axis."""

    given: tuple[int, ...]
    axis: int

    def __call__(self, values: Array, pad: Any = None) -> Array:
        return unfolded(values, self.axis)

    def back(self, values: Array) -> Array:
        others = np.delete(self.given, self.axis)
        return np.moveaxis(values.reshape(-1, *others), 0, self.axis)


@dataclass(frozen=True)
class Lags:
    """Each row, and then the rows that lie so many steps before it."""

    steps: tuple[int, ...]

    def __call__(self, values: Array, pad: Any = None) -> Array:
        reach = max(map(abs, self.steps))
        padded = np.pad(values.astype(float), ((reach, reach), (0, 0)), constant_values=np.nan)
        return np.hstack([padded[reach - step :][: len(values)] for step in (0, *self.steps)])

    def back(self, values: Array) -> Array:
        return values[:, : values.shape[1] // (1 + len(self.steps))]
