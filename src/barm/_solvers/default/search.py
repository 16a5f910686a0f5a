"""The state of the tuned path: the best fit so far, and what is still in doubt about it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from barm._operators.pattern import Pattern
from barm._solvers.certificate import Certificate, certify
from barm._solvers.default import holdout
from barm._solvers.default.fit import FAINT, Fit
from barm._solvers.laplace import Laplace
from barm._solvers.monitor import Monitor
from barm._solvers.problem import FEASIBLE, Problem
from barm._solvers.scales import Scales, line_scales
from barm._support.types import Factors, freedom

# Multiply-adds in one step of the factored form, beyond which a rank is not tried unasked.
_DEAREST_STEP = 3e9
# A complete matrix with a shorter side than this is too small to tell noise from signal.
_SHORTEST_NOISY_SIDE = 8
# Gaussian factors of rank 5 give rows and columns this `Scales.spread`, and do no harm.
_EVEN = 0.5


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fit, and the form of the problem that it was made in, which stands for a model of noise."""

    problem: Problem
    fit: Fit

    @property
    def rank(self) -> int:
        return self.fit.estimate.rank

    @cached_property
    def laplace(self) -> Laplace:
        return Laplace(self.problem, self.fit.estimate, self.fit.noise)

    def beats(self, other: "Candidate") -> bool:
        if self.fit.exact or other.fit.exact:
            return self.fit.exact and (not other.fit.exact or self.rank < other.rank)
        return self.laplace.cost < other.laplace.cost - 1  # Less is the same fit over again.

    def estimate_for(self, problem: Problem) -> Factors:
        """The estimate, in the units of another form of the problem."""
        estimate = self.fit.estimate
        return estimate if problem is self.problem else problem.lower(self.problem.lift(estimate))

    @property
    def rounding_only(self) -> bool:
        """Whether the fit leaves nothing but rounding error, of double or single precision."""
        residual = self.problem.residual(self.fit.estimate)
        return self.fit.distinct and self.problem.relative(residual) < FEASIBLE

    @property
    def faint(self) -> bool:
        return self.problem.relative(self.problem.residual(self.fit.estimate)) < FAINT

    @property
    def near_limit(self) -> bool:
        """With so little to spare, a local minimum's residual cannot be told from noise."""
        return self.problem.spare(self.rank) < 0.06 * self.problem.size

    @cached_property
    def lopsided(self) -> bool:
        """Whether a faint residual sits in a few measurements, as a local minimum's does."""
        residual = self.problem.residual(self.fit.estimate)
        concentrated = np.median(residual**2) < 0.1 * np.mean(residual**2)  # 0.45 if Gaussian.
        return bool(concentrated and self.problem.relative(residual) < FAINT)


class Search:
    """`rank` and `noise` are what the user gave, or None."""

    best: Candidate

    def __init__(self, problem: Problem, monitor: Monitor, rank: int | None, noise: float | None):
        self.given, self.monitor, self.rank, self.noise = problem, monitor, rank, noise
        self.plain = plain = problem.whitened
        # An exact fit proves something only if some measurements are left over.
        self.cap = plain.rank_limit - (plain.spare(plain.rank_limit) == 0)
        n, m = plain.shape
        tiny = not self.cap or (plain.size >= n * m and min(n, m) < _SHORTEST_NOISY_SIDE)
        if noise is None and rank is None and problem.conflict < FEASIBLE and tiny:
            self.noise = 0.0
        if self.noise == 0 or rank:
            self.cap = min(plain.rank_limit, rank or plain.rank_limit)
        self._offered: list[Candidate] = []
        self.random = np.random.default_rng(0)
        self._certified: tuple[Candidate, Certificate] | None = None
        self._validated: tuple[Candidate, holdout.Verdict] | None = None

    def offer(self, candidate: Candidate) -> None:
        self._offered.append(candidate)
        if candidate.beats(self.best):
            self.adopt(candidate)

    def adopt(self, candidate: Candidate) -> None:
        self.best = candidate

    @property
    def confirmed(self) -> bool:
        """Whether another search left the same residual: noise does that, and local minima do not."""
        best = self.best
        own = best.problem.residual(best.fit.estimate)
        residuals = (
            best.problem.residual(other.estimate_for(best.problem))
            for other in self._offered if abs(other.rank - best.rank) <= 1
        )
        return sum(np.linalg.norm(other - own) < 0.5 * np.linalg.norm(own) for other in residuals) > 1

    @property
    def ceiling(self) -> int:
        """The highest rank that could still beat the best."""
        return self.best.rank - 1 if self.best.fit.exact else self.cap

    @cached_property
    def sizes(self) -> Scales | None:
        """How large the values of each row and column are."""
        pattern = self.plain.operator
        return line_scales(pattern, self.plain.values) if isinstance(pattern, Pattern) else None

    @cached_property
    def balanced(self) -> Problem:
        """The problem in units that make its lines alike. Exact fits are the same (Lemma 2)."""
        uneven = self.sizes and self.sizes.spread > _EVEN
        return self.plain.in_units(self.sizes) if uneven else self.plain

    @property
    def searched(self) -> Problem:
        return self.balanced if self.sizes else self.best.problem

    @property
    def small(self) -> bool:
        return self.plain.size * self.cap <= 2e5 or bool(self.rank) or self.noise == 0

    @property
    def structured(self) -> bool:
        return isinstance(self.plain.operator, Pattern) and self.plain.operator.structured

    def noise_in(self, problem: Problem) -> float:
        """The noise variance that the best fit leaves in another form of the problem."""
        residual = problem.residual(self.best.estimate_for(problem))
        return float(residual @ residual) / max(problem.spare(self.best.fit.effective_rank), 1)

    @property
    def certificate(self) -> Certificate:
        if not self._certified or self._certified[0] is not self.best:
            found = certify(self.plain.operator, self.best.fit.estimate, self.monitor.aside())
            self._certified = self.best, found
        return self._certified[1]

    @property
    def proven(self) -> bool:
        """Whether the best fit is exact, and no lower rank can be.

        None can if the determined part needs every direction, and has measurements to spare.
        """
        if not self.best.fit.exact:
            return False
        if self.best.rank <= 1 or not self.certificate.moves:
            return True
        if not isinstance(pattern := self.plain.operator, Pattern):
            return False
        (U, s, V), (rows, cols) = self.best.fit.estimate, map(np.logical_not, self.certificate.undetermined)
        entries = np.count_nonzero(rows[pattern.rows] & cols[pattern.cols])
        if min(rows.sum(), cols.sum()) <= len(s) or entries <= freedom((rows.sum(), cols.sum()), len(s)):
            return False
        part = Factors.of_product(U[rows] * s, V[cols]).s
        return bool(part[-1] > 1e-3 * s[-1] * part[0] / s[0])

    @cached_property
    def affordable_rank(self) -> int:
        ranks = np.arange(1.0, self.cap + 1)
        work = self.plain.size * ranks**2 + sum(self.plain.shape) * ranks**3
        return int(np.sum(work <= _DEAREST_STEP))

    @property
    def verdict(self) -> holdout.Verdict | None:
        """What held-out measurements say of the best fit, where they are needed and enough."""
        best = self.best
        if self.rank or self.noise == 0 or self.plain.size < holdout.FEWEST_MEASUREMENTS:
            return None
        if best.fit.exact or best.rounding_only:
            return None
        if not self._validated or self._validated[0] is not best:
            with self.monitor.allowing(np.inf):
                cap = max(self.affordable_rank, best.rank)
                self._validated = best, holdout.validate(best.problem, self.monitor, best.fit, cap)
        return self._validated[1]

    @property
    def doubted(self) -> bool:
        """Whether there is reason to think that a much better fit exists."""
        best = self.best
        if best.fit.exact or (best.fit.distinct and (best.near_limit or best.lopsided)):
            return True
        if best.faint and self.small and not self.confirmed:
            return True
        if best.rounding_only:
            return False
        if self.rank:
            return not best.fit.distinct and self.plain.spare(self.cap) < self.plain.size / 4
        if not (verdict := self.verdict):
            return self.noise == 0 or not best.fit.distinct
        return verdict.noise_free and self.affordable_rank >= self.cap
