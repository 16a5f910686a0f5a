"""One cheap look at the data. With the user's request, it decides which engine answers."""

from dataclasses import dataclass

import numpy as np

from barm._inputs.task import Task
from barm._operators.least_norm import flattest
from barm._operators.pattern import Pattern
from barm._operators.sampled import Sampled
from barm._solvers import ranked
from barm._solvers.exact.glance import Glance, Hope
from barm._solvers.exact.thinned import starts_from_a_sample
from barm._solvers.factored.fit import FAINT
from barm._solvers.monitor import Monitor
from barm._solvers.problem import Problem
from barm._solvers.solution import Solution, Verdict
from barm._statistics import lines, order
from barm._support.numbers import is_complex
from barm._support.types import Array, is_dense

# A stack is judged by a part that has about this many entries for each cell, and for each frame.
_PER_CELL, _PER_FRAME = 50, 150
# Where the sampler is cheap, the first fit leaves it this much of a time limit.
_FIRST_FIT_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Evidence:
    hope: Hope = Hope.STRONG
    """How long an exact fit is worth looking for."""
    field: bool = False
    """Whether the data are a stack in whose frames neighbours are alike."""
    glance: Glance | None = None
    """The first fit, if the look needed one. The search goes on from it."""
    start: Solution | None = None
    """The best fit of one rank so far, to the task's problem."""


def look(task: Task, monitor: Monitor) -> Evidence:
    if not task.asked.tuned or task.asked.background:
        return Evidence()
    field = False
    if task.grid and task.asked.plain and _has_even_real_values(task):
        stack = task.stack()
        field = order.within_frames(stack)
        if field and not _may_be_exact(stack.reshape(len(stack), -1), task, monitor):
            return Evidence(Hope.NONE, field)
    problem, wish = task.problem, task.request.wish
    if not problem.norm or starts_from_a_sample(problem, wish):
        return Evidence(field=field)
    share = _FIRST_FIT_SHARE if task.data.are_entries and is_dense(task.shape, problem.size) else 1
    with problem.operator.threads(), monitor.lifted(task.lift, task.residual_unit):
        picture = _is_picture(task, monitor)
        glance, start = ranked.first_look(problem, monitor, wish, picture=picture, share=share)
        return Evidence(glance.hope, field, glance, Solution(start, verdict=Verdict.VAGUE))


def _has_even_real_values(task: Task) -> bool:
    weights = task.data.weights
    return not is_complex(task.data.values) and (weights is None or not np.ptp(weights))


def _may_be_exact(table: Array, task: Task, monitor: Monitor) -> bool:
    """Whether a part of frames × cells has a plain rank, which every frame's entries could fix."""
    seen, random = ~np.isnan(table), np.random.default_rng(0)
    shown = np.flatnonzero(seen.any(axis=0))
    density = seen.sum() / (len(table) * len(shown))
    frames = random.permutation(len(table))[: int(_PER_CELL / density)]
    cells = random.permutation(shown)[: int(_PER_FRAME / density)]
    part = table[np.ix_(frames, cells)]
    rows, cols = np.nonzero(~np.isnan(part))
    if not (seen.any(axis=1).all() and len(rows)):
        return False
    pattern, values, *_ = Sampled(rows, cols, (len(frames), len(cells))).reduce(part[rows, cols])
    assert isinstance(pattern, Pattern)
    spread = np.std(values - lines.medians(pattern, 1, values)[pattern.cols])
    if not spread:
        return True
    with pattern.threads():
        best = Glance.at(Problem(pattern, values), monitor.aside(), task.asked.wish).best
    return bool(np.sqrt(best.error) < FAINT * spread and seen.sum(axis=1).min() >= best.rank)


def _is_picture(task: Task, monitor: Monitor) -> bool:
    """Whether measurements that are not entries show a matrix whose neighbouring cells agree."""
    operator = task.data.operator
    if task.data.are_entries or task.asked.structure or not is_dense(task.shape, operator.size):
        return False
    return order.is_smooth(flattest(operator, task.values, monitor.aside().tick))
