"""The forms in which the model sees an array, and the ways back from them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from barm._statistics.cycles import cycles_along
from barm._statistics.order import steps
from barm._support.types import Array, Ints


@dataclass(frozen=True, eq=False)
class Canvas:
    """Evenly spaced, with no axis of length 1, and with the axes in an order of its own.

    That order follows the data, so the order in which they were given makes no difference.
    """

    given: tuple[int, ...]
    places: tuple[Ints, ...]
    """For each axis, where its slices lie on an even grid."""
    order: tuple[int, ...]

    @classmethod
    def of(cls, values: Array, places: tuple[Ints, ...]) -> "Canvas":
        lengths = [int(own[-1]) + 1 for own in places]

        def key(axis: int) -> tuple[int, float]:
            tied = lengths.count(lengths[axis]) > 1
            return lengths[axis], float(np.nan_to_num(steps(values, axis))) if tied else 0.0

        return cls(values.shape, places, tuple(sorted(range(values.ndim), key=key)))

    @property
    def _even(self) -> tuple[int, ...]:
        return tuple(int(own[-1]) + 1 for own in self.places)

    def __call__(self, values: Array, elsewhere: Any) -> Array:
        if self._even != self.given:
            values, given = np.full(self._even, elsewhere, values.dtype), values
            values[np.ix_(*self.places)] = given
        return np.ascontiguousarray(np.atleast_1d(values.transpose(self.order).squeeze()))

    def back(self, values: Array) -> Array:
        values = values.reshape([self._even[axis] for axis in self.order])
        values = values.transpose(np.argsort(self.order))
        return values if self._even == self.given else values[np.ix_(*self.places)]


@dataclass(frozen=True)
class Fold:
    """One axis is cut into its cycles: hours become days × hours, or weeks × days × hours."""

    given: tuple[int, ...]
    axis: int = 0
    periods: tuple[int, ...] = ()
    """Each is a multiple of the one before."""

    @classmethod
    def of(cls, values: Array) -> "Fold":
        return cls(values.shape, *cycles_along(values))

    @property
    def shape(self) -> tuple[int, ...]:
        if not self.periods:
            return self.given
        units = [1, *self.periods]
        parts = [-(-self.given[self.axis] // units[-1])]
        parts += [units[n] // units[n - 1] for n in range(len(self.periods), 0, -1)]
        return *self.given[: self.axis], *parts, *self.given[self.axis + 1 :]

    def __call__(self, values: Array) -> Array:
        """The last cycle is padded: a mask with False, and numbers from the cycle before."""
        if not self.periods:
            return values
        length, period = self.given[self.axis], self.periods[-1]
        padding = values.take(np.arange(-length % period) + length - period, self.axis)
        padding = np.zeros_like(padding) if values.dtype == bool else padding
        return np.concatenate([values, padding], self.axis).reshape(self.shape)

    def back(self, values: Array) -> Array:
        if not self.periods:
            return values
        values = values.reshape(*self.given[: self.axis], -1, *self.given[self.axis + 1 :])
        return values.take(np.arange(self.given[self.axis]), self.axis)
