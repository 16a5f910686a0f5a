"""The engine for a matrix that has a plain rank: exactly, or under noise and outliers."""

from dataclasses import replace

import numpy as np

from barm._assessment.diagnosis import diagnose
from barm._engines import constant
from barm._engines.diagnostics import Diagnostics
from barm._inputs.task import Task
from barm._linalg.pattern import Pattern
from barm._models.lowrank import intensities, ranked
from barm._models.lowrank.exact.pilot import PilotFit, SearchBudget
from barm._models.lowrank.solution import Solution
from barm._results.answer import Answer
from barm._support.axes import unfolded
from barm._support.monitor import Monitor
from barm._support.status import Status
from barm._support.types import Array, Factors

# If a picture's gaps expect this many times the variance of the noise, neighbours can do better.
_LOOSE = 2.0
# Under an operator, so can they unless the residual is under this share of the measurements.
_FAINT = 3e-3
# Patterns have a low rank if a third of their directions hold this share of them.
_MOST = 0.85


def run(task: Task, diagnostics: Diagnostics, monitor: Monitor) -> Answer | Diagnostics:
    solution = _solve(task, monitor, diagnostics.pilot)
    if task.level and (solution.stands or diagnostics.budget > SearchBudget.FAINT):
        task, solution = constant.learned(task, solution, _solve, monitor)
    if not solution.stands or (diagnostics.picture and not _is_the_whole_story(task, solution)):
        return replace(diagnostics, start=solution)
    answer = diagnose(task, solution, monitor)
    if diagnostics.picture and Status.UNDERDETERMINED in answer.statuses:
        return diagnostics
    if not diagnostics.array or (solution.exact and not any(map(len, answer.undetermined))):
        return answer
    if len(task.whole_grid.shape) > 2:
        better = _has_more_structure(task, answer.mean)
    elif solution.exact:  # In series, the rows before and after can fill what it leaves open.
        better = diagnostics.series
    else:
        better = answer.error**2 > _LOOSE * answer.noise
    return (
        replace(diagnostics, partly_exact=answer if solution.exact else None) if better else answer
    )


def _is_the_whole_story(task: Task, solution: Solution) -> bool:
    """Whether a picture's neighbouring cells could add nothing to this fit."""
    problem, rank = task.problem, solution.estimate.rank
    faint = solution.exact or solution.noise * problem.size < (_FAINT * problem.norm) ** 2
    return faint and rank < min(problem.shape) and problem.spare(rank) > 0


def _has_more_structure(task: Task, mean: Factors | Array) -> bool:
    """Whether a stack's patterns are themselves of low rank, along some axis within the frames."""
    assert isinstance(mean, Factors)
    grid = task.whole_grid
    patterns = np.zeros((len(grid.shown), mean.rank))
    patterns[grid.shown] = (mean.V - mean.V.mean(axis=0)) * mean.s
    patterns = patterns.reshape(*grid.shape[1:], -1)
    for axis in range(len(grid.shape) - 1):
        powers = np.linalg.svd(unfolded(patterns, axis), False, False) ** 2
        if len(powers) > 7 and powers[: len(powers) // 3].sum() > _MOST * powers.sum():
            return True
    return False


def _solve(task: Task, monitor: Monitor, pilot: PilotFit | None = None) -> Solution:
    problem, options = task.problem, task.request.options
    if not problem.norm:
        return Solution(Factors.zero(problem.shape), options.noise or 0.0)
    problem.require_consistent(options)
    counts = problem.operator.structure == "psd" and not isinstance(problem.operator, Pattern)
    with problem.operator.threads(), monitor.lifted(task.lift, task.residual_unit):
        solve = intensities.solve if counts else ranked.solve
        return solve(problem, monitor, options, pilot)
