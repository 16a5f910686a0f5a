"""A solver's fit of one rank, and what it makes of that fit."""

from dataclasses import dataclass
from enum import Enum, auto

from barm._models.lowrank.certificate import Certificate
from barm._models.lowrank.problem import Problem
from barm._support.numbers import energy
from barm._support.types import Factors, Floats


class Verdict(Enum):
    CLEAR = auto()
    """The rank stands out. The fit is exact if it has no noise."""
    ROUNDED = auto()
    """The fit is exact, but for the rounding of the numbers."""
    DOUBTFUL = auto()
    """The rank stands out, but the residual may be that of a local minimum."""
    STARVED = auto()
    """The data seem to hold little noise, yet are too few for their rank."""
    FADING = auto()
    """The directions fade into the noise, and the fit keeps the weak ones."""
    UNFINISHED = auto()
    """The solver ran out of its own allowance of steps."""
    VAGUE = auto()
    """One rank is not the whole story, so the fit is only a start for another engine."""
    CHANCE = auto()
    """As `VAGUE`, and the data are so few that chance could have given an exact fit."""


@dataclass(frozen=True)
class Solution:
    estimate: Factors
    noise: float = 0.0
    verdict: Verdict = Verdict.CLEAR
    effective_rank: float | None = None
    """The rank with each direction counted by how little it is shrunk, if that is much lower."""
    error: float | None = None
    """The root-mean-square error expected on new measurements, if it was estimated."""
    certificate: Certificate | None = None
    """What the measurements fix, if the solver had to find that out."""
    weights: Floats | None = None
    """Precisions that were learned, zero for a measurement set aside. All above is under them."""
    optimism: float = 1.0
    """By how much those weights make the fit's variances seem smaller than they are."""

    @classmethod
    def leaving_noise(
        cls, problem: Problem, estimate: Factors, noise: float | None, verdict: Verdict
    ) -> "Solution":
        """Unless the `noise` is known, it is whatever the estimate leaves unfitted."""
        if noise is None:
            noise = energy(problem.residual(estimate)) / problem.size
        return cls(estimate, noise, verdict)

    @property
    def stands(self) -> bool:
        """Whether it can be given as the answer."""
        return self.verdict not in (Verdict.VAGUE, Verdict.CHANCE)

    @property
    def distinct(self) -> bool:
        """Whether it is given as having a rank of its own."""
        return self.stands and self.verdict is not Verdict.FADING

    @property
    def starved(self) -> bool:
        return self.verdict in (Verdict.STARVED, Verdict.CHANCE)

    @property
    def exact(self) -> bool:
        return self.verdict is Verdict.ROUNDED or (self.verdict is Verdict.CLEAR and not self.noise)
