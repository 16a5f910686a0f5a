"""One cheap look at the data. With the user's request, it decides which engine answers."""

import math
from dataclasses import dataclass, replace

import numpy as np

from barm._data import lines, order
from barm._data.cycles import cycles_along
from barm._inputs.measurements import observed_entries
from barm._inputs.task import Task
from barm._linalg.least_norm import flattest
from barm._linalg.pattern import Pattern
from barm._models.lowrank import ranked
from barm._models.lowrank.exact import signs
from barm._models.lowrank.exact.pilot import PilotFit, SearchBudget
from barm._models.lowrank.exact.thinned import starts_from_a_sample
from barm._models.lowrank.factored.fit import CLEAR, FAINT
from barm._models.lowrank.problem import Problem
from barm._models.lowrank.solution import Solution, Verdict
from barm._results.answer import Answer
from barm._support import memory
from barm._support.axes import originals
from barm._support.monitor import Monitor, Spent
from barm._support.numbers import is_complex
from barm._support.types import Floats, is_dense

# A stack is judged by a part that has about this many entries for each cell, and for each frame.
_PER_CELL, _PER_FRAME = 50, 150
# A fit of a higher rank would take more memory than a worker is promised for a tile.
_TILE_RANK = 20
# A long series is judged by a stretch of so many steps.
_STEPS = 2000
# Where the sampler is cheap, the first fit leaves it this much of a time limit.
_FIRST_FIT_SHARE = 0.25
# A matrix is a picture if it is no rougher than this along both sides. A small one must be
# smoother, since it has less to learn a field from: the limit is its share of these cells.
_PICTURE, _PICTURE_CELLS = (0.05, 0.3), 60_000
_MOST_ENTRIES = 6_000_000
# A first fit that was put off may take the work of this many steps at this rank.
_SECOND_LOOK, _USUAL_RANK = 1000, 8
# Under an operator, a picture has at most this many cells for each measurement. A first fit is
# made to one of up to this many cells, if the operator's setup takes up to this many multiply-adds.
_PICTURE_SHARE, _FIRST_FIT_CELLS, _FIRST_FIT_SETUP = 100, 2**13, 4e9


@dataclass(frozen=True, eq=False)
class Diagnostics:
    budget: SearchBudget = SearchBudget.STRONG
    """How long an exact fit is worth looking for."""
    array: bool = False
    """Whether the data are more than a table of rows and columns: they have more axes, or one, or
    uneven steps, or a cycle, or they are a picture with holes."""
    series: bool = False
    """Whether the array is one series, or a few beside each other that are far longer than many."""
    entries: bool = True
    """Whether the measurements are entries, rather than those of another operator."""
    picture: bool = False
    """Whether an operator shows a picture or a film, and the user allows a rough answer."""
    put_off: bool = False
    """Whether that is too large for a first fit to pay."""
    pilot: PilotFit | None = None
    """The first fit, if the look needed one. The search goes on from it."""
    start: Solution | None = None
    """The best fit of one rank so far, to the task's problem."""
    partly_exact: Answer | None = None
    """An exact answer that leaves some gaps open. Series keep the cells that it fixes, and fill
    the others from time. For any other array, only another exact answer can replace it."""
    fallback: Answer | None = None
    """The answer for real data, if that came first. It stands unless one rank fits."""


def look(task: Task, monitor: Monitor) -> Diagnostics:
    if not task.asked.tuned or task.asked.background:
        return Diagnostics()
    if task.grid and task.grid.shared:
        return Diagnostics(SearchBudget.NONE, array=True)
    array, is_series = _form(task)
    if array:
        shape = task.whole_grid.shape
        if min(task.shape) == 1 or (len(shape) > 2 and not _has_a_plain_rank(task, monitor)):
            return Diagnostics(SearchBudget.NONE, array, is_series)
        if is_series and max(task.shape) > 4 * _STEPS and _is_plainly_rough(task, monitor):
            return Diagnostics(SearchBudget.NONE, array, is_series)
    entries = task.data.are_entries
    picture = not entries and _is_picture(task, monitor)
    if not entries and (picture or len(task.axes) > 2) and _may_be_rough(task):
        if min(task.shape) == 1:
            return Diagnostics(SearchBudget.NONE, entries=False, picture=True)
        large = picture and math.prod(task.shape) > _FIRST_FIT_CELLS
        if large or task.data.operator.setup > _FIRST_FIT_SETUP:
            return Diagnostics(entries=False, picture=True, put_off=True)
    problem, options = task.problem, task.request.options
    if not problem.norm or starts_from_a_sample(problem, options):
        return Diagnostics(array=array, series=is_series, entries=entries)
    share = _FIRST_FIT_SHARE if entries and is_dense(task.shape, problem.size) else 1
    return replace(_first_fit(task, monitor, picture, share), array=array, series=is_series)


def second_look(task: Task, monitor: Monitor, *, picture: bool) -> Diagnostics | None:
    """The first fit that was put off, if with little work it comes near to showing one rank."""
    if not monitor.affords(task.data.operator.setup):
        return None
    work = _SECOND_LOOK * task.problem.step_work(_USUAL_RANK)
    try:
        with monitor.up_to(monitor.work + work, share=0.9):
            found = _first_fit(task, monitor, picture, 1.0)
    except Spent:
        return None
    assert found.pilot
    best, plain = found.pilot.best, found.pilot.given.whitened
    return found if signs.error(plain, best) < FAINT or not picture else None


def _first_fit(task: Task, monitor: Monitor, picture: bool, share: float) -> Diagnostics:
    problem, options = task.problem, task.request.options
    with problem.operator.threads(), monitor.lifted(task.lift, task.residual_unit):
        pilot, start = ranked.first_look(problem, monitor, options, picture=picture, share=share)
    first = Solution(start, verdict=Verdict.VAGUE)
    entries, picture = task.data.are_entries, picture and _may_be_rough(task)
    return Diagnostics(pilot.budget, entries=entries, picture=picture, pilot=pilot, start=first)


def _form(task: Task) -> tuple[bool, bool]:
    """Whether the data are an array, and whether they are series."""
    data, grid = task.data, task.grid
    entries = (
        task.asked.free
        and not (task.asked.background or task.asked.side)
        and data.are_entries
        and not is_complex(data.values)
    )
    if not entries:
        return False, False
    if grid and sum(length > 1 for length in grid.shape) > 2:
        return True, False
    if not grid and (
        len(data.values) > _MOST_ENTRIES or not is_dense(task.shape, len(data.values))
    ):
        return False, False
    values = task.array()
    if np.count_nonzero(~np.isnan(values)) < len(data.values):  # Some cells were measured twice.
        return False, False
    length = max(values.shape)
    series = np.moveaxis(values, int(np.argmax(values.shape)), 0).reshape(length, -1)
    if grid and len(series) == len(grid.places[0]):
        series = series[np.argsort(grid.places[0], kind="stable")]
    if order.is_a_series(series) or (
        series.shape[1] == 1 and (grid or len(data.values) >= order.FEWEST_VALUES)
    ):
        return True, True
    if grid or series.shape[1] == 1:
        return bool(grid), False
    smooth = np.clip(values.size / _PICTURE_CELLS, *_PICTURE)
    return bool(order.roughness(values).max() < smooth or cycles_along(values)[1]), False


def _has_a_plain_rank(task: Task, monitor: Monitor) -> bool:
    """Whether a part of frames × cells shows one rank, which every line's entries could fix."""
    table = (stack := task.array()).reshape(task.shape[0], -1)
    # A frame that only repeats another would lower the rank, and yet fix no gap.
    if len(distinct := np.unique(originals(table, 0))) > 1:
        table = table[distinct]
    seen, random = ~np.isnan(table), np.random.default_rng(0)
    shown = np.flatnonzero(seen.any(axis=0))
    density = seen.sum() / (len(table) * len(shown))
    frames = random.permutation(len(table))[: int(_PER_CELL / density)]
    cells = random.permutation(shown)[: int(_PER_FRAME / density)]
    pattern, values = _entries_of(table[np.ix_(frames, cells)])
    if not (pattern and seen.any(axis=1).all() and len(shown) == task.shape[1]):
        return False
    spread = np.std(values - lines.medians(pattern, 1, values)[pattern.cols])
    if not spread:
        return True
    with pattern.threads():
        best = PilotFit.at(Problem(pattern, values), monitor.aside(), task.asked.options).best
    if best.rank > _TILE_RANK and task.whole_grid.cells > stack.size:
        return False
    if seen.sum(axis=1).min() < best.rank or np.median(seen.sum(axis=0)[shown]) <= best.rank:
        return False
    clear = best.clearance > CLEAR and not order.within_frames(stack)
    return bool(clear or np.sqrt(best.error) < FAINT * spread)


def _is_plainly_rough(task: Task, monitor: Monitor) -> bool:
    """Whether one rank leaves much of a stretch of the series, and leaves it in order."""
    table = task.array().reshape(task.shape)
    table = table if len(table) > table.shape[1] else table.T
    pattern, values = _entries_of(table[len(table) // 2 :][:_STEPS])
    if not (pattern and np.ptp(values)):
        return False
    with pattern.threads():
        pilot = PilotFit.at(Problem(pattern, values), monitor.aside(), task.asked.options)
    return bool(pilot.leaves_order and np.sqrt(pilot.best.error) > FAINT * np.std(values))


def _entries_of(part: Floats) -> tuple[Pattern | None, Floats]:
    if np.isnan(part).all():
        return None, np.zeros(0)
    entries, values = observed_entries(part)
    pattern, values, *_ = entries.reduce(values)
    assert isinstance(pattern, Pattern)
    return pattern, values


def _is_picture(task: Task, monitor: Monitor) -> bool:
    """Whether measurements that are not entries show a matrix whose neighbouring cells agree."""
    operator = task.data.operator
    if (
        task.asked.structure
        or (cells := math.prod(task.shape)) > _PICTURE_SHARE * operator.size + 2**18
    ):
        return False
    memory.require(
        12.0 * cells, f"An answer of shape {task.axes}", "Recover a smaller part at a time."
    )
    steps = 20 if cells <= _FIRST_FIT_CELLS else 1  # Many cells show an order from a rough look.
    return order.is_smooth(flattest(operator, task.values, steps, monitor.aside().tick))


def _may_be_rough(task: Task) -> bool:
    """Whether the user allows an answer that has no one rank, and that leaves a residual."""
    return not task.asked.rank and task.asked.noise != 0
