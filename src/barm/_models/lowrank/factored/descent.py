"""Descent along the matrices of one rank."""

from functools import cached_property

import numpy as np

from barm._linalg.base import Operator
from barm._models.lowrank.problem import EXACT, Problem
from barm._models.lowrank.tangent import Tangent
from barm._support import linalg
from barm._support.monitor import Monitor
from barm._support.numbers import energy
from barm._support.types import Factors, Floats, Pair

_ROUNDING = 1e-14
# With no measurement to spare, these bring a descent from 100 steps to 20.
_CORRECTIONS = 6
_TALL = 2000
_DEAR = 5e7  # Multiply-adds: about 30 ms.


def retract(operator: Operator, estimate: Factors, B: Floats, A: Floats) -> Factors:
    """Add the step `B Vᵀ + U Aᵀ`, then return to the same rank."""
    U, s, V = estimate
    if (
        len(U) + len(V) > _TALL
        and not operator.structure
        and (found := _retract_tall(estimate, B, A))
    ):
        return found
    return operator.nearest(np.hstack([U * s + B, U]), np.hstack([V, A]), len(s))


def _retract_tall(estimate: Factors, B: Floats, A: Floats) -> Factors | None:
    """The same from Gram matrices alone, if the step's new directions are well apart."""
    (U, s, V), rank = estimate, estimate.rank
    inside = linalg.inner(U, B), linalg.inner(V, A)
    left, right = linalg.beside(U, B, inside[0]), linalg.beside(V, A, inside[1])
    roots = linalg.gram_root(left), linalg.gram_root(right)
    if roots[0] is None or roots[1] is None:
        return None
    core = np.roll(np.eye(2 * rank, dtype=U.dtype), rank, axis=0)
    core[:rank, :rank] = np.diag(s) + inside[0] + inside[1].T
    P, s, Q = Factors.of_matrix(roots[0] @ core @ roots[1].T).leading(rank)
    U, V = (
        linalg.times(left, linalg.under(roots[0], P)),
        linalg.times(right, linalg.under(roots[1], Q)),
    )
    return Factors(U, s, V)


class Descent:
    """Levenberg-Marquardt on the misfit plus the prior's penalty, λ(n + m) Σ log s.

    With `project`, on a pattern, it is variable projection. That keeps one factor optimal
    throughout, and reaches the best fit from much further away (Hong and Fitzgibbon 2015).
    """

    def __init__(
        self, problem: Problem, monitor: Monitor, start: Factors, stage: str, *, project: bool
    ) -> None:
        self.problem, self._monitor, self._stage = problem, monitor, stage
        self._side = problem.operator.eliminated if project else None
        self._patient = project
        self._move_to(problem.admitted(start.select(start.s > 0)))
        # In units of the prior's precision, if the noise were as large as the residual.
        self._damping = 1.0 if self._side is not None else 1e-3

    def _move_to(self, estimate: Factors, residual: Floats | None = None) -> None:
        self.estimate = estimate
        self.residual = self.problem.residual(estimate) if residual is None else residual
        self.misfit = self.problem.relative(self.residual)

    @cached_property
    def residual(self) -> Floats:
        """A very large one is dropped while a step is solved for, and made again if that fails."""
        return self.problem.residual(self.estimate)

    @property
    def variance(self) -> float:
        """The mean square of the residual."""
        return energy(self.residual) / self.problem.size

    @property
    def finished(self) -> bool:
        """On a very large problem, the last three digits are not worth a step."""
        rank = self.estimate.rank
        if self._patient and self.misfit < self.problem.tolerance(rank) / 2 > EXACT:
            return True  # `as_exact` goes on from here, under the weights of the rounding.
        return not rank or self.misfit < (EXACT / 2 if self.problem.is_ample(rank) else _ROUNDING)

    def step(self, noise: float = 0.0) -> float:
        """Try one step under this λ. Returns its cost over the present one; if < 1, it is taken."""
        problem, (U, s, V) = self.problem, self.estimate
        operator, gain = problem.operator, problem.operator.gain
        self._monitor.tick(problem.step_work(len(s)))
        # Below the edge of the noise the penalty goes on linearly, so that it has no pit at zero.
        weight = noise * sum(problem.shape) * operator.line_freedom
        slopes = weight / np.maximum(s, np.sqrt(weight / gain))
        if self._side is None:
            damping = self._damping * min(self.misfit / 1e-3, 1) * gain
            ridges = [slopes / s + damping] * 2
        else:
            ridges = [slopes / s + _ROUNDING * gain] * 2
            lines = problem.shape[1 - self._side]
            prior = self.variance * lines / s**2
            ridges[1 - self._side] = ridges[0] + self._damping * prior + 10 * _ROUNDING * gain
        # With most cells seen, forming the system is dear and conjugate gradients are quick.
        full = self._side is not None and 2 * problem.size > np.prod(problem.shape)
        stiff = self._patient and not (full and operator.direct_work(len(s)) > _DEAR)
        tangent: Tangent | None
        tangent = Tangent(operator, U, V, (ridges[0], ridges[1]), self._monitor, stiff=stiff)
        left, right = tangent.back(self.residual, roughly=tangent.make_room())
        before = energy(self.residual) + 2 * slopes @ s
        if problem.is_ample(len(s)):
            del self.residual
        left -= U * slopes
        right -= V * slopes
        step = tangent.solve((left, right), gain=1e-4)
        tangent = tangent if tangent.direct else None  # Its blocks take much memory.
        if self._side is not None:
            trial = self._project(step, slopes)
        elif tangent:
            trial = self._corrected(tangent, step, slopes)
        else:
            trial = retract(operator, self.estimate, *step)
        residual = problem.residual(trial)
        ratio = float((energy(residual) + 2 * slopes @ trial.s) / before)
        if ratio < 1:
            self._move_to(trial, residual)
            if not (alive := trial.s > _ROUNDING * trial.s[0]).all():
                self._move_to(trial.select(alive))
            self._damping /= 4
        else:
            self._damping = max(8 * self._damping, 1e-3)
        self._monitor.record(self._stage, self.estimate, self.misfit, problem.lift)
        return ratio

    def _corrected(self, tangent: Tangent, step: Pair, slopes: Floats) -> Factors:
        """Follow a curved valley: the factorisation at hand corrects the step at little cost."""
        (U, s, V), (B, A) = self.estimate, step
        best, lowest = self.estimate, np.inf
        for _ in range(_CORRECTIONS):
            trial = self.problem.operator.nearest(U * s + B, V + A / s, len(s))
            residual = self.problem.residual(trial)
            if not (cost := float(energy(residual) + 2 * slopes @ trial.s)) < lowest:
                break
            best, lowest, (left, right) = trial, cost, tangent.back(residual)
            more = tangent.solve((left - (U + B / s) * slopes, right - (V + A / s) * slopes))
            B, A = B + more[0], A + more[1]
        return best

    def _project(self, step: Pair, slopes: Floats) -> Factors:
        """Move one factor, and solve for the other."""
        assert self._side is not None
        (U, s, V), operator = self.estimate, self.problem.operator
        basis, move = (U, V)[1 - self._side], step[1 - self._side]
        moved = basis + move / s
        # Too faint to bias a fit, this gives a line with too few entries its likeliest values.
        least = 1e-20 * operator.gain * np.maximum((s[-1] / s) ** 2, 1e-6)
        solved = operator.refit(moved, self.problem.values, slopes / s + least)
        return Factors.of_product(*((moved, solved) if self._side else (solved, moved)))

    def run(self, *, min_progress: float, max_steps: int, shrink: float = 0.0) -> bool:
        """Step, with λ at `shrink` times the residual's variance. False if the steps ran out.

        It stops at rounding error, or when two steps in a row change the residual by less than the
        fraction `min_progress`. Without `project`, a step that fails counts as such.
        """
        slow = 0
        for _ in range(max_steps):
            if self.finished or slow == 2:
                return True
            change = 1 - np.sqrt(self.step(shrink * self.variance))
            if self.misfit < 1e2 * _ROUNDING:
                slow = slow + 1 if change < 0.5 else 0
            else:
                slow = slow + 1 if (abs(change) if self._patient else change) < min_progress else 0
        return self.finished or slow == 2


def least_squares(
    problem: Problem, start: Factors, monitor: Monitor, *, min_progress: float, max_steps: int
) -> tuple[Factors, float]:
    """The nearest least-squares fit at the rank of `start`, and its relative residual."""
    descent = Descent(problem, monitor, start, "finish", project=False)
    descent.run(min_progress=min_progress, max_steps=max_steps)
    return descent.estimate, descent.misfit
