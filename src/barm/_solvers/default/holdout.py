"""Ask held-out measurements what the residual of a fit is: noise, or signal not yet found."""

from typing import NamedTuple

import numpy as np

from barm._operators.pattern import Pattern
from barm._solvers.default.anneal import SHARE, anneal
from barm._solvers.default.factored import Factored
from barm._solvers.default.fit import Fit, fit, settle
from barm._solvers.monitor import Monitor
from barm._solvers.problem import Problem, Solution
from barm._support import numbers
from barm._support.types import Factors, Floats

FEWEST_MEASUREMENTS = 200
_RATE = 0.75


class _Point(NamedTuple):
    estimate: Factors
    level: float
    squares: Floats
    """The squared errors on the held-out measurements."""
    training: float
    """The mean squared error on the others."""


class Verdict(NamedTuple):
    error: float
    """The held-out root-mean-square error of the better of the fit and the path."""
    better: _Point | None
    """A point on the annealing path that predicts significantly better than the fit."""
    share: float
    """Training error over held-out error at that point, else 1. It nears 0 for noise-free data."""
    noise_free: bool
    """Whether nearly interpolating the measurements predicts much better than the fit."""
    squares: Floats
    """The squared errors behind `error`, in the given units."""


def _worse(squares: Floats, than: Floats, errors: float) -> bool:
    """A paired test: is the mean larger by this many standard errors?"""
    excess = squares - than
    return bool(excess.mean() > errors * excess.std() / np.sqrt(len(excess)))


def validate(problem: Problem, monitor: Monitor, best: Fit, cap: int) -> Verdict:
    """Compare `best` with an annealing path, both refitted without some of the measurements."""
    count = int(np.clip(0.02 * problem.size, min(0.08 * problem.size, 500), 10_000))
    held = np.zeros(problem.size, dtype=bool)
    held[np.random.default_rng(0).choice(problem.size, count, replace=False)] = True
    held = problem.operator.paired(held)
    training, test = problem.subset(~held), problem.subset(held)

    # Only distinct directions forget the held-out values when they are refitted.
    start, rank = (best.estimate, best.estimate.rank) if best.distinct else (None, cap)
    if best.settled:
        baseline = settle(training, monitor, best.estimate).estimate
    else:
        baseline = fit(training, monitor, cap=rank, start=start).estimate
    baseline_squares = numbers.squares(test.residual(baseline))

    state = Factored(training, monitor, cap, baseline if best.distinct else None)
    top: _Point | None = None
    rises = stale = 0
    for level in anneal(state, "validate", state.edge, _RATE):
        squares = numbers.squares(test.residual(state.estimate))
        if top is None or squares.mean() < top.squares.mean():
            top = _Point(
                state.estimate, level, squares, numbers.energy(state.residual) / training.size
            )
            rises = stale = 0
        elif level < state.edge * 1.5:
            rises = rises + 1 if _worse(squares, top.squares, 2.0) else 0
            stale += 1
        if rises == 2 or stale == 8:
            break
    # A plain answer needs strong evidence against it. A rough one needs some in its favour, where
    # the pattern suits the path: it goes on to creep towards interpolation.
    plain = best.distinct or not best.estimate.rank
    structured = isinstance(problem.operator, Pattern) and problem.operator.structured
    baseline_error = float(np.sqrt(baseline_squares.mean()))
    if top and _worse(baseline_squares, top.squares, 2.5 if plain else 1.0 if structured else -1.0):
        error = float(np.sqrt(top.squares.mean()))
        share, much_better = float(np.sqrt(top.training)) / error, error < 0.9 * baseline_error
        if much_better or not best.distinct:
            return Verdict(
                error, top, share, much_better and share < 0.3, top.squares * test.unit**2
            )
    # A refit that does far better than `best` itself shows that `best` had stalled.
    stalled = baseline_error**2 < 0.01 * best.error
    return Verdict(baseline_error, None, 1.0, stalled, baseline_squares * test.unit**2)


def refit(problem: Problem, monitor: Monitor, point: _Point, cap: int) -> Solution:
    """The validated point, brought up to date with all the measurements."""
    state = Factored(problem, monitor, cap, point.estimate)
    for _ in range(3):
        state.step("refit", point.level, share=SHARE)
    # With a free share θ, the training error is θ times the noise and the held-out error 1/θ.
    noise = float(np.sqrt(point.training * point.squares.mean()))
    return Solution(state.estimate, noise, distinct=False, effective_rank=state.effective_rank)
