"""The one route from a task to its result: look at the data, choose, run, and report."""

from collections.abc import Callable

from barm._assessment.unfinished import unfinished
from barm._engines import background, one_rank, published, sampler
from barm._engines.arrays import engine as arrays
from barm._engines.evidence import Evidence, look
from barm._engines.measured import engine as measured
from barm._inputs.request import Request
from barm._inputs.task import Task
from barm._results.answer import Answer
from barm._results.recovery import Recovery
from barm._results.report import report
from barm._solvers.exact.glance import Hope
from barm._solvers.monitor import Halt, Monitor
from barm._support.status import Status

_HURRIED = "The limit on time or steps cut short the search for an exact fit."

# An engine answers, or else hands on the evidence with what it has found out.
Engine = Callable[[Task, Evidence, Monitor], Answer | Evidence]


def choose(request: Request, evidence: Evidence) -> list[Engine]:
    """The engines to try, in order. The last one always answers."""
    if not request.tuned:
        return [published.run]
    if request.background:
        return [background.run]
    if evidence.put_off:
        return [measured.run, one_rank.run, measured.run]
    for_real_data: Engine = arrays.run if evidence.array else sampler.run
    for_real_data = for_real_data if evidence.entries else measured.run
    if evidence.hope is Hope.NONE and not request.rank:
        return [for_real_data]
    return [one_rank.run, for_real_data]


def solve(task: Task, monitor: Monitor) -> Recovery:
    before = len(monitor.history)
    with monitor.lifted(lambda estimate: estimate._replace(s=estimate.s * task.scale)):
        monitor.keep(None)
        try:
            answer = _answer(task, monitor)
        except Halt as halt:
            answer = unfinished(task, monitor.latest, halt.status)
        monitor.keep(None)  # It refers to the engine, which refers to it: that would hold memory.
    if monitor.hurried and Status.APPROXIMATE in answer.doubts:
        answer = answer._replace(notes=(*answer.notes, _HURRIED))
    return report(task, answer, monitor.history[before:])


def _answer(task: Task, monitor: Monitor) -> Answer:
    found: Answer | Evidence = look(task, monitor)
    assert isinstance(found, Evidence)
    for engine in choose(task.asked, found):
        fallback = found.fallback
        try:
            found = engine(task, found, monitor)
        except Halt as halt:
            if not fallback:
                raise
            return fallback._replace(doubts=fallback.doubts | {halt.status})
        if isinstance(found, Answer):
            return found
    raise AssertionError("The last engine must answer.")
