"""A fit that a proposer offers, and how two of them compare."""

from dataclasses import dataclass
from functools import cached_property

from barm._solvers.default.fit import FAINT, Fit
from barm._solvers.laplace import Laplace
from barm._solvers.problem import FEASIBLE, Problem
from barm._support.types import Factors, Floats


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fit, and the form of the problem that it was made in, which stands for a model of noise."""

    problem: Problem
    fit: Fit
    derived: bool = False
    """Whether it started from another candidate, which it therefore cannot confirm."""

    @property
    def rank(self) -> int:
        return self.fit.estimate.rank

    @cached_property
    def laplace(self) -> Laplace:
        return Laplace(self.problem, self.fit.estimate, self.fit.noise)

    def beats(self, other: "Candidate") -> bool:
        if self.fit.exact and self.near_limit and other.rounding_only:
            return self.rank <= other.rank  # It has only fitted the other's rounding errors.
        if self.fit.exact or other.fit.exact:
            return self.fit.exact and (not other.fit.exact or self.rank < other.rank)
        return self.laplace.cost < other.laplace.cost - 1  # Less is the same fit over again.

    def estimate_for(self, problem: Problem) -> Factors:
        """The estimate, in the units of another form of the problem."""
        estimate = self.fit.estimate
        return estimate if problem is self.problem else problem.lower(self.problem.lift(estimate))

    def residual_in(self, problem: Problem) -> Floats:
        return problem.residual(self.estimate_for(problem))

    @cached_property
    def misfit(self) -> float:
        return self.problem.relative(self.residual_in(self.problem))

    @property
    def rounding_only(self) -> bool:
        """Whether the fit leaves nothing but rounding error, of double or single precision."""
        return self.fit.distinct and self.misfit < FEASIBLE

    @property
    def faint(self) -> bool:
        return self.misfit < FAINT

    @property
    def near_limit(self) -> bool:
        """With so little to spare, a local minimum's residual cannot be told from noise."""
        return self.problem.spare(self.rank) < 0.06 * self.problem.size
