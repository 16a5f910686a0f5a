"""The engine for a real array with any number of axes: factors along each, and a local field."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from barm._engines.arrays import exact
from barm._engines.arrays.blend import LOCAL, Blend, effort_for
from barm._engines.arrays.canvas import Canvas, Fold
from barm._engines.arrays.errors import Filled, errors
from barm._engines.arrays.field import Field
from barm._engines.arrays.logs import logged
from barm._engines.arrays.spikes import spikes
from barm._engines.evidence import Evidence
from barm._inputs.task import Task
from barm._results.answer import Answer
from barm._results.drawn import Drawn, Spread
from barm._results.noise import CellNoise
from barm._solvers.monitor import Monitor
from barm._statistics.gaps import EMPTY
from barm._statistics.lines import MEDIAN
from barm._statistics.ties import fill_limits
from barm._support import memory
from barm._support.status import Status
from barm._support.threads import serial_blas
from barm._support.types import Array, Bools, Cells, Factors, Floats

# An exact fit is tried if the held-out error is under this share of the deviation.
_CLOSE = 0.1
# With fewer held-out cells than this, noise is hard to tell from signal, and less of it is removed.
_TELLING = 10
_DOUBLES = 34


@dataclass(frozen=True, eq=False)
class _View:
    """Between the canvas and the task's matrix, which is frames × the cells that are shown."""

    canvas: Canvas
    shown: Bools

    def table(self, array: Array) -> Array:
        return self.canvas.back(array).reshape(-1, len(self.shown))[:, self.shown]


def run(task: Task, evidence: Evidence, monitor: Monitor) -> Answer:
    grid, given = task.whole_grid, task.array()
    view = _View(Canvas.of(given, grid.places), grid.shown)
    values = view.canvas(given, np.nan)
    memory.require(_DOUBLES * values.size, "Filling this array", "Give it as a Dask array.")
    wanted = view.canvas(grid.shown.reshape(given.shape[1:]) & np.isnan(given), False)
    del given

    def note(stage: str, error: float, mean: Callable[[], Array]) -> None:
        monitor.note(stage, min(task.shape), error, lambda: Factors.of_matrix(view.table(mean())))

    def exact_answer() -> Answer | None:
        found = _exactly(blend)
        return _exact_answer(task, view, values, found) if found else evidence.partly_exact

    effort, once = effort_for(max(grid.cells, values.size)), cache(exact_answer)
    with serial_blas(), monitor.lifted(task.raised), monitor.portion(1.0):
        if evidence.log:
            fit = None
            if (partly := evidence.partly_exact) and partly.mean.rank < min(task.shape):
                fit, sure, wild = _on_canvas(task, view, partly)
                values = np.where(wild, np.nan, np.where(np.isnan(values) & sure, fit, values))
            found, hurried = logged(
                values, wanted, fit, monitor, note, outliers=task.asked.outliers
            )
        else:
            values = np.where(spikes(values), np.nan, values) if task.asked.outliers else values
            blend = Blend(values, wanted, effort, monitor, note)
            blend.fit(enough=lambda: bool(once()))
            if not blend.hurried and (answer := once()):
                return answer
            found, hurried = _blended(blend), blend.hurried
        return _answer(task, view, found, monitor.nearest_limit if hurried else None)


def _on_canvas(task: Task, view: _View, answer: Answer) -> tuple[Array, Bools, Bools]:
    """An answer's mean, the cells that it determines, and those that it set aside."""
    grid, (n, m) = task.whole_grid, task.shape
    cells = Cells(np.arange(n), np.arange(m), crossed=True)

    def placed(columns: Array, elsewhere: float) -> Array:
        table = np.full((task.shape[0], len(grid.shown)), elsewhere, columns.dtype)
        table[:, grid.shown] = columns
        return view.canvas(table.reshape(grid.shape), elsewhere)

    mean, wild = answer.mean.dense() - task.level, np.zeros(task.shape, dtype=bool)
    wild[tuple(side[answer.outliers] for side in task.data.cells[:2])] = True
    return placed(mean, np.nan), placed(answer.errors.determined(cells), False), placed(wild, False)


def _exactly(blend: Blend) -> exact.Exact | None:
    chains = [form for name, form in blend.forms.items() if name.startswith("factors")]
    if blend.values.ndim < 3 or not chains:
        return None
    best = min(chains, key=blend.error)
    error = float(np.median(np.abs(best.missed))) / MEDIAN if len(best.missed) else np.inf
    if error > _CLOSE * blend.plain.unit:
        return None
    return exact.finished(blend.values, best.fill, error, blend.monitor.tick)


def _prior(task: Task, mean: Array, variances: Array) -> Floats:
    """Before any neighbour is known, a cell varies as it does over the frames."""
    own = np.mean((mean - mean.mean(axis=0)) ** 2 + variances, axis=0)
    usual = task.whole_grid.usual / task.scale
    return np.asarray(np.fmax(np.sqrt(np.maximum(own, np.median(own))), usual))


def _exact_answer(task: Task, view: _View, values: Array, found: exact.Exact) -> Answer:
    table, sure, seen = (view.table(each) for each in (*found, ~np.isnan(values)))
    mean, prior = Factors.of_matrix(table), _prior(task, table, 0 * table)
    std = np.where(sure, 0.0, prior)
    guessed = f"The data do not fix {np.count_nonzero(~sure):,} gaps, so they are guesses."
    return Answer(
        mean=task.raised(mean.select(mean.s > 1e-10 * mean.s[0])),
        errors=_bars(std, prior, seen, 1.0, partial(_independent, std.shape)),
        cell_noise=CellNoise.even(task.shape, 0.0),
        noise=0.0,
        residual=_residual(task, table, seen),
        error=float(np.sqrt(np.mean(std[~seen] ** 2))) if not sure.all() else 0.0,
        outliers=np.flatnonzero(~seen[task.data.cells[:2]]),
        learned=("the array has a low rank along all its axes",),
        cautions=(guessed,) * (not sure.all()),
    )


def _independent(shape: tuple[int, ...], count: int) -> Array:
    return np.random.default_rng(0).standard_normal((count, *shape), np.float32)


def _bars(
    std: Array, prior: Floats, seen: Bools, unit: float, later: Callable[[int], Array]
) -> Drawn:
    n, m = std.shape
    groups = np.zeros(n, np.intp), np.zeros(m, np.intp)
    spread = Spread.of_cells((std / unit).astype(np.float32))
    return Drawn(
        spread, (np.ones(n), prior / unit), groups, np.flatnonzero(seen), unit, later=later
    )


def _residual(task: Task, mean: Array, seen: Bools) -> float:
    kept = seen[task.data.cells[:2]]
    left, size = (mean[task.data.cells[:2]] - task.values)[kept], np.linalg.norm(task.values[kept])
    return float(np.linalg.norm(left) / (size or 1.0)) * task.residual_unit


def _blended(blend: Blend) -> Filled:
    best, mean = blend.best_field, blend.mean()
    field, fold = best.field, best.fold
    assert field and fold
    found = errors(blend, mean)
    # The noise can be no more than the error of the best fill on the easiest held-out cells.
    easiest = blend.held_kind.min(initial=EMPTY)
    most = min(form.variances[easiest] for form in (best, *map(blend.forms.__getitem__, LOCAL)))
    most *= min(len(blend.held_kind) / _TELLING, 1) ** 2
    denoised = blend.scale.back(fold.back(field.denoised(most)))
    mean, later = np.where(blend.seen, denoised, mean), partial(_twins, field, fold)
    return Filled(mean, blend.seen, found, blend.plain.unit, later, _learned(blend))


def _twins(field: Field, fold: Fold, count: int) -> Array:
    return np.stack([fold.back(each) for each in field.errors(count)])


def _tables(view: _View, arrays: Callable[[int], Array], count: int) -> Array:
    return np.stack([view.table(each) for each in arrays(count)])


def _answer(task: Task, view: _View, filled: Filled, halted: Status | None) -> Answer:
    found, unit = filled.errors, filled.unit
    mean, seen = view.table(filled.mean), view.table(filled.seen)
    limits = fill_limits(task.values[seen[task.data.cells[:2]]], task.level)
    mean, gaps = np.clip(mean, *limits), ~seen if not seen.all() else seen

    variances, noise = (view.table(each) for each in (found.variances, found.noise))
    rows = noise.mean(axis=1, dtype=float) / (noise.mean(dtype=float) or 1.0)
    columns = 1 / np.mean(rows[:, None] / (noise + 1e-30), axis=0)
    variances = np.maximum(variances - np.outer(rows, columns), 0.1 * variances) * unit**2
    prior, remote = _prior(task, mean, variances), view.table(found.remote)
    # A remote cell may be as far from its fill as two unrelated cells are from each other.
    std = np.sqrt(np.maximum(variances, 2 * remote * prior**2))
    bars = _bars(std, prior, seen, unit, partial(_tables, view, filled.later))

    guesses = ~seen & ~bars.narrowed(std, prior)
    doubts = {Status.APPROXIMATE, halted or Status.APPROXIMATE}
    doubts |= {Status.UNDERDETERMINED} if guesses.sum() > gaps.sum() / 2 else set()
    far = f"Too little is seen near {guesses.sum():,} gaps, so they are guesses."
    squares = np.maximum(view.table(found.squares) * unit**2, 2 * remote * prior**2)
    factors = Factors.of_matrix(mean)
    # A stack lists its own lines, once its tiles are joined.
    lines = [np.flatnonzero(guesses.any(axis) & (not task.grid)) for axis in (1, 0)]
    return Answer(
        mean=task.raised(factors.select(factors.s > 1e-14 * factors.s[0])),
        errors=bars.doubted() if halted else bars,
        cell_noise=CellNoise(np.sqrt(rows) * unit, np.sqrt(columns)),
        noise=float(rows.mean() * columns.mean()) * unit**2,
        residual=_residual(task, mean, seen),
        error=float(np.sqrt(np.mean(squares[gaps]))),
        doubts=frozenset(doubts),
        undetermined=(lines[0], lines[1]),
        outliers=np.flatnonzero(~seen[task.data.cells[:2]]),
        learned=filled.learned,
        notes=(far,) * bool(guesses.any()),
    )


def _learned(blend: Blend) -> tuple[str, ...]:
    local = sum(blend.shares()[: len(LOCAL)])
    facts = ["neighbouring cells are alike"] * bool(local > 0.2)
    facts += ["the same patterns recur throughout the array"] * bool(local < 0.8)
    if blend.fold.periods and local < 0.8:
        facts.append(
            f"there are cycles that repeat every {' and '.join(map(str, blend.fold.periods))} steps"
        )
    return *facts, *["larger values vary more"] * (blend.scale.power < 1)
