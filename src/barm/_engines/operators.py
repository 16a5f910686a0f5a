"""Run the annealing on a task's measurements, and say what its answer is worth."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from barm._engines.diagnostics import Diagnostics, second_look
from barm._inputs.task import Task
from barm._models.interface import Spread
from barm._models.pnp import shrinkage
from barm._models.pnp.scan import Scan
from barm._models.pnp.simulation import remote
from barm._results.answer import Answer
from barm._results.drawn import Drawn
from barm._results.noise import CellNoise
from barm._select.measurements import Found, selected
from barm._support import hermitian, memory
from barm._support.monitor import Halt, Monitor
from barm._support.numbers import energy, is_complex, squares, typical
from barm._support.status import CUT_SHORT, Status
from barm._support.threads import serial_blas
from barm._support.types import Array, Bools, Factors

# The doubles that it takes for each real number of the cells, and of the measurements.
_DOUBLES = 16, 8
# The data may be exact if held-out measurements are predicted to this share of their size.
_FAINT = 1e-3
# Beside the energy that the operator gives other arrays, a constant with this share is not seen.
_UNSEEN = 1e-6
# Outliers are looked for at most this many times, since large ones hide small ones.
_SCREENS = 4
# Measurements are alike if a smooth picture gives none with this many times their mean energy.
_ALIKE = 25.0
_ALIASED = (
    "The sampling is so regular that a thing cannot be told from its ghost. The error bars "
    "include this aliasing. Measure the centre of k-space in every frame, or uneven rows."
)
_NO_LEVEL = "A does not measure a constant, so the answer's overall level is a guess."


def run(task: Task, diagnostics: Diagnostics, monitor: Monitor) -> Answer | Diagnostics:
    """If the first fit was put off, it is made afterwards for data that may have one rank."""
    if diagnostics.fallback:
        return diagnostics.fallback
    size = np.dot(_DOUBLES, (math.prod(task.axes), len(task.data.values)))
    what = f"An answer of shape {task.axes}"
    memory.require(size * (1 + is_complex(task.values)), what, "Recover fewer frames at a time.")
    with serial_blas(math.inf), monitor.lifted(task.raised, task.residual_unit):
        weights = 1.0 if task.data.weights is None else task.data.weights / task.heaviest
        kept = _kept(task, diagnostics)
        for left in reversed(range(_SCREENS + 1 if task.resists else 1)):
            scan = Scan(task.data.operator, task.axes, task.values, weights * kept, monitor.tick)
            if isinstance(found := _found(task, scan, monitor, screen=left > 0), Found):
                break
            kept = kept & ~found
        assert isinstance(found, Found)
        answer = _answer(task, scan, found, monitor)
    picture, faint = found.simulation.shrinkage.ordered, _FAINT**2 * squares(scan.values).mean()
    if not diagnostics.put_off or (picture and typical(found.misses) > faint):
        return answer
    closer = answer.statuses.isdisjoint(CUT_SHORT) and second_look(task, monitor, picture=picture)
    return replace(closer, fallback=answer) if closer else answer


def _kept(task: Task, diagnostics: Diagnostics) -> Bools:
    """A first fit may have found outliers. It would take a picture's low frequencies for some."""
    kept, first = np.ones(len(task.data.values), dtype=bool), diagnostics.start
    if first and first.weights is not None and not task.reduction.rows.rotate:
        ramp = np.linspace(1, 2, math.prod(task.shape)).reshape(task.shape)
        sizes = squares(task.data.operator(ramp))
        if sizes.max() < _ALIKE * sizes.mean():
            kept[task.given(np.flatnonzero(first.weights == 0))] = False
    return kept


def _factors(task: Task, scan: Scan, x: Array) -> Factors:
    table = scan.matrix(x).astype(np.result_type(x, float)) * scan.unit
    if structure := task.asked.structure:
        found = hermitian.nearest(table, np.eye(len(table)), structure, len(table))
    else:
        found = Factors.of_matrix(table)
    return found.select(found.s > 1e-6 * found.s.max(initial=0))


def _found(task: Task, scan: Scan, monitor: Monitor, *, screen: bool) -> Found | Bools:
    size, noise = energy(scan.values) or 1.0, task.request.noise

    def observe(stage: str, model: Any) -> None:
        misfit = math.sqrt(energy(model.mean - scan.values) / size)
        monitor.note(stage, min(task.shape), misfit, lambda: _factors(task, scan, model.x))

    choices = shrinkage.candidates(scan.shape, task.asked.structure)
    with monitor.portion(1.0):
        known = noise and noise / scan.value_unit**2
        return selected(scan, choices, known, monitor, observe, screen=screen)


def _answer(task: Task, scan: Scan, found: Found, monitor: Monitor) -> Answer:
    (n, m), simulation = task.shape, found.simulation
    halted = monitor.nearest_limit if found.hurried else None
    try:
        variances = found.variances()
    except Halt as halt:
        halted, variances = halt.status, np.full(scan.shape, np.var(simulation.mean), np.float32)
    scan.tick = lambda: None  # Draws are made when they are asked for, after any limit has passed.

    prior, far = (
        math.sqrt(np.var(simulation.mean) + variances.mean()),
        remote(scan, simulation.shrinkage),
    )
    # With no level to go by, a remote cell may be as far off as the cells are from zero.
    wide = 2 * max(prior**2, float(squares(simulation.mean).mean()))
    no_level = energy(scan(np.ones(scan.shape, scan.kind))) < _UNSEEN * scan.reach * len(scan.kept)
    std = np.sqrt(np.where(far | no_level, np.maximum(variances, wide), variances))
    std = np.ascontiguousarray(scan.matrix(std))
    groups, none = (np.zeros(n, np.intp), np.zeros(m, np.intp)), np.zeros(0, np.intp)
    bars = Drawn(
        Spread.of_cells(std),
        (np.ones(n), np.full(m, prior)),
        groups,
        none,
        scan.unit,
        later=simulation,
    )

    guesses = ~bars.narrowed(std, np.array(prior))
    statuses = {Status.APPROXIMATE, halted or Status.APPROXIMATE}
    statuses |= {Status.UNDERDETERMINED} if guesses.mean() >= 0.5 else set()
    cautions = [_NO_LEVEL] * no_level + [_ALIASED] * (simulation.ghosts > 0.5)
    if far.any():
        cautions.append(f"No measurement comes near {far.sum():,} cells, so they are guesses.")
    lines = [np.flatnonzero(guesses.any(axis) & (len(task.axes) == 2)) for axis in (1, 0)]
    left, noise = (scan.values - scan(simulation.mean)), simulation.noise * scan.value_unit**2
    mean = (
        scan.matrix(simulation.mean).astype(np.result_type(simulation.mean, float)) * scan.unit
        + task.level
    )
    return Answer(
        mean=task.raised(_factors(task, scan, simulation.mean)) if len(task.axes) == 2 else mean,
        errors=bars,
        cell_noise=CellNoise.even((n, m), math.sqrt(noise)),
        noise=noise,
        residual=math.sqrt(energy(left) / (energy(scan.values) or 1.0)) * task.residual_unit,
        error=math.sqrt(max(squares(found.misses).mean(), typical(found.misses))) * scan.value_unit,
        statuses=frozenset(statuses),
        undetermined=(lines[0], lines[1]),
        outliers=np.flatnonzero(~scan.kept),
        learned=("neighbouring cells are alike",) * simulation.shrinkage.ordered,
        weights=found.weights,
        cautions=tuple(cautions),
    )
