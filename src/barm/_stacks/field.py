"""One tile of a stack: exact if it can be, and otherwise the posterior on its grid."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from barm._matrices.drawn import Drawn
from barm._matrices.noise import CellNoise
from barm._matrices.result import Recovery
from barm._matrices.run import Run
from barm._matrices.sampled import STAGES
from barm._solvers.monitor import Halt, Monitor
from barm._solvers.posterior.grid.fill import Filled, Stack
from barm._solvers.posterior.summary import Spread, compressed
from barm._solvers.posterior.table import limits_of
from barm._support.status import Status
from barm._support.threads import serial_blas
from barm._support.types import Array, Factors

# A stack may have an exact rank if the first fit leaves under this share of its variance, and the
# field under this share of its deviation.
_NEARLY_LOW_RANK, _NEARLY_EXACT = 0.02, 0.01
# The mean is compressed as if its variance were this share of what it is: seen cells have less.
_SLACK = 0.2


def solve(
    values: Array,
    as_matrix: Callable[[Run], Recovery],
    run: Run,
    usual: Array,
    robust: bool,
    cells: int,
) -> Recovery:
    """The answer for frames × the cells that some frame shows. `cells` counts the whole stack's.

    `usual` is the deviation of each cell over all the frames of that.
    """
    with serial_blas():
        stack = Stack(values, robust=robust)
    if not stack.has_order:
        return as_matrix(run)
    shown = ~np.isnan(values).all(axis=0).ravel()
    with run.monitor(lambda step, estimate: estimate) as monitor:
        try:
            with serial_blas():
                first = stack.first_fit(monitor)
                result = _answer(values, stack, stack.filled(first, cells, monitor), usual, monitor)
        except Halt as halt:
            flat = Factors.of_product(np.ones((len(values), 1)), stack.centres[shown, None])
            return _cut_short(monitor.latest or flat, halt.status, stack, monitor)
    if first.left < _NEARLY_LOW_RANK and (result.expected_error or 0) < _NEARLY_EXACT * stack.unit:
        exact = as_matrix(Run(time_limit=run.time_limit, callback=lambda at: at.stage in STAGES))
        if exact.status is Status.CONVERGED and not len(exact.undetermined_rows):
            return exact
    return result


def _cut_short(estimate: Factors, status: Status, stack: Stack, monitor: Monitor) -> Recovery:
    """Nothing is vouched for."""
    n, m, none = len(estimate.U), len(estimate.V), np.zeros((0, 0, 0), np.float32)
    spread = Spread(np.ones((n, m)), np.ones((1, n, m), np.float32), none, none)
    groups, ones = (np.zeros(n, np.intp), np.ones(m, np.intp)), (np.ones(n), np.ones(m))
    return Recovery(
        factors=(estimate.U, estimate.s, estimate.V.T),
        noise=0.0,
        status=status,
        advice=status.message,
        method="auto",
        history=tuple(monitor.history),
        n_measurements=int(stack.seen.sum()),
        residual=monitor.history[-1].residual if monitor.history else 1.0,
        expected_error=stack.unit,
        undetermined_rows=np.arange(n),
        undetermined_columns=np.arange(m),
        _uncertainty=Drawn(spread, ones, groups, np.zeros(0, np.intp), stack.unit),
    )


def _deviations(draw: Callable[[int], Array], shown: Any, count: int) -> Array:
    return draw(count)[:, :, shown]


def _answer(values: Array, stack: Stack, found: Filled, usual: Array, monitor: Monitor) -> Recovery:
    shown = (stack.seen | stack.wild).any(axis=0)
    given, seen = values.reshape(len(values), -1)[:, shown], stack.seen[:, shown]
    unit, measured = stack.unit, given[seen].astype(np.float64)
    mean = np.clip(found.mean[:, shown], *(limits := limits_of(measured))) / unit
    slack = 0 if np.isfinite(limits).any() else _SLACK  # Or it would cross them again.
    std, noise = (found.std[:, shown] / unit).astype(np.float32), found.noise[shown]
    whole = Factors.of_matrix(mean)
    kept = compressed(whole, slack * float(np.sum(std**2, dtype=np.float64)))
    std = np.sqrt(std**2 + float(np.sum(whole.s[kept.rank :] ** 2)) / mean.size)
    # Before any neighbour is known, a cell varies as it does over the frames.
    variances = np.mean((mean - mean.mean(axis=0)) ** 2 + std**2, axis=0)
    typical = np.sqrt(np.maximum(variances, np.median(variances)))
    prior = np.ones(len(mean)), np.fmax(typical, usual.ravel()[shown] / unit)
    # Frames can tell nothing of changes that take longer than they do.
    frames = np.flatnonzero(seen.any(axis=1))
    after = np.searchsorted(frames, times := np.arange(len(mean)))
    distances = np.minimum(*(np.abs(times - frames.take(after - n, mode="clip")) for n in (0, 1)))
    far = distances > max(len(frames) / 4, 1)
    std[far] = np.maximum(std[far], prior[1])
    none = np.zeros((0, 0, 0), np.float32)
    groups = np.zeros(len(mean), np.intp), np.zeros(mean.shape[1], np.intp)
    spread, later = Spread(std, none, none, none), partial(_deviations, found.deviations, shown)
    errors = Drawn(spread, prior, groups, np.flatnonzero(seen), unit, later=later)

    gaps = ~seen if not seen.all() else seen
    guesses = ~seen & ~errors.narrowed(std, prior[1])
    share = guesses.sum() / gaps.sum()
    status = Status.APPROXIMATE if share <= 0.5 else Status.UNDERDETERMINED
    advice = [status.message, "Learned from the data: neighbours are alike, so they were used."]
    if share:
        advice.append(f"Too little is seen near {guesses.sum():,} gaps, so they are guesses.")
    places = np.nonzero(stack.wild[:, shown])
    if len(places[0]):
        advice.append(f"Spikes that were set aside as outliers: {len(places[0]):,}.")
    size = np.linalg.norm(measured / unit) or 1.0
    return Recovery(
        factors=(kept.U, kept.s * unit, np.ascontiguousarray(kept.V.T)),
        noise=float(np.mean((noise / unit) ** 2)) * unit * unit,
        status=status,
        advice=" ".join(advice),
        method="auto",
        history=tuple(monitor.history),
        n_measurements=int(seen.sum()) + len(places[0]),
        residual=float(np.linalg.norm(mean[seen] - measured / unit) / size),
        expected_error=unit * float(np.sqrt(np.mean((std**2 + (noise / unit) ** 2)[gaps]))),
        undetermined_rows=np.flatnonzero(guesses.any(axis=1)),
        undetermined_columns=np.flatnonzero(guesses.any(axis=0)),
        outliers=places,
        _uncertainty=errors,
        _cell_noise=CellNoise(prior[0], noise),
    )
