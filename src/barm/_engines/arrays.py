"""The engine for real values on a grid whose neighbours are alike: series, pictures and stacks."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from barm._data.constraints import contradicted, fill_limits
from barm._data.cycles import periods_of
from barm._data.grid import RegularGrid, Unfolding
from barm._data.lines import MEDIAN
from barm._data.outliers import local_outliers
from barm._data.transform import Transform
from barm._engines.diagnostics import Diagnostics
from barm._inputs.task import Task
from barm._linalg.basis import blurred
from barm._models.factors.sampling import Entries, MatrixFactors
from barm._models.interface import Spread
from barm._models.lowrank import tucker
from barm._models.statespace.model import Clock
from barm._results.answer import Answer
from barm._results.drawn import Drawn
from barm._results.noise import CellNoise
from barm._select import candidates, series, transfer
from barm._select.candidates import Arrays
from barm._select.race import Entry, Race
from barm._select.selection import Selection, noise_share
from barm._support import memory
from barm._support.axes import other_axes
from barm._support.monitor import Halt, Monitor
from barm._support.status import Status
from barm._support.threads import serial_blas
from barm._support.types import Array, Bools, Cells, Factors, Floats

# An exact fit is tried if the held-out error is under this share of the deviation.
_CLOSE = 0.1
# A cell is remote if, within an eighth of the span, under this much of the usual share is seen.
_REACH, _REMOTE = 1 / 8, 0.05
# Weights matter if one is this many times another.
_UNEVEN = 2.0
_DOUBLES = 34


@dataclass(frozen=True, eq=False)
class _View:
    """Between the grid and the task's matrix, which is frames × the cells that are shown."""

    grid: RegularGrid
    shown: Bools

    def table(self, array: Array) -> Array:
        return self.grid.back(array).reshape(-1, len(self.shown))[:, self.shown]

    def placed(self, table: Array, elsewhere: float) -> Array:
        whole = np.full((len(table), len(self.shown)), elsewhere, table.dtype)
        whole[:, self.shown] = table
        return self.grid(whole.reshape(self.grid.given), elsewhere)


class Shared(NamedTuple):
    """What the tiles of one array have in common."""

    order: tuple[int, ...]
    """That of the axes of their `RegularGrid`."""
    learned: transfer.Learned


def _gridded(task: Task, diagnostics: Diagnostics) -> tuple[_View, Array, Bools]:
    """The values, less their outliers, and the gaps that are wanted."""
    grid, given = task.whole_grid, task.array()
    regular = RegularGrid.of(given, grid.places)
    view = _View(replace(regular, order=grid.shared.order) if grid.shared else regular, grid.shown)
    values = view.grid(given, np.nan)
    memory.require(_DOUBLES * values.size, "Filling this array", "Give it as a Dask array.")
    wanted = view.grid(grid.shown.reshape(given.shape[1:]) & np.isnan(given), False)
    if diagnostics.series and diagnostics.partly_exact:
        values = _with_fixed_cells(task, view, values, diagnostics.partly_exact)
    if task.asked.outliers:
        standard = Transform.of(values, by_column=True)(values) if diagnostics.series else values
        values = np.where(local_outliers(standard), np.nan, values)
    return view, values, wanted


def _is_uneven(task: Task) -> bool:
    return task.data.weights is not None and bool(task.data.weights.min() < task.heaviest / _UNEVEN)


def shared(task: Task, monitor: Monitor) -> Shared | None:
    """What this tile of a stack can tell the others."""
    view, values, wanted = _gridded(task, Diagnostics())
    if values.ndim > 2 and wanted.any() and not _is_uneven(task):
        with serial_blas(), suppress(Halt):
            learned = transfer.Learned.of(Arrays.of(values, wanted, task.whole_grid.cells), monitor)
            return Shared(view.grid.order, learned) if learned else None
    return None


def run(task: Task, diagnostics: Diagnostics, monitor: Monitor) -> Answer:
    (view, values, wanted), grid = _gridded(task, diagnostics), task.whole_grid
    uneven = _is_uneven(task)

    def note(stage: str, error: float, mean: Callable[[], Array]) -> None:
        monitor.note(stage, min(task.shape), error, lambda: Factors.of_matrix(view.table(mean())))

    with serial_blas(), monitor.lifted(task.raised), monitor.portion(1.0):
        if diagnostics.series:
            periods = periods_of(Transform.of(values, by_column=True)(values))
            plan = series.Plan.of(values, periods, Clock.plain(len(values)))
            race, heats = plan.race(wanted, monitor, note), plan.heats(wanted)
        else:
            arrays, plain = Arrays.of(values, wanted, grid.cells), not diagnostics.partly_exact
            learned = grid.shared.learned if grid.shared and plain and not uneven else None
            if learned and (selection := learned.given(arrays, monitor, note)):
                return _answer(task, view, selection, lambda noise: learned.noise_share, [], None)
            race, heats = arrays.race(monitor, note), arrays.heats()
            periods = list(arrays.seasons.periods)
        if uneven or not (diagnostics.series or values.ndim > 2):
            heats[2].append(_matrix_factors(task, view, race))
        for share, heat in zip(np.linspace(0.4, 0.7, len(heats)), heats, strict=True):
            if not race.enter(heat, share):
                break
            judged = any(entry.name == "tensor 0" for entry in heat) and not race.hurried
            if judged and (exact := _exactly(race)):
                return _exact_answer(task, view, values, exact)
        if diagnostics.partly_exact and not diagnostics.series:
            return diagnostics.partly_exact
        selection = Selection.of(race, wanted, rivals=uneven or not diagnostics.series)
        halted = monitor.nearest_limit if race.hurried else None
        return _answer(task, view, selection, partial(noise_share, race), periods, halted)


def _matrix_factors(task: Task, view: _View, race: Race) -> Entry:
    """It sees the frames against the cells. It alone can use weights."""
    lengths, weights = view.grid.even, None
    flat = Unfolding(
        race.values.shape,
        [a for a in view.grid.order if lengths[a] > 1].index(0) if race.values.ndim > 2 else 0,
    )
    entries = Entries.of(known := flat(race.values))
    if task.data.weights is not None:
        table = np.ones(task.shape)
        table[task.data.cells[:2]] = task.data.weights / np.median(task.data.weights)
        race.discount(np.minimum(grid := view.placed(table, 1.0), 1))
        weights = flat(grid)[~np.isnan(known)]
    make = partial(MatrixFactors, entries._replace(weights=weights), lambda: race.monitor.used)
    return candidates.matrix_factors(make, candidates.View(Transform(), flat))


def _with_fixed_cells(task: Task, view: _View, values: Array, exact: Answer) -> Array:
    """With the gaps that an exact answer determines, and without the outliers that it found."""
    if not isinstance(exact.mean, Factors) or exact.mean.rank == min(task.shape):
        return values
    (n, m), outliers = task.shape, np.zeros(task.shape, bool)
    cells = Cells(np.arange(n), np.arange(m), crossed=True)
    outliers[tuple(side[exact.outliers] for side in task.data.cells[:2])] = True
    fixed = np.where(exact.errors.determined(cells), exact.mean.dense() - task.level, np.nan)
    values = np.where(np.isnan(values), view.placed(fixed, np.nan), values)
    return np.where(view.placed(outliers, False), np.nan, values)


def _exactly(race: Race) -> tucker.Exact | None:
    chains = [entry for name, entry in race.entries.items() if name.startswith("tensor")]
    best = min(chains, key=lambda entry: entry.error)
    error = float(np.median(np.abs(best.misses))) / MEDIAN if len(best.misses) else np.inf
    if race.values.ndim < 3 or error > _CLOSE:
        return None
    return tucker.finished(
        race.values, best.models[0].mean, error * np.max(race.units), race.monitor.tick
    )


def _prior(task: Task, mean: Array, variances: Array) -> Floats:
    """Before any neighbour is known, a cell varies as it does over the frames."""
    own = np.mean((mean - mean.mean(axis=0)) ** 2 + variances, axis=0)
    usual = task.whole_grid.usual / task.scale
    return np.asarray(np.fmax(np.sqrt(np.maximum(own, np.median(own))), usual))


def _exact_answer(task: Task, view: _View, values: Array, found: tucker.Exact) -> Answer:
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
        cautions=((guessed,) if not sure.all() else ()),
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


def _remote(seen: Bools) -> Bools:
    spans = [np.ptp(np.flatnonzero(seen.any(other_axes(seen, axis)))) for axis in range(seen.ndim)]
    near = blurred(seen, [max(_REACH * span, 1) for span in spans])
    return np.asarray(near < _REMOTE * near[seen].mean())


def _estimate(selection: Selection, real: Callable[[Array], float]) -> tuple[Array, Array, Array]:
    """The mean, the variance of a new measurement, and the part of that which is noise.

    `real` gives the share of a model's noise that held-out cells confirm.
    """
    values, (mean, variance) = selection.values, selection.estimate()
    (clean, noise), seen = selection.models[selection.combiner.leader].denoised(), ~np.isnan(values)
    share = real(noise := np.broadcast_to(noise, seen.shape))
    noise = np.where(seen, share * noise, np.minimum(share * noise, 0.9 * variance))
    mean = np.where(seen, values + share * (clean - values), mean)
    return mean, np.where(seen, 2 * noise, variance), noise


def _tables(view: _View, arrays: Callable[[int], Array], count: int) -> Array:
    return np.stack([view.table(each) for each in arrays(count)])


def _answer(
    task: Task,
    view: _View,
    selection: Selection,
    real: Callable[[Array], float],
    periods: list[int],
    halted: Status | None,
) -> Answer:
    known, combiner = ~np.isnan(selection.values), selection.combiner
    (mean, predictive, noise), seen = map(view.table, _estimate(selection, real)), view.table(known)
    allowed = np.clip(mean, *fill_limits(task.values[seen[task.data.cells[:2]]], task.level))
    trend = ~seen & contradicted(mean, np.sqrt(predictive), allowed) & (combiner.default != "field")
    mean = np.where(trend, mean, allowed)
    rows = noise.mean(axis=1, dtype=float) / (noise.mean(dtype=float) or 1.0)
    columns = 1 / np.mean((rows[:, None] + 1e-30) / (noise + 1e-60), axis=0)
    variances = np.maximum(predictive - np.outer(rows, columns), 0.1 * predictive)
    prior = _prior(task, mean, variances)
    # A remote cell may be as far from its fill as two unrelated cells are from each other.
    least = 2 * view.table(_remote(known)) * prior**2 if combiner.default == "field" else 0
    std, later = np.sqrt(np.maximum(variances, least)), selection.models[combiner.default].errors
    bars = _bars(std, prior, seen, float(prior.mean()) or 1.0, partial(_tables, view, later))

    guesses, wanted = ~seen & ~bars.narrowed(std, prior), ~seen if not seen.all() else seen
    statuses = {Status.APPROXIMATE, halted or Status.APPROXIMATE}
    # A few guesses would swamp the expected error, so they count in it only if most gaps are.
    if mostly := guesses.sum() > wanted.sum() / 2:
        statuses.add(Status.UNDERDETERMINED)
    far = f"Too little is seen near {guesses.sum():,} gaps, so they are guesses."
    squares = np.maximum(predictive * combiner.calibration.rms**2, least)
    # A stack lists its own lines, once its tiles are joined.
    lines = [np.flatnonzero(guesses.any(axis) & (not task.grid)) for axis in (1, 0)]
    return Answer(
        mean=mean + task.level,
        errors=bars.doubted() if halted else bars,
        cell_noise=CellNoise(np.sqrt(rows), np.sqrt(columns)),
        noise=float(
            rows.mean() * columns.mean() * (1 if task.weights is None else np.median(task.weights))
        ),
        residual=_residual(task, mean, seen),
        error=float(np.sqrt(np.mean(squares[wanted if mostly else wanted & ~guesses]))),
        statuses=frozenset(statuses),
        undetermined=(lines[0], lines[1]),
        outliers=np.flatnonzero(~seen[task.data.cells[:2]]),
        learned=_learned(selection.shares, periods),
        notes=(far,) if guesses.any() else (),
        weights=selection.shares,
    )


def _learned(shares: dict[str, float], periods: list[int]) -> tuple[str, ...]:
    patterns = ("tensor", "factors", "bases", "regression", "lagged")
    recurring = sum(share for name, share in shares.items() if name.startswith(patterns))
    facts = {
        "neighbouring cells are alike": recurring < 0.8,
        "the same patterns recur throughout the array": recurring > 0.2,
        f"there are cycles that repeat every {' and '.join(map(str, periods))} steps": periods,
    }
    return tuple(fact for fact, holds in facts.items() if holds)
