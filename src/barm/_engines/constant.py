"""Learn a far constant as one more unknown, so that it costs a fit of one rank no accuracy.

The task's level is only the middle of the data. What remains of the true constant would take a
whole direction, with a number for every row and column, or else be left as a bias.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from barm._inputs.task import Task
from barm._models.lowrank import ranked
from barm._models.lowrank.factored.descent import least_squares
from barm._models.lowrank.factored.fit import fit
from barm._models.lowrank.problem import Problem
from barm._models.lowrank.solution import Solution, Verdict
from barm._models.lowrank.tangent import unexplained
from barm._support.monitor import Monitor
from barm._support.numbers import energy
from barm._support.types import Factors, Floats

_ROUNDS = 5
# If the fit's own directions can supply all but this share of a constant, any level will do.
_ABSORBED = 1e-2


def learned(
    task: Task, first: Solution, solve: Callable[[Task, Monitor], Solution], monitor: Monitor
) -> tuple[Task, Solution]:
    """The task about a better level, and its solution; or else these.

    If nothing fits about the middle, the data may still have an exact rank as they were given.
    """
    sound = first.stands and not first.starved
    shift = _shift(task, first, monitor) if first.estimate.rank else 0.0
    for level in ([task.level + shift] if shift else []) + ([0.0] if not sound else []):
        second = solve(other := task.about(level), monitor)
        if second.exact and not sound:
            return other, second
        simpler = second.estimate.rank <= first.estimate.rank or not sound
        if (
            level
            and simpler
            and second.stands
            and not second.starved
            and second.exact >= first.exact
        ):
            return other, second
    return task, first


def roughly(task: Task, monitor: Monitor) -> Task:
    """The task about the level that a first fit suggests."""
    with task.problem.operator.threads():
        start = ranked.first_look(task.problem, monitor.aside(), task.request.options)[1]
    first = Solution(start, verdict=Verdict.VAGUE)
    return task.about(task.level + _shift(task, first, monitor)) if start.rank else task


def _shift(task: Task, solution: Solution, monitor: Monitor) -> Any:
    """The change of level that predicts best, with the fit's rank or with one less."""
    problem, estimate = task.problem.weighted(solution.weights), solution.estimate
    flat = np.broadcast_to(task.data.flat, len(task.data.values))[task.reduction.order]
    for weights in (task.weights, solution.weights):
        flat = flat if weights is None else (flat * np.sqrt(weights))[weights > 0]
    with problem.operator.threads():
        aside, rank = monitor.aside(), estimate.rank
        found = [] if solution.exact else [_refined(problem, flat, 0.0, estimate, aside)]
        # This much of a constant makes the fit singular, if one of its directions is a constant.
        U, s, V = task.reduction.lift(estimate)
        if rank > 1 and (slope := np.sum(U.sum(axis=0).conj() * V.sum(axis=0).conj() / s)):
            lowered = _less(problem, flat, 1 / slope)
            start = fit(lowered, aside, cap=rank - 1, hasty=True).estimate
            found += [_refined(problem, flat, 1 / slope, start, aside)] if start.rank else []
    error, shift = min(found, key=lambda each: each[0], default=(np.inf, 0.0))
    return 0.0 if solution.exact and error > problem.tolerance(rank) * 100 else shift


def _less(problem: Problem, flat: Floats, shift: Any) -> Problem:
    return Problem(problem.operator, problem.values - shift * flat)


def _refined(
    problem: Problem, flat: Floats, shift: Any, estimate: Factors, monitor: Monitor
) -> tuple[float, Any]:
    """Newton's steps on the shift. Also gives the relative error expected on new measurements."""
    for _ in range(_ROUNDS):
        lowered = _less(problem, flat, shift)
        estimate = least_squares(lowered, estimate, monitor, min_progress=0.01, max_steps=5)[0]
        residual = lowered.residual(estimate)
        free = unexplained(problem.operator, estimate, flat, monitor)
        if energy(free) < _ABSORBED**2 * energy(flat):
            break
        shift += (step := np.vdot(free, residual) / energy(free))
        if energy(step * free) < 1e-6 * energy(residual):
            break
    spare = max(problem.spare(estimate.rank), 1)
    return problem.relative(residual) * problem.size / spare, shift
