"""A recovery problem and an answer to it, in the solvers' units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from barm._operators.base import Operator
from barm._support.types import Bools, Factors, Floats

# A relative residual below this is rounding error of double precision.
EXACT = 1e-11
# A relative residual below this meets `noise=0`. It admits data stored in single precision.
FEASIBLE = 1e-6


class Problem:
    """Find a low-rank X with `operator(X) ≈ values`."""

    def __init__(self, operator: Operator, values: Floats, *, white: bool = False) -> None:
        self._white = white
        self.operator, self.values = operator, values
        self.shape, self.size = operator.shape, operator.size
        self.norm = float(np.linalg.norm(values))

    def residual(self, estimate: Factors) -> Floats:
        if not estimate.rank:
            return self.values
        return self.values - self.operator.measure(estimate.U * estimate.s, estimate.V)

    def relative(self, residual: Floats) -> float:
        return float(np.linalg.norm(residual)) / (self.norm or 1.0)

    def unfinished(self, estimate: Factors, noise: float | None) -> "Solution":
        """An estimate from a run that was cut short. What it leaves unfitted counts as noise."""
        if noise is None:
            noise = float(np.mean(self.residual(estimate) ** 2))
        return Solution(estimate, noise, settled=False)

    def subset(self, keep: Bools) -> "Problem":
        return Problem(self.operator.subset(keep), self.values[keep])

    @cached_property
    def _whitening(self) -> tuple["Problem | None", float]:
        if self._white:
            return None, 0.0
        operator, values, conflict = self.operator.whiten(self.values)
        other = None if operator is self.operator else Problem(operator, values)
        return other, conflict / (self.norm or 1.0)

    @property
    def whitened(self) -> "Problem":
        """The same constraints as orthonormal measurements. Noise in them is no longer white."""
        return self._whitening[0] or self

    def tempered(self, estimate: Factors) -> "Problem | None":
        """The problem reweighted for the noise that the residual of `estimate` shows, if any."""
        found = self.operator.temper(self.values, self.residual(estimate))
        return found and Problem(*found, white=True)

    @property
    def conflict(self) -> float:
        """The relative misfit that repeated or dependent measurements force on every matrix."""
        return self._whitening[1]

    @cached_property
    def _freedoms(self) -> list[int]:
        """Degrees of freedom by rank, up to the first rank that can fit any data."""
        table = [0]
        while table[-1] < self.size and len(table) <= min(self.shape):
            table.append(self.operator.freedom(len(table)))
            if table[-1] <= table[-2]:  # Every row or column is fitted already.
                table[-1] = self.size + 1
        return table

    @cached_property
    def rank_limit(self) -> int:
        """The information limit: the highest rank with no more freedom than measurements."""
        return len(self._freedoms) - 1 - (self._freedoms[-1] > self.size)

    def spare(self, rank: float) -> float:
        """Measurements beyond the degrees of freedom of this rank; negative past the limit."""
        table = self._freedoms
        if rank > len(table) - 1:
            return -1.0
        low = int(rank)
        high = min(low + 1, len(table) - 1)
        return self.size - table[low] - (rank - low) * (table[high] - table[low])


@dataclass(frozen=True)
class Solution:
    """A solver's answer."""

    estimate: Factors
    noise: float = 0.0
    # False if no rank stood out, so that the rank is a compromise.
    distinct: bool = True
    # The rank with each direction counted by how little it is shrunk, if that is much lower.
    effective_rank: float | None = None
    # The root-mean-square error expected on new measurements, if it was estimated.
    error: float | None = None
    # True if the data seem to hold little noise, yet are too few for their rank.
    starved: bool = False
    # False if the solver ran out of its own allowance of steps.
    settled: bool = True
