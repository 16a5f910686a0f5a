"""What the selector asks of a model. It gives it values with NaN in the gaps, and nothing else."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from barm._support.types import Array, Floats

# How many joint draws a result keeps.
LATER_DRAWS = 24


class Estimate(NamedTuple):
    mean: Array
    variance: Array | None = None
    """That of a new measurement."""


class Spread(NamedTuple):
    """Deviations from the mean, either cell by cell or, if that is too large, as factors."""

    std: Floats
    """n×m, or empty."""
    cells: Array
    """h×n×m, or empty. Each cell's squares add up to 1."""
    left: Array
    """n×h×k, or empty. With `right`, h matrices whose squares add up to the variance."""
    right: Array

    @classmethod
    def of_cells(cls, std: Floats, cells: Array | None = None) -> "Spread":
        none = np.zeros((0, 0, 0), np.float32)
        return cls(std, none if cells is None else cells, none, none)

    @classmethod
    def of_factors(cls, left: Array, right: Array) -> "Spread":
        return cls(np.zeros((0, 0)), np.zeros((0, 0, 0), np.float32), left, right)


class Model:
    """A model as it stands after some of its fitting. Arrays have the shape of its values.

    A function fits it, and yields it after each step. A step may change it in place.
    """

    @property
    def states_variance(self) -> bool:
        return type(self).variance is not Model.variance

    @property
    def mean(self) -> Array:
        raise NotImplementedError

    def updated(self, values: Array, *, thorough: bool) -> Iterator["Model"]:
        """The steps in which it goes on from here, once more of the values are known."""
        raise NotImplementedError

    def variance(self) -> Array:
        """That of a new measurement of each gap, if it `states_variance`."""
        raise NotImplementedError

    def rough_variance(self) -> Array | float:
        """As much of that as costs nothing to work out."""
        return 0.0

    def denoised(self) -> tuple[Array, Array]:
        """The known cells without their noise, and the variance of that noise."""
        raise NotImplementedError

    def errors(self, count: int) -> Array:
        """So many joint draws of what the mean misses. They show how cells err together."""
        return np.random.default_rng(0).standard_normal((count, *self.mean.shape), np.float32)
