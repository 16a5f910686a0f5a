"""The engine for a stack in whose frames neighbours are alike: factors, and a smooth field."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from barm._engines.evidence import Evidence
from barm._engines.field.fill import Filled, Stack
from barm._inputs.task import Task
from barm._results.answer import Answer
from barm._results.drawn import Drawn, Spread
from barm._results.noise import CellNoise
from barm._solvers.monitor import Monitor
from barm._statistics.ties import limits_of
from barm._support.status import Status
from barm._support.threads import serial_blas
from barm._support.types import Array, Factors

# The mean drops its weakest directions while they add under this share to its squared error.
_SLACK = 0.001


def run(task: Task, evidence: Evidence, monitor: Monitor) -> Answer:
    assert task.grid
    with serial_blas(), monitor.lifted(task.raised, task.residual_unit):
        stack = Stack(task.stack(), robust=task.asked.outliers)
        centres = stack.centres[task.grid.shown, None]
        monitor.keep(Factors.of_product(np.ones((task.shape[0], 1)), centres))
        found = stack.filled(stack.first_fit(monitor), task.grid, monitor)
        return _answer(task, stack, found)


def _deviations(draw: Callable[[int], Array], shown: Any, count: int) -> Array:
    return draw(count)[:, :, shown]


def _answer(task: Task, stack: Stack, found: Filled) -> Answer:
    assert task.grid
    shown, usual, unit = task.grid.shown, task.grid.usual / task.scale, stack.unit
    seen = stack.seen[:, shown]
    kept_data = seen[task.data.positions]
    measured = task.values[kept_data]
    mean = np.clip(found.mean[:, shown], *(limits := limits_of(measured))) / unit
    slack = 0 if np.isfinite(limits).any() else _SLACK  # Or it would cross them again.
    std, noise = (found.std[:, shown] / unit).astype(np.float32), found.noise[shown]
    whole = Factors.of_matrix(mean)
    kept = whole.compressed(slack * float(np.sum(std**2, dtype=np.float64)))
    std = np.sqrt(std**2 + float(np.sum(whole.s[kept.rank :] ** 2)) / mean.size)
    # Before any neighbour is known, a cell varies as it does over the frames.
    variances = np.mean((mean - mean.mean(axis=0)) ** 2 + std**2, axis=0)
    typical = np.sqrt(np.maximum(variances, np.median(variances)))
    prior = np.ones(len(mean)), np.fmax(typical, usual / unit)
    # Frames can tell nothing of changes that take longer than they do.
    frames = np.flatnonzero(seen.any(axis=1))
    after = np.searchsorted(frames, times := np.arange(len(mean)))
    distances = np.minimum(*(np.abs(times - frames.take(after - n, mode="clip")) for n in (0, 1)))
    far = distances > max(len(frames) / 4, 1)
    std[far] = np.maximum(std[far], prior[1])
    groups = np.zeros(len(mean), np.intp), np.zeros(mean.shape[1], np.intp)
    spread, later = Spread.of_cells(std), partial(_deviations, found.deviations, shown)
    errors = Drawn(spread, prior, groups, np.flatnonzero(seen), unit, later=later)

    gaps = ~seen if not seen.all() else seen
    guesses = ~seen & ~errors.narrowed(std, prior[1])
    doubts = {Status.APPROXIMATE, found.halted or Status.APPROXIMATE}
    doubts |= {Status.UNDERDETERMINED} if guesses.sum() > gaps.sum() / 2 else set()
    remote = f"Too little is seen near {guesses.sum():,} gaps, so they are guesses."
    size = np.linalg.norm(measured / unit) or 1.0
    return Answer(
        mean=task.raised(kept._replace(s=kept.s * unit)),
        errors=errors.doubted() if found.halted else errors,
        cell_noise=CellNoise(prior[0], noise),
        noise=float(np.mean(noise**2)),
        residual=float(np.linalg.norm(mean[seen] - measured / unit) / size) * task.residual_unit,
        error=unit * float(np.sqrt(np.mean((std**2 + (noise / unit) ** 2)[gaps]))),
        doubts=frozenset(doubts),
        outliers=np.flatnonzero(~kept_data),
        learned=("neighbours are alike, so they were used",),
        notes=(remote,) * bool(guesses.any()),
    )
