"""Steps along the matrices of one rank, and the least-squares finish built from them."""

import numpy as np

from barm._solvers.cg import conjugate_gradients
from barm._solvers.monitor import Monitor
from barm._solvers.problem import Problem
from barm._support.types import Factors, Floats

# Relative to the operator's gain. It keeps the blocks of rows with too few entries invertible.
_LEAST_DAMPING = 1e-10
_ROUNDING = 1e-14


def tangent_step(
    problem: Problem,
    estimate: Factors,
    descent: tuple[Floats, Floats],
    damping: Floats,
    monitor: Monitor,
    *,
    tolerance: float,
    max_steps: int,
    project: bool = False,
) -> tuple[Floats, Floats]:
    """B and A of the damped Gauss-Newton step `B Vᵀ + U Aᵀ`.

    `descent` is the negative gradient with respect to them.
    """
    U, _, V = estimate
    if not project:
        damping = damping + _LEAST_DAMPING * problem.operator.gain
    system = problem.operator.step_system(U, V, damping, *descent, project=project)
    solution = conjugate_gradients(
        system.product,
        system.rhs,
        system.precondition,
        max_steps=max_steps,
        tick=monitor.tick,
        gain_tolerance=tolerance,
    )
    return system.unpack(solution)


def retract(estimate: Factors, B: Floats, A: Floats) -> Factors:
    """Add the step `B Vᵀ + U Aᵀ`, then return to the same rank."""
    U, s, V = estimate
    return Factors.of_product(np.hstack([U * s + B, U]), np.hstack([V, A])).leading(len(s))


def least_squares(
    problem: Problem,
    estimate: Factors,
    monitor: Monitor,
    *,
    min_progress: float,
    max_steps: int,
    project: bool = False,
) -> tuple[Factors, float]:
    """Levenberg-Marquardt at the rank of `estimate`; returns the fit and its relative residual.

    It stops at rounding error, or when two steps in a row lower the residual by less than the
    fraction `min_progress`. `project` makes it variable projection, which keeps one factor optimal
    throughout and reaches the best fit from much further away (Hong and Fitzgibbon 2015).
    """
    operator = problem.operator
    if project and estimate.rank:
        estimate = operator.refit(estimate, problem.values)
    residual = problem.residual(estimate)
    misfit = problem.relative(residual)
    damping, slow = min(misfit, 1e-3), 0
    for _ in range(max_steps):
        if misfit < _ROUNDING or slow == 2 or not estimate.rank or not estimate.s[-1] > 0:
            break
        monitor.tick()
        R = operator.backproject(residual)[0]
        # Variable projection damps the turn of the subspace, not the change in the matrix.
        scale = (
            (problem.norm / estimate.s) ** 2 if project else np.full(estimate.rank, operator.gain)
        )
        step = tangent_step(
            problem,
            estimate,
            (R @ estimate.V, R.T @ estimate.U),
            damping * scale,
            monitor,
            tolerance=1e-4,
            max_steps=2000,
            project=project,
        )
        if project:
            U, s, V = estimate
            trial = Factors.of_product(U * s + step[0], V + step[1] / s)
            trial = operator.refit(trial, problem.values)
        else:
            trial = retract(estimate, *step)
        trial_residual = problem.residual(trial)
        ratio = problem.relative(trial_residual) / misfit
        if ratio < 1:
            estimate, residual, misfit = trial, trial_residual, misfit * ratio
            damping *= min(ratio, 0.1 if project else 0.2)
        else:
            damping = 10 * max(damping, 1e-18 if project else _LEAST_DAMPING)
        needed = 0.5 if misfit < 1e2 * _ROUNDING else min_progress
        slow = slow + 1 if ratio > 1 - needed and (ratio < 1 + needed or not project) else 0
        monitor.record("finish", estimate, misfit)
    return estimate, misfit
