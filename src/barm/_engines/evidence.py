"""One cheap look at the data. With the user's request, it decides which engine answers."""

from dataclasses import dataclass

import numpy as np

from barm._inputs.task import Task
from barm._operators.least_norm import flattest
from barm._operators.pattern import Pattern
from barm._operators.sampled import Sampled
from barm._results.answer import Answer
from barm._solvers import ranked
from barm._solvers.exact.glance import Glance, Hope
from barm._solvers.exact.thinned import starts_from_a_sample
from barm._solvers.factored.fit import CLEAR, FAINT
from barm._solvers.monitor import Monitor
from barm._solvers.problem import Problem
from barm._solvers.solution import Solution, Verdict
from barm._statistics import lines, order
from barm._statistics.cycles import cycles_along
from barm._support.numbers import is_complex
from barm._support.types import is_dense

# A stack is judged by a part that has about this many entries for each cell, and for each frame.
_PER_CELL, _PER_FRAME = 50, 150
# Where the sampler is cheap, the first fit leaves it this much of a time limit.
_FIRST_FIT_SHARE = 0.25
# A matrix is a picture if it is no rougher than this along both sides. A small one must be
# smoother, since it has less to learn a field from: the limit is its share of these cells.
_PICTURE, _PICTURE_CELLS = (0.05, 0.3), 60_000
_MOST_ENTRIES = 6_000_000


@dataclass(frozen=True, eq=False)
class Evidence:
    hope: Hope = Hope.STRONG
    """How long an exact fit is worth looking for."""
    array: bool = False
    """Whether the data are more than a table of rows and columns: they have more axes, or one, or
    uneven steps, or a cycle, or they are a picture with holes."""
    glance: Glance | None = None
    """The first fit, if the look needed one. The search goes on from it."""
    start: Solution | None = None
    """The best fit of one rank so far, to the task's problem."""
    partly_exact: Answer | None = None
    """An exact answer that leaves some gaps open. Only another exact one can replace it."""


def look(task: Task, monitor: Monitor) -> Evidence:
    if not task.asked.tuned or task.asked.background:
        return Evidence()
    if array := _is_array(task):
        shape = task.whole_grid.shape
        if min(task.shape) == 1 or (len(shape) > 2 and not _has_a_plain_rank(task, monitor)):
            return Evidence(Hope.NONE, array)
    problem, wish = task.problem, task.request.wish
    if not problem.norm or starts_from_a_sample(problem, wish):
        return Evidence(array=array)
    share = _FIRST_FIT_SHARE if task.data.are_entries and is_dense(task.shape, problem.size) else 1
    with problem.operator.threads(), monitor.lifted(task.lift, task.residual_unit):
        picture = _is_picture(task, monitor)
        glance, start = ranked.first_look(problem, monitor, wish, picture=picture, share=share)
        return Evidence(glance.hope, array, glance, Solution(start, verdict=Verdict.VAGUE))


def _is_array(task: Task) -> bool:
    data = task.data
    if not (task.asked.plain and data.are_entries) or is_complex(data.values):
        return False
    if data.weights is not None and np.ptp(data.weights):
        return False
    if task.grid or not is_dense(task.shape, len(data.values)) or min(task.shape) < 2:
        return bool(task.grid)
    if len(data.values) > _MOST_ENTRIES:
        return False
    values = task.array()
    if np.count_nonzero(~np.isnan(values)) < len(data.values):  # Some cells were measured twice.
        return False
    smooth = np.clip(values.size / _PICTURE_CELLS, *_PICTURE)
    return bool(order.roughness(values).max() < smooth or cycles_along(values)[1])


def _has_a_plain_rank(task: Task, monitor: Monitor) -> bool:
    """Whether a part of frames × cells shows one rank, which every line's entries could fix."""
    table = (stack := task.array()).reshape(task.shape[0], -1)
    seen, random = ~np.isnan(table), np.random.default_rng(0)
    shown = np.flatnonzero(seen.any(axis=0))
    density = seen.sum() / (len(table) * len(shown))
    frames = random.permutation(len(table))[: int(_PER_CELL / density)]
    cells = random.permutation(shown)[: int(_PER_FRAME / density)]
    part = table[np.ix_(frames, cells)]
    rows, cols = np.nonzero(~np.isnan(part))
    if not (seen.any(axis=1).all() and len(rows) and len(shown) == task.shape[1]):
        return False
    pattern, values, *_ = Sampled(rows, cols, (len(frames), len(cells))).reduce(part[rows, cols])
    assert isinstance(pattern, Pattern)
    spread = np.std(values - lines.medians(pattern, 1, values)[pattern.cols])
    if not spread:
        return True
    with pattern.threads():
        best = Glance.at(Problem(pattern, values), monitor.aside(), task.asked.wish).best
    if seen.sum(axis=1).min() < best.rank or np.median(seen.sum(axis=0)[shown]) <= best.rank:
        return False
    clear = best.clearance > CLEAR and not order.within_frames(stack)
    return bool(clear or np.sqrt(best.error) < FAINT * spread)


def _is_picture(task: Task, monitor: Monitor) -> bool:
    """Whether measurements that are not entries show a matrix whose neighbouring cells agree."""
    operator = task.data.operator
    if task.data.are_entries or task.asked.structure or not is_dense(task.shape, operator.size):
        return False
    return order.is_smooth(flattest(operator, task.values, monitor.aside().tick))
