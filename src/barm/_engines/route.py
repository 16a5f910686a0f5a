"""The one route from a task to its result: look at the data, choose, run, and report."""

from collections.abc import Callable
from dataclasses import replace

from barm._assessment.unfinished import unfinished
from barm._engines import arrays, background, fixed_rank, matrices, operators, published
from barm._engines.diagnostics import Diagnostics, look
from barm._inputs.request import Request
from barm._inputs.task import Task
from barm._models.lowrank.exact.pilot import SearchBudget
from barm._models.lowrank.solution import Solution, Verdict
from barm._results.answer import Answer
from barm._results.recovery import Recovery
from barm._results.report import report
from barm._support.monitor import Halt, Monitor
from barm._support.status import Status
from barm._support.types import Factors

_HURRIED = "The limit on time or steps cut short the search for an exact fit."

# An engine answers, or else hands on the evidence with what it has found out.
Engine = Callable[[Task, Diagnostics, Monitor], Answer | Diagnostics]


def _without_side(task: Task, diagnostics: Diagnostics, monitor: Monitor) -> Answer | Diagnostics:
    """A fit of one rank stands if it is exact, or if the features say nothing of its factors."""
    assert task.asked.side
    if diagnostics.budget is not SearchBudget.NONE and not len(task.asked.side.covariates):
        found = fixed_rank.run(task, diagnostics, monitor)
        if isinstance(found, Answer) and isinstance(found.mean, Factors):
            if not (found.noise or found.statuses):
                return found
            whole = not (found.undetermined[0].size or found.undetermined[1].size)
            if whole and not task.asked.side.may_explain(found.mean):
                return found
    blank = Solution(Factors.zero(task.problem.shape), verdict=Verdict.VAGUE)
    return replace(diagnostics, start=blank)


def choose(request: Request, diagnostics: Diagnostics) -> list[Engine]:
    """The engines to try, in order. The last one always answers."""
    if not request.tuned:
        return [published.run]
    if request.background:
        return [background.run]
    if request.side:
        return [_without_side, matrices.run]
    if diagnostics.put_off:
        return [operators.run, fixed_rank.run, operators.run]
    for_real_data: Engine = arrays.run if diagnostics.array else matrices.run
    for_real_data = for_real_data if diagnostics.entries else operators.run
    if diagnostics.budget is SearchBudget.NONE and not request.rank:
        return [for_real_data]
    return [fixed_rank.run, for_real_data]


def solve(task: Task, monitor: Monitor) -> Recovery:
    before = len(monitor.history)
    with monitor.lifted(lambda estimate: estimate._replace(s=estimate.s * task.scale)):
        monitor.keep(None)
        try:
            answer = _answer(task, monitor)
        except Halt as halt:
            answer = unfinished(task, monitor.latest, halt.status)
        monitor.keep(None)  # It refers to the engine, which refers to it: that would hold memory.
    if monitor.hurried and Status.APPROXIMATE in answer.statuses:
        answer = answer._replace(notes=(*answer.notes, _HURRIED))
    return report(task, answer, monitor.history[before:])


def _answer(task: Task, monitor: Monitor) -> Answer:
    found: Answer | Diagnostics = look(task, monitor)
    assert isinstance(found, Diagnostics)
    for engine in choose(task.asked, found):
        fallback = found.fallback
        try:
            found = engine(task, found, monitor)
        except Halt as halt:
            if not fallback:
                raise
            return fallback._replace(statuses=fallback.statuses | {halt.status})
        if isinstance(found, Answer):
            return found
    raise AssertionError("The last engine must answer.")
