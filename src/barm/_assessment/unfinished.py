"""Error bars for an estimate that no engine could finish, or vouch for."""

import numpy as np

from barm._inputs.task import Task
from barm._linalg.pattern import Pattern
from barm._models.interface import Spread
from barm._results.answer import Answer
from barm._results.drawn import Drawn
from barm._results.noise import CellNoise
from barm._support import hermitian
from barm._support.numbers import energy
from barm._support.status import Status
from barm._support.types import Factors, Floats

# With a smaller share of the measurements to spare, the residual says little about the gaps.
_TELLING = 0.25


def unfinished(task: Task, estimate: Factors | None, status: Status) -> Answer:
    """Every cell is marked as a guess. `estimate` is of the whole matrix, with its level in it.

    Scattered entries show how far off it is, by generalised cross-validation. Anywhere else it may
    be as far from the truth as two unrelated cells are from each other.
    """
    (n, m), data, problem = task.shape, task.data, task.problem
    estimate = task.raised(Factors.zero((n, m))) if estimate is None else estimate
    estimate = estimate.leading(task.asked.rank or estimate.rank)
    if (structure := task.asked.structure) and estimate.rank:
        estimate = hermitian.nearest(estimate.U * estimate.s, estimate.V, structure, estimate.rank)
    U, s, V = estimate.select(estimate.s > 0)
    estimate = Factors(np.asarray(U, problem.kind), s, np.asarray(V, problem.kind))
    weights = 1.0 if data.weights is None else np.sqrt(data.weights / task.heaviest)
    values = data.values / task.scale
    misfit = energy(weights * (values - data.measure(estimate))) / len(values)

    if data.are_entries:
        wide = np.sqrt(max(2 * float(np.var(values)), misfit)) or 1.0
    else:
        wide = np.sqrt((problem.norm**2 / problem.operator.gain + energy(s)) / (n * m))
    share, pattern = problem.spare(estimate.rank) / problem.size, problem.operator
    rows: Floats = np.full(n, wide)
    cols: Floats = np.zeros(m)
    if data.are_entries and isinstance(pattern, Pattern) and share > _TELLING:
        near = wide if pattern.structured else min(np.sqrt(misfit) / share, wide)
        thin = [side.counts <= 2 * estimate.rank for side in pattern.sides]
        rows = task.reduction.rows(np.where(thin[0], wide, near), wide)
        cols = task.reduction.columns(np.where(thin[1], wide, 0), wide)
    left, right = np.c_[rows, np.ones(n)], np.c_[np.ones(m), cols]
    errors = Drawn.unvouched(Spread.of_factors(left[:, :, None], right[:, :, None]), (n, m))
    return Answer(
        mean=estimate,
        errors=errors,
        cell_noise=CellNoise.even((n, m), 0.0),
        noise=task.request.noise or misfit,
        residual=float(np.sqrt(misfit * len(values) / (energy(weights * values) or 1.0))),
        error=float(np.sqrt(np.mean(rows**2) + np.mean(cols**2))),
        statuses=frozenset([status]),
        undetermined=(np.arange(n), np.zeros(0, dtype=np.intp)),
    )
