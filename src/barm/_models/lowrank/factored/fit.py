"""The factored form run at the edge of the noise: it learns the rank and the noise together."""

from typing import NamedTuple

import numpy as np

from barm._models.lowrank.factored.descent import Descent, least_squares
from barm._models.lowrank.factored.state import Factored
from barm._models.lowrank.problem import EXACT, FEASIBLE, Problem
from barm._support.monitor import Monitor
from barm._support.numbers import normal
from barm._support.types import Factors, Floats

# Below this relative residual, or this many times the rounding, a fit that is still improving fast
# is handed to Gauss-Newton.
_NEARLY_EXACT, _NEARLY_ROUNDING = 1e-4, 10
# Each spare measurement that a rounded fit meets is evidence, by the logarithm of how far its
# weakest direction stands above the rounding. It takes this much, and this ratio.
_EVIDENCE, _SLIM = 8.0, 3.0
FAINT = 0.02
# A direction this strong is no artefact of overfitting.
CLEAR = 2.0
# A fit is slow when three steps together lower the residual by less than this fraction.
_PROGRESS = 0.01
# With ample measurements, one step that changes it by less than this is enough to tell.
_STILL = 3e-3
# A search shrinks by this share of what the residual calls for. It matters little: on
# smooth factors, growth solved 15 of 32 at 0.002, 12 at 0.05 and 13 at 0.3.
_LIGHT = 0.05
# A direction that shrinkage has brought to this share of the edge of the noise is on its way to 0.
_DEAD = 0.1
_LARGE = 1e6  # Multiply-adds in one product, at the highest rank allowed.
_MOST_STEPS, _MOST_ROUGH_STEPS, _MOST_FINE_STEPS = 300, 15, 60


class Fit(NamedTuple):
    estimate: Factors
    noise: float
    """Zero if the fit is exact."""
    error: float
    """The mean square error expected on new measurements, by generalised cross-validation."""
    clearance: float
    """The strength of the weakest direction, if the rest of the data look like noise; else 0."""
    effective_rank: float
    """The rank, with each direction counted by how little it is shrunk."""

    @property
    def rank(self) -> int:
        return self.estimate.rank

    @property
    def exact(self) -> bool:
        return self.noise == 0

    @property
    def distinct(self) -> bool:
        """Whether one rank stands out."""
        return self.clearance > 0


def fit(
    problem: Problem,
    monitor: Monitor,
    *,
    cap: int,
    start: Factors | None = None,
    noise: float | None = None,
    hasty: bool = False,
    polish: bool = False,
) -> Fit:
    """Fit with at most `cap` directions, learning the noise variance unless it is given.

    It stops when progress is slow, which is enough to judge the data: sooner if `hasty`, and only
    once the answer is steady with `polish`.
    """
    state = Factored(problem, monitor, cap, start)
    # On large real data, slow progress is mostly a costly creep towards interpolation.
    hasty = hasty or problem.size * cap > _LARGE
    if exact := _iterate(state, noise, progress=0.08 if hasty else _PROGRESS):
        return exact

    margin = _margin(problem)
    distinct = False
    for rank in _gaps(state.strengths, threshold=np.sqrt(margin**2 - 1)):
        leading = state
        if rank < state.estimate.rank:
            leading = Factored(problem, monitor, rank, state.estimate)
            if exact := _iterate(leading, noise):
                return exact
        if not rank or leading.excess() < margin:
            state, distinct = leading, rank > 0
            state.cap = rank
            break

    # Shrinkage can hold a row with barely enough entries at a wrong value, and mimic faint noise.
    strong = state.estimate.select(state.strengths > CLEAR)
    faint = noise is None and state.misfit < FAINT and strong.rank >= state.estimate.rank - 1
    if faint and not polish and (exact := finished(problem, strong, monitor)):
        return exact

    for _ in range((_MOST_FINE_STEPS if distinct else _MOST_ROUGH_STEPS) if polish else 0):
        before = state.residual
        _step(state, noise)
        steady = 1e-2 if problem.is_ample(state.estimate.rank) or not distinct else 1e-5
        if problem.relative(state.residual - before) <= steady * state.misfit:
            break
    clearance = float(state.strengths.min()) if distinct and state.estimate.rank else 0.0
    error = state.noise / state.share
    return Fit(state.estimate, noise or state.noise, error, clearance, state.effective_rank)


def _near(problem: Problem) -> float:
    return max(_NEARLY_EXACT, _NEARLY_ROUNDING * problem.grain)


def _margin(problem: Problem) -> float:
    """How far the largest singular value of noise may exceed its edge.

    That is a fraction of order n^(-2/3) (Tracy-Widom), and more when each line has few entries.
    """
    side = min(problem.shape)
    return float(1 + 1.5 * side ** (-2 / 3) + 1.5 * side / problem.size)


def settle(problem: Problem, monitor: Monitor, start: Factors) -> Fit:
    """The nearest fit of no higher rank. Unlike `fit`, it assumes nothing about the pattern."""
    descent = Descent(problem, monitor, start, "settle", project=True)
    if descent.misfit > _near(problem):
        shrink = problem.size / max(problem.spare(start.rank), 0.02 * problem.size)
        descent.run(min_progress=2e-3, max_steps=20, shrink=shrink)
    if descent.misfit <= _near(problem):
        descent.run(min_progress=2e-3, max_steps=30, shrink=_LIGHT)
    if exact := as_exact(problem, descent.estimate, descent.misfit, monitor):
        return exact
    state = Factored(problem, monitor, start.rank, descent.estimate)
    if not (alive := state.strengths > _DEAD).all():
        state = Factored(problem, monitor, start.rank, state.estimate.select(alive))
    margin, weakest = _margin(problem), state.strengths.min(initial=np.inf)
    # An uneven pattern lets noise pass its edge, so under a wide gap the margin is wider too.
    most = margin * (1.5 if weakest > 2 * CLEAR else 1.0)
    distinct = 1.5 * np.sqrt(margin**2 - 1) < weakest < np.inf and state.excess() < most
    error = state.noise / state.share
    return Fit(
        state.estimate, state.noise, error, weakest if distinct else 0.0, state.estimate.rank
    )


def descended(
    problem: Problem, monitor: Monitor, start: Factors, stage: str, *, steps: int
) -> tuple[Factors, float]:
    """A lightly shrunk fit at the rank of `start`, and the noise variance that it leaves."""
    descent = Descent(problem, monitor, start, stage, project=True)
    descent.run(min_progress=5e-3, max_steps=steps, shrink=_LIGHT)
    return descent.estimate, descent.variance * problem.size / max(problem.spare(start.rank), 1)


def random_start(problem: Problem, rank: int, random: np.random.Generator) -> Factors:
    """A random matrix of the size that the measurements suggest."""
    left, right = (normal(random, (n, rank), problem.kind) for n in problem.shape)
    right = left.conj() if problem.operator.structure == "psd" else right
    guess = problem.operator.nearest(left, right, rank)
    size = problem.norm / np.sqrt(problem.operator.gain) / np.linalg.norm(guess.s)
    return guess._replace(s=guess.s * size)


def _gaps(strengths: Floats, threshold: float) -> list[int]:
    """The ranks after which the spectrum drops sharply to about the noise, lowest first."""
    if not np.any(strengths > threshold):
        return [0]
    strengths = np.sort(strengths)[::-1]
    following = np.append(strengths[1:], 0)
    drops = (strengths > np.maximum(1.5 * threshold, 3 * following)) & (following < CLEAR)
    return [int(rank) for rank in np.flatnonzero(drops) + 1]


def _step(state: Factored, noise: float | None) -> None:
    # A given variance below the one that the residual shows is approached gradually.
    factor = 1.0 if noise is None else max(np.sqrt(noise / max(state.noise, 1e-300)), 0.8)
    state.step("fit", factor * state.edge)


def _iterate(state: Factored, noise: float | None, progress: float = _PROGRESS) -> Fit | None:
    """Step until progress is slow. Returns the fit only if it is exact."""
    problem, tried = state.problem, set()
    lowest, highest_rank = [state.misfit], state.estimate.rank
    for _ in range(_MOST_STEPS):
        if state.misfit < EXACT and noise is None:
            return finished(problem, state.estimate, state.monitor)
        misfit = state.misfit
        _step(state, noise)
        if noise is None and state.misfit < min(_near(problem), misfit / 2):
            # A direction no larger than the remaining error may be part of that error.
            error = state.misfit * problem.norm / np.sqrt(problem.operator.gain * state.share)
            sound = state.estimate.select(state.estimate.s > 5 * error)
            if sound.rank not in tried:
                tried.add(sound.rank)
                state.make_room()
                if exact := finished(problem, sound, state.monitor):
                    return exact
        lowest.append(min(lowest[-1], state.misfit))
        if state.growing and state.estimate.rank > highest_rank:
            highest_rank = state.estimate.rank
        elif (
            problem.is_ample(state.estimate.rank) and abs(state.misfit / misfit - 1) < _STILL
        ) or (len(lowest) > 3 and lowest[-1] > (1 - progress) * lowest[-4]):
            break
    return None


def finished(problem: Problem, estimate: Factors, monitor: Monitor) -> Fit | None:
    """The exact fit that Gauss-Newton reaches quickly from `estimate`, if there is one."""
    estimate, misfit = least_squares(problem, estimate, monitor, min_progress=0.2, max_steps=30)
    return as_exact(problem, estimate, misfit, monitor)


def as_exact(problem: Problem, estimate: Factors, misfit: float, monitor: Monitor) -> Fit | None:
    """`estimate`, if it is exact to the precision that the measurements were written with."""
    if misfit < EXACT:
        return simplest(problem, estimate, monitor)
    if misfit > problem.tolerance(estimate.rank):
        return None
    even, found = problem.weighted(problem.precisions), None
    level = problem.grain * problem.norm / np.sqrt(problem.operator.gain)
    while estimate.rank:  # A faint direction may only follow the rounding, so try without it.
        estimate, misfit = least_squares(even, estimate, monitor, min_progress=0.1, max_steps=10)
        if misfit < EXACT:
            return simplest(problem, estimate, monitor)
        if misfit > even.tolerance(estimate.rank):
            break
        if (found := estimate).s[-1] > 100 * level:
            break
        estimate = estimate.leading(estimate.rank - 1)
    if found is None or not found.s[-1] > _SLIM * level:
        return None
    evidence = problem.spare(found.rank) * np.log(found.s[-1] / level)
    return Fit(found, 0.0, 0.0, np.inf, found.rank) if evidence > _EVIDENCE else None


def simplest(problem: Problem, estimate: Factors, monitor: Monitor) -> Fit:
    """An exact fit, less any faint direction that only mends the errors of the others."""
    estimate = estimate.select(estimate.s > EXACT * estimate.s.max(initial=0))
    # Off a pattern the certificate is dear, so a few steps are worth trying on a stronger one too.
    faint = FEASIBLE if problem.operator.eliminated is not None else FAINT
    if not (sound := estimate.s > faint * estimate.s.max(initial=0)).all():
        fewer, misfit = least_squares(
            problem, estimate.select(sound), monitor, min_progress=0.2, max_steps=10
        )
        estimate = fewer if misfit < EXACT else estimate
    return Fit(estimate, 0.0, 0.0, np.inf, estimate.rank)
