"""Answers of a rank that the user has chosen."""

from collections.abc import Iterator
from itertools import cycle, islice

import numpy as np

from barm._models.lowrank.factored.anneal import SHARE, anneal
from barm._models.lowrank.factored.descent import Descent
from barm._models.lowrank.factored.fit import CLEAR, Fit, random_start
from barm._models.lowrank.factored.state import Factored
from barm._models.lowrank.problem import EXACT, Problem
from barm._models.lowrank.solution import Solution, Verdict
from barm._support.monitor import Monitor
from barm._support.types import Factors, Floats

_CHEAP = 3e5  # Multiply-adds in one product.
_MOST_STEPS = 200
_SAME = 1e-6  # Minima whose residuals differ by less than this fraction count as one.


def padded(estimate: Factors, rank: int, *, hermitian: bool) -> Factors:
    """`estimate` with exactly `rank` directions: the leading ones, then some of weight zero."""
    missing = rank - estimate.rank
    if missing <= 0:
        return estimate.leading(rank)
    random = np.random.default_rng(0)

    def extended(basis: Floats) -> Floats:
        Q = np.linalg.qr(np.hstack([basis, random.standard_normal((len(basis), missing))]))[0]
        return np.hstack([basis, Q[:, -missing:]])

    U = extended(estimate.U)
    V = np.hstack([estimate.V, U[:, -missing:].conj()]) if hermitian else extended(estimate.V)
    return Factors(U, np.pad(estimate.s, (0, missing)), V)


def grown(problem: Problem, monitor: Monitor, start: Factors, rank: int) -> Factors:
    """A shrunk fit whose noise level is just low enough to keep `rank` directions."""
    state = Factored(problem, monitor, rank, start)
    for level in anneal(state, "fit", state.edge, 0.85):
        s = state.estimate.s
        if len(s) == rank and problem.operator.gain * SHARE * s[-1] > 0.1 * level:
            break
    return state.estimate


def best_fit(problem: Problem, monitor: Monitor, first: Fit, rank: int) -> Solution:
    """The least-squares fit of this rank.

    On real patterns most descents end in local minima, so it starts again, from random subspaces
    and from annealed ones in turn, until the lowest minimum has been reached several times.
    """
    cheap = problem.size * rank <= _CHEAP
    needed, most = (3, 12) if cheap else (1, 1) if first.clearance > CLEAR else (2, 4)
    best, lowest, hits, settled = first.estimate, np.inf, 0, True
    for start in islice(_starts(problem, monitor, first, rank), most):
        descent = Descent(problem, monitor, start, "finish", project=True)
        ended = descent.run(min_progress=1e-8, max_steps=_MOST_STEPS)
        estimate, misfit = descent.estimate, descent.misfit
        if misfit < lowest * (1 - _SAME):
            hits = 0
        hits += misfit < lowest * (1 + _SAME)
        if misfit < lowest:
            best, lowest, settled = estimate, misfit, ended
        if hits == needed or lowest < EXACT:
            break
    return Solution(best, verdict=Verdict.CLEAR if settled else Verdict.UNFINISHED)


def _starts(problem: Problem, monitor: Monitor, first: Fit, rank: int) -> Iterator[Factors]:
    random = np.random.default_rng(0)
    start: Factors | None = first.estimate
    for rate in cycle((0.7, 0.85, 0.6, 0.9)):
        state = Factored(problem, monitor, rank, start)
        for _ in anneal(state, "fit", state.edge, rate):
            pass
        yield state.estimate
        yield random_start(problem, rank, random)
        start = None
