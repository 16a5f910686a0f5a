"""One matrix to solve, in the form that every engine takes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from barm._inputs import extremes
from barm._inputs.measurements import Data
from barm._inputs.request import Request
from barm._linalg import structured
from barm._linalg.base import Reduction
from barm._models.lowrank.problem import Problem
from barm._models.lowrank.rounding import Rounding, rounding_of
from barm._support.numbers import largest
from barm._support.types import Array, Bools, Factors, Floats, Ints


class Grid(NamedTuple):
    """Where the columns lie, if the matrix is a stack's frames × the cells that they show."""

    shape: tuple[int, ...]
    shown: Bools
    """For each cell of a frame, whether it is a column."""
    usual: Floats
    """The deviation of each column over all frames, of which these may be only a part."""
    cells: int
    """How many the whole stack has."""
    places: tuple[Ints, ...]
    """For each axis, where its slices lie on an even grid."""
    shared: Any = None
    """What the array engine has learned from another tile, if anything."""


@dataclass(frozen=True, eq=False)
class Task:
    """The engines see the matrix divided by `scale`, less `level`. The largest weight is 1."""

    data: Data
    asked: Request
    """In the user's units."""
    scale: float
    level: Any
    """Zero, unless the data lie so far from zero that it would hide their structure."""
    gross_outliers: Data | None
    """Measurements that dwarf all others. They are not in `data` if outliers are set aside."""
    grid: Grid | None = None

    @classmethod
    def of(cls, data: Data, request: Request, grid: Grid | None = None) -> "Task":
        shape = data.operator.shape
        if request.structure and (request.axes or shape[0] != shape[1]):
            raise ValueError(
                f'structure="{request.structure}" needs a square matrix, but the shape is '
                f"{request.axes or shape}."
            )
        if request.rank and request.rank > min(shape):
            raise ValueError(
                f"rank is {request.rank}, more than a matrix of shape {shape} can have."
            )
        gross_outliers, marked = None, extremes.gross_outliers(data)
        if marked is not None:
            gross_outliers = data.subset(marked)
            data = data.subset(~marked) if _resists(request) else data
        level = extremes.far_level(data) if request.free else 0.0
        scale = largest(data.values - level * data.flat if level else data.values) or 1.0
        return cls(data, request, scale, level / scale, gross_outliers, grid)

    def about(self, level: Any) -> "Task":
        return replace(self, level=level)

    @property
    def resists(self) -> bool:
        """Whether wild measurements are set aside."""
        return _resists(self.asked)

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.operator.shape

    @property
    def axes(self) -> tuple[int, ...]:
        """The shape of what an operator measures. The matrix is its frames × cells."""
        return self.asked.axes or self.shape

    @cached_property
    def heaviest(self) -> float:
        return 1.0 if self.data.weights is None else float(self.data.weights.max())

    @property
    def values(self) -> Floats:
        """In the order of `data`."""
        values = self.data.values
        if self.level:
            values = values - (self.level * self.scale) * self.data.flat
        return values / self.scale

    @cached_property
    def reduction(self) -> Reduction:
        operator, structure = self.data.operator, self.asked.structure
        if structure:
            found = structured.reduce(operator, self.values, structure)
        else:
            found = operator.reduce(self.values)
        if not found.operator.gain > 0:
            raise ValueError("A measures nothing: its coefficients are all zero, or not finite.")
        return found

    @cached_property
    def weights(self) -> Floats | None:
        """In the order of the `reduction`; None if they are all alike."""
        if (given := self.data.weights) is None or not np.ptp(given):
            return None
        return np.maximum(given[self.reduction.order] / self.heaviest, 1e-100)

    @cached_property
    def problem(self) -> Problem:
        """The `reduction`, under the weights."""
        operator, values, _, _, order = self.reduction
        rounding = Rounding()
        if self.asked.noise is None:
            rounding = rounding_of(operator, self.data.values[order], self.scale)
        if self.level and rounding.deviations is None:  # Doubles that large have lost digits.
            lost = np.finfo(float).eps * largest(self.data.values) / self.scale
            rounding = rounding._replace(deviations=np.array([lost]))
        return Problem(operator, values, rounding=rounding).weighted(self.weights)

    @cached_property
    def request(self) -> Request:
        """In the engines' units."""
        rank, noise = self.asked.rank, self.asked.noise
        if noise:
            noise = max(min(noise / self.heaviest / self.scale / self.scale, 1e100), 1e-100)
        return replace(self.asked, rank=rank and min(rank, *self.problem.shape), noise=noise)

    @property
    def whole_grid(self) -> Grid:
        """The `grid`, or else that of the matrix itself."""
        n, m = self.shape
        places = np.arange(n), np.arange(m)
        return self.grid or Grid((n, m), np.ones(m, dtype=bool), np.zeros(m), n * m, places)

    def array(self) -> Array:
        """The entries on their grid, with NaN in the gaps."""
        grid, (frames, columns, _) = self.whole_grid, self.data.cells
        values = np.full((grid.shape[0], len(grid.shown)), np.nan)
        values[frames, np.flatnonzero(grid.shown)[columns]] = self.values
        return values.reshape(grid.shape)

    def given(self, reduced: Ints) -> Ints:
        """Which of the `data` these measurements of the `reduction` are."""
        if not len(reduced):
            return reduced
        order, chosen = self.reduction.order, np.zeros(len(self.data.values), dtype=bool)
        chosen[reduced if isinstance(order, slice) else order[reduced]] = True
        return np.flatnonzero(chosen)

    def raised(self, estimate: Factors) -> Factors:
        """An estimate of the whole matrix, with the `level` put back."""
        if not self.level:
            return estimate
        (U, s, V), (n, m) = estimate, self.shape
        left, right = np.c_[np.full(n, self.level), U * s], np.c_[np.ones(m), V]
        return Factors.of_product(left, right)

    def lift(self, estimate: Factors) -> Factors:
        """From the `problem` to the whole matrix, with the `level` put back."""
        return self.raised(self.reduction.lift(estimate))

    @cached_property
    def residual_unit(self) -> float:
        """The size of the `values`, over their size with the `level` in them."""
        if not self.level:
            return 1.0
        return float(np.linalg.norm(self.values) / np.linalg.norm(self.data.values / self.scale))


def _resists(request: Request) -> bool:
    return request.outliers and request.tuned and request.noise != 0
