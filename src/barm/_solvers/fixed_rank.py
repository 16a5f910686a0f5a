"""Answers of a rank that the user has chosen."""

import numpy as np

from barm._solvers.anneal import SHARE, anneal
from barm._solvers.factored import Factored
from barm._solvers.gauss_newton import least_squares
from barm._solvers.monitor import Monitor
from barm._solvers.problem import EXACT, Problem
from barm._types import Factors, Floats


def padded(estimate: Factors, rank: int) -> Factors:
    """`estimate` with exactly `rank` directions: the leading ones, then some of weight zero."""
    missing = rank - estimate.rank
    if missing <= 0:
        return estimate.leading(rank)
    random = np.random.default_rng(0)

    def extended(basis: Floats) -> Floats:
        Q = np.linalg.qr(np.hstack([basis, random.standard_normal((len(basis), missing))]))[0]
        return np.hstack([basis, Q[:, -missing:]])

    return Factors(extended(estimate.U), np.pad(estimate.s, (0, missing)), extended(estimate.V))


def grown(problem: Problem, monitor: Monitor, start: Factors, rank: int) -> Factors:
    """A shrunk fit whose noise level is just low enough to keep `rank` directions."""
    state = Factored(problem, monitor, rank, start)
    for level in anneal(state, "fit", state.edge, 0.85):
        s = state.estimate.s
        if len(s) == rank and problem.operator.gain * SHARE * s[-1] > 0.1 * level:
            break
    return state.estimate


def best_fit(problem: Problem, monitor: Monitor, start: Factors, rank: int) -> Factors:
    """The least-squares fit of this rank."""
    state = Factored(problem, monitor, rank, start)
    for _ in anneal(state, "fit", state.edge, 0.7):
        pass
    if state.misfit < EXACT:
        return state.estimate
    return least_squares(problem, state.estimate, monitor, min_progress=1e-9, max_steps=300)[0]
