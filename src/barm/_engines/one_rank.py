"""The engine for a matrix that has a plain rank: exactly, or under noise and outliers."""

from dataclasses import replace

from barm._assessment.diagnosis import diagnose
from barm._engines import constant
from barm._engines.evidence import Evidence
from barm._inputs.task import Task
from barm._operators.pattern import Pattern
from barm._results.answer import Answer
from barm._solvers import intensities, ranked
from barm._solvers.exact.glance import Glance, Hope
from barm._solvers.monitor import Monitor
from barm._solvers.solution import Solution
from barm._support.types import Factors


def run(task: Task, evidence: Evidence, monitor: Monitor) -> Answer | Evidence:
    solution = _solve(task, monitor, evidence.glance)
    if task.level and (solution.stands or evidence.hope > Hope.FAINT):
        task, solution = constant.learned(task, solution, _solve, monitor)
    if solution.stands:
        return diagnose(task, solution, monitor)
    return replace(evidence, start=solution)


def _solve(task: Task, monitor: Monitor, glance: Glance | None = None) -> Solution:
    problem, wish = task.problem, task.request.wish
    if not problem.norm:
        return Solution(Factors.zero(problem.shape), wish.noise or 0.0)
    problem.require_consistent(wish)
    counts = problem.operator.structure == "psd" and not isinstance(problem.operator, Pattern)
    with problem.operator.threads(), monitor.lifted(task.lift, task.residual_unit):
        solve = intensities.solve if counts else ranked.solve
        return solve(problem, monitor, wish, glance)
