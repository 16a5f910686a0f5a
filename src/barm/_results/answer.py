"""What every engine gives back, and what its error bars must be able to say."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from barm._results.noise import CellNoise
from barm._support.status import Status
from barm._support.types import Array, Bools, Cells, Factors, Floats, Ints

Lines = tuple[Ints, Ints]
_NONE = np.zeros(0, dtype=np.intp)


class ErrorBars(Protocol):
    def std(self, cells: Cells, values: Floats) -> Floats:
        """The deviation of each noise-free cell. `values` are the answer's at these cells."""

    def determined(self, cells: Cells) -> Bools:
        """Whether the data fix each cell."""

    def deviation(self, random: np.random.Generator) -> Floats:
        """A draw of the whole matrix, less its mean."""

    def variances(self, cells: Cells) -> Floats:
        """Those of `deviation`."""

    @property
    def width(self) -> int:
        """About how many numbers it takes to work out one cell."""

    def in_units(self, unit: float, *, hermitian: bool) -> Self:
        """For the matrix times `unit`."""

    def state(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The arrays and the facts to save."""


class Answer(NamedTuple):
    """It is about the matrix as it was given, divided by its task's scale."""

    mean: Factors | Array
    errors: ErrorBars
    cell_noise: CellNoise
    noise: float
    """The variance of a measurement that has the largest weight."""
    residual: float
    error: float
    """The root-mean-square error expected in the gaps, or on new measurements."""
    statuses: frozenset[Status] = frozenset()
    """Every status that applies, other than `CONVERGED`."""
    undetermined: Lines = (_NONE, _NONE)
    thin: Lines = (_NONE, _NONE)
    outliers: Ints = _NONE
    """Places in the task's data."""
    learned: tuple[str, ...] = ()
    """Clauses that say what the data turned out to be like."""
    cautions: tuple[str, ...] = ()
    """Sentences that deserve a warning."""
    notes: tuple[str, ...] = ()
    """Sentences that do not."""
    weights: Mapping[str, float] = MappingProxyType({})
    """The share that each candidate had in the fills."""
