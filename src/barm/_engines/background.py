"""The engine for robust PCA: the few directions that most cells share, without the others.

A good fill wants every weak direction, and those take up whatever passes through a video. So here
a direction must lower the *median* residual, which no minority of the cells can do.
"""

from typing import NamedTuple

import numpy as np

from barm._assessment.diagnosis import diagnose
from barm._data import lines
from barm._data.order import is_ordered
from barm._engines import constant
from barm._engines.diagnostics import Diagnostics
from barm._inputs.task import Task
from barm._linalg.pattern import Pattern
from barm._linalg.sides import padded
from barm._models.lowrank import ranked
from barm._models.lowrank.exact import outliers
from barm._models.lowrank.factored.resist import Resisted
from barm._models.lowrank.problem import Problem, SolverOptions
from barm._models.lowrank.solution import Solution
from barm._results.answer import Answer
from barm._support.monitor import Monitor
from barm._support.numbers import energy, normal
from barm._support.types import Bools, Factors, Floats

# Cells this many deviations off are foreground, and a direction must leave this share of them.
_CUT, _GAIN = 3.5, 0.85
# A deviation under this share of the typical value is only what the iteration has yet to remove.
_FAINT = 1e-6
# A background that leaves more of the data's deviation may be only the start of a higher rank.
_EXPLAINED = 0.2
_MOST_ROUNDS, _POWER_STEPS = 40, 4


class _Split(NamedTuple):
    estimate: Factors
    residual: Floats
    deviation: float
    """From the median residual, allowing for the freedom of the fit."""

    @property
    def kept(self) -> Bools:
        return np.asarray(np.abs(self.residual) <= _CUT * self.deviation)


def run(task: Task, diagnostics: Diagnostics, monitor: Monitor) -> Answer:
    task = constant.roughly(task, monitor) if task.level else task
    solution = _solve(task, monitor)
    if task.level:
        task, solution = constant.learned(task, solution, _solve, monitor)
    return diagnose(task, solution, monitor)


def _solve(task: Task, monitor: Monitor) -> Solution:
    with task.problem.operator.threads(), monitor.lifted(task.lift, task.residual_unit):
        return _background(task.problem, monitor, task.request.options)


def _background(problem: Problem, monitor: Monitor, options: SolverOptions) -> Solution:
    pattern = problem.operator
    assert isinstance(pattern, Pattern)
    if not problem.norm:
        return Solution(Factors.zero(problem.shape))
    best = _refined(problem, monitor, _by_medians(problem))
    while best.deviation > _floor(problem) and best.estimate.rank < (
        options.rank or problem.rank_limit
    ):
        wider = _refined(problem, monitor, _widened(problem, best))
        if wider.deviation > _GAIN * best.deviation and not options.rank:
            break
        best = wider

    if best.deviation <= _floor(problem):
        sizes = np.full(problem.size, best.deviation / 10)
        account = outliers.without(
            problem, monitor, options, Resisted(best.estimate, sizes, True, True)
        )
        if account and account.search.best.exact:
            return ranked.exact(account)
    kept = best.kept
    spread = _deviation(problem.values - np.median(problem.values[::7].real))
    ordered = any(is_ordered(pattern, side, best.residual * kept) for side in (0, 1))
    if not ordered or best.deviation > _EXPLAINED * spread or best.deviation <= _floor(problem):
        # A high rank shows only when all of its directions are there, and the default finds those.
        other = ranked.solve(problem, monitor, options)
        better = _split(problem, other.estimate).deviation < _GAIN * best.deviation
        # With no more directions it is the same background, fitted to all that is not wild.
        alike = not ordered and other.estimate.rank <= best.estimate.rank and other.noise
        exact = not other.noise and best.deviation <= _floor(problem)
        if other.stands and (better or exact or (alike and best.deviation > _floor(problem))):
            return other
    noise = energy(best.residual[kept]) / max(problem.spare(best.estimate.rank) - np.sum(~kept), 1)
    return Solution(best.estimate, noise, weights=kept.astype(np.float64))


def _by_medians(problem: Problem) -> _Split:
    """Rank 1: the medians of the steadier side's lines, then medians of ratios for both sides."""
    pattern = problem.operator
    assert isinstance(pattern, Pattern)
    values, some = pattern.unscaled(problem.values), slice(None, None, pattern.size // 30_000 | 1)
    factors = [lines.medians(pattern, side, values) for side in (0, 1)]
    left = [values[some] - factors[side][lines.line_of(pattern, side)[some]] for side in (0, 1)]
    side = int(_deviation(left[1]) < _deviation(left[0]))
    for own in (1 - side, side):
        other = np.where(factors[1 - own], factors[1 - own], np.inf)
        ratios = values / other[lines.line_of(pattern, 1 - own)]
        factors[own] = lines.medians(pattern, own, ratios)
    return _split(problem, Factors.of_product(factors[0][:, None], factors[1][:, None]))


def _floor(problem: Problem) -> float:
    return float(_FAINT * problem.norm / np.sqrt(problem.size))


def _deviation(residual: Floats) -> float:
    sizes = np.abs(residual[:: len(residual) // 30_000 | 1])
    return float(np.median(sizes)) / lines.MEDIAN


def _split(problem: Problem, estimate: Factors) -> _Split:
    residual = problem.residual(estimate)
    share = max(problem.spare(estimate.rank) / problem.size, 0.02)
    return _Split(estimate, residual, max(_deviation(residual) / share**0.5, _floor(problem)))


def _refined(problem: Problem, monitor: Monitor, split: _Split) -> _Split:
    """Regress each side on the other without the foreground, while that lowers the median."""
    pattern = problem.operator
    assert isinstance(pattern, Pattern)
    known = pattern.by_row.scale**2
    for _ in range(_MOST_ROUNDS):
        monitor.tick(problem.step_work(rank := split.estimate.rank))
        factors = [split.estimate.U, split.estimate.V]
        # The foreground stands in at its fitted values, so a line that is all foreground stays.
        weights = known * np.where(split.kept, 1, 1e-3)
        values = pattern.unscaled(problem.values - split.residual * ~split.kept)
        first = int(pattern.shape[0] > pattern.shape[1])
        for side in (first, 1 - first):
            own = lines.by_line(pattern, side, weights)
            other = padded(np.linalg.qr(factors[1 - side])[0], values)
            line = pattern.sides[side].weighted(own)
            # Under this prior, a line stays put where its foreground hides a weak direction.
            ridge = split.deviation**2 * pattern.shape[side] / (split.estimate.s**2 + 1e-300)
            ridge[0] = 0
            blocks = line.inverse_grams(other, np.minimum(ridge, 10) + 1e-16 * pattern.gain)
            pulls = line.multiply(own * lines.by_line(pattern, side, values), other)
            factors[side], factors[1 - side] = (
                line.times_blocks(blocks, pulls)[:, :rank],
                other[:, :rank],
            )
        before, split = split, _split(problem, Factors.of_product(*factors))
        monitor.record("separate", split.estimate, problem.relative(split.residual * split.kept))
        if split.deviation > 0.95 * before.deviation:
            break
    return split


def _widened(problem: Problem, split: _Split) -> _Split:
    """With the strongest direction of the background's residual."""
    R = problem.operator.spread(split.residual * split.kept, roughly=True)
    v = normal(np.random.default_rng(0), (problem.shape[1], 1), problem.kind)
    for _ in range(_POWER_STEPS):
        u = R @ v.conj()
        u /= np.linalg.norm(u) or 1.0
        v = R.T @ u.conj()
    U, s, V = split.estimate
    left, right = np.hstack([U * s, u]), np.hstack([V, v / problem.operator.gain])
    return _split(problem, Factors.of_product(left, right))
