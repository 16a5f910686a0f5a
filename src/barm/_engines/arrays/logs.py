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
from barm._statistics.patterns import Chunk, Chunks, Inverses
from barm._support.numbers import column_means
from barm._support.types import Array, Bools, Floats, Ints, Pair

# The variance, in standard units, that keeps the covariance of an exact fit invertible.
_JITTER = 1e-5


def logged(
    values: Array,
    wanted: Bools,
    exact: Array | None,
    monitor: Monitor,
    note: Note,
    *,
    outliers: bool,
) -> tuple[Filled, bool]:
    """`values` have time along their last axis. Also returns whether the work was hurried.

    A time at which nothing is known or `wanted` has no row, and only keeps the others apart.
    `exact` is a fit of low rank that meets all the `values`, if there is one.
    """
    X, hurried = values.reshape(-1, values.shape[-1]).T, monitor.hurried
    present = np.flatnonzero((wanted | ~np.isnan(values)).reshape(X.T.shape).any(axis=0))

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
            whole[present[rows]] = mean()
            return back(centre + scale * whole)

        note(stage, error, so_far)

    monitor.tick()
    note("linear", 1.0, lambda: back(centre + scale * whole))
    monitor.hurried = False
    mean, deviation = whole.copy(), np.ones(Z.shape)
    base: Callable[..., Pair] = _lines
    if exact is not None:
        rows = (exact.reshape(X.T.shape).T[present] - centre) / np.where(scale, scale, 1)
        base = partial(_conditioned, column_means(rows), np.cov(np.nan_to_num(rows).T))
    estimates = _estimates(Z[present], present, base, monitor, told)
    mean[present], deviation[present], timing, rms = estimates
    hurried, monitor.hurried = monitor.hurried, hurried
    unit, seen = float(np.nanstd(X)) or 1.0, ~np.isnan(X)
    variances = (deviation * scale / unit) ** 2
    # The easiest gaps show how much of the error no neighbour could remove.
    easiest = np.nan_to_num(np.fmin.reduce(np.where(seen, np.nan, variances)))
    noise = np.broadcast_to(0.5 * easiest, X.shape)
    parts = np.where(seen, 2 * noise, variances), rms**2 * variances, noise, np.zeros_like(seen)
    found, periods = Errors(*map(back, parts)), " and ".join(map(str, timing.cycles))
    learned = ["neighbouring cells are alike"]
    learned += [f"there are cycles that repeat every {periods} steps"] * bool(periods)
    mean, later = np.where(seen, X, centre + scale * mean), partial(_draws, timing, values.shape)
    return Filled(back(mean), back(seen), found, unit, later, tuple(learned)), hurried


def _draws(timing: Timing, shape: tuple[int, ...], count: int) -> Array:
    random = np.random.default_rng(0)
    draws = [timing.noise(shape[-1], random).T.reshape(shape) for _ in range(count)]
    return np.array(draws, np.float32)


def _lines(window: Window, without: Bools | bool = False) -> Pair:
    Z = np.where(without, np.nan, window.Z)
    return np.nan_to_num(linear(Z, 0, window.places)), np.ones(Z.shape)


def _conditioned(
    centre: Floats, covariance: Floats, window: Window, without: Bools | bool = False
) -> Pair:
    """Each row's mean and deviation under a Gaussian, given its own known cells."""
    mean, deviation = np.zeros((2, *window.Z.shape))
    precision: Array = np.linalg.inv(covariance + _JITTER * np.eye(len(centre)))

    def condition(chunk: Chunk) -> None:
        inverses, apart = Inverses(precision, chunk.missing), (chunk.values - centre) * chunk.seen
        mean[chunk.rows] = centre + apart - inverses.apply(apart @ precision)
        deviation[chunk.rows] = np.sqrt(inverses.diagonal())

    Chunks(np.where(without, np.nan, window.Z)).each(condition)
    return mean, deviation


def _estimates(
    Z: Floats, steps: Ints, base: Callable[..., Pair], monitor: Monitor, told: Callable[..., None]
) -> tuple[Floats, Floats, Timing, float]:
    """Means, calibrated deviations, the model, and the errors' size over those deviations'."""
    places, width = steps.astype(np.float64), Z.shape[1]

    def window(rows: Array) -> Window:
        return Window(Z[rows], places[rows], np.arange(width), np.ones(width, dtype=bool))

    first = window(rows := views.fullest(places, ~np.isnan(Z)))
    grid = views.gridded(first.Z, views.slots(first.places))
    periods = list(cycles_along(grid)[1]) or cycles(grid)
    timing, trial = Timing.learned(
        first, periods, partial(base, first), monitor, partial(told, rows)
    )
    missed = np.abs(trial.mean - first.Z[trial.cells])
    factor = widening(missed / trial.deviation)
    mean, deviation = np.zeros((2, *Z.shape))
    for rows, own in views.windows(places, width, int(timing.dynamics.lags.max())):
        found = timing.estimate(part := window(rows), base(part), monitor, partial(told, rows))
        mean[rows[own]], deviation[rows[own]] = found[0][own], factor * found[1][own]
    rms = np.linalg.norm(missed) / (factor * np.linalg.norm(trial.deviation) or 1.0)
    return mean, deviation, timing, float(rms) if len(missed) else 1.0
