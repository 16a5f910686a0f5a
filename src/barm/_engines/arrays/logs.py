"""A log for `complete`: one series, or a few beside each other, each in a unit of its own."""

from collections.abc import Callable
from functools import partial

import numpy as np

from barm._engines.arrays import views
from barm._engines.arrays.errors import Errors, Filled
from barm._engines.arrays.spikes import spikes
from barm._engines.arrays.timing import Timing, Window
from barm._engines.arrays.views import Note
from barm._solvers.monitor import Monitor
from barm._statistics.calibration import widening
from barm._statistics.cycles import cycles, cycles_along
from barm._statistics.interpolation import linear
from barm._support.numbers import column_means
from barm._support.types import Array, Bools, Floats


def logged(values: Array, monitor: Monitor, note: Note, *, outliers: bool) -> tuple[Filled, bool]:
    """`values` have time along their last axis. Also returns whether the work was hurried."""
    X, hurried = values.reshape(-1, values.shape[-1]).T, monitor.hurried

    def back(table: Array) -> Array:
        return np.ascontiguousarray(table.T).reshape(values.shape)

    def standard(table: Floats) -> tuple[Floats, Floats, Floats]:
        centre = np.where(np.isnan(table).all(axis=0), np.nanmean(table), column_means(table))
        scale = np.sqrt(column_means((table - centre) ** 2))
        return centre, scale, (table - centre) / np.where(scale, scale, 1)

    if outliers:
        X = np.where(spikes(back(standard(X)[2])).reshape(X.T.shape).T, np.nan, X)
    centre, scale, Z = standard(X)
    scale = np.where(np.isnan(X).all(axis=0), np.nanstd(X), scale)
    whole = np.nan_to_num(linear(Z, 0))

    def told(rows: Array, stage: str, error: float, mean: Callable[[], Array]) -> None:
        def so_far() -> Array:
            whole[rows] = mean()
            return back(centre + scale * whole)

        note(stage, error, so_far)

    monitor.tick()
    note("linear", 1.0, lambda: back(centre + scale * whole))
    monitor.hurried = False
    mean, deviation, timing, rms = _estimates(Z, monitor, told)
    hurried, monitor.hurried = monitor.hurried, hurried
    unit, seen = float(np.nanstd(X)) or 1.0, ~np.isnan(X)
    variances = (deviation * scale / unit) ** 2
    # The easiest gaps show how much of the error no neighbour could remove.
    easiest = np.nan_to_num(np.fmin.reduce(np.where(seen, np.nan, variances)))
    noise = np.broadcast_to(0.5 * easiest, X.shape)
    parts = np.where(seen, 2 * noise, variances), rms**2 * variances, noise, np.zeros_like(seen)
    found, periods = Errors(*map(back, parts)), " and ".join(map(str, timing.cycles))
    learned = ["neighbours are alike, so they were used"]
    learned += [f"values repeat every {periods} steps"] * bool(periods)
    mean, later = np.where(seen, X, centre + scale * mean), partial(_draws, timing, values.shape)
    return Filled(back(mean), back(seen), found, unit, later, tuple(learned)), hurried


def _draws(timing: Timing, shape: tuple[int, ...], count: int) -> Array:
    random = np.random.default_rng(0)
    draws = [timing.noise(shape[-1], random).T.reshape(shape) for _ in range(count)]
    return np.array(draws, np.float32)


def _lines(Z: Floats, without: Bools | bool = False) -> tuple[Floats, Floats]:
    return np.nan_to_num(linear(np.where(without, np.nan, Z), 0)), np.ones(Z.shape)


def _estimates(
    Z: Floats, monitor: Monitor, told: Callable[..., None]
) -> tuple[Floats, Floats, Timing, float]:
    """Means, calibrated deviations, the model, and the errors' size over those deviations'."""
    places, width = np.arange(len(Z), dtype=np.float64), Z.shape[1]

    def window(rows: Array) -> Window:
        return Window(Z[rows], places[rows], np.arange(width), np.ones(width, dtype=bool))

    first = window(rows := views.fullest(places, ~np.isnan(Z)))
    periods = list(cycles_along(first.Z)[1]) or cycles(first.Z)
    timing, trial = Timing.learned(
        first, periods, partial(_lines, first.Z), monitor, partial(told, rows)
    )
    missed = np.abs(trial.mean - first.Z[trial.cells])
    factor = widening(missed / trial.deviation)
    mean, deviation = np.zeros((2, *Z.shape))
    for rows, own in views.windows(places, width, int(timing.dynamics.lags.max())):
        found = timing.estimate(window(rows), _lines(Z[rows]), monitor, partial(told, rows))
        mean[rows[own]], deviation[rows[own]] = found[0][own], factor * found[1][own]
    rms = np.linalg.norm(missed) / (factor * np.linalg.norm(trial.deviation) or 1.0)
    return mean, deviation, timing, float(rms) if len(missed) else 1.0
