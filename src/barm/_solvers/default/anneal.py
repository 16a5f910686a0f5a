"""The factored form with its noise level driven towards zero, as the paper's λ → 0 is.

Near the information limit the signal that is not yet fitted looks just like noise, and `fit`
stops. Lowering the level regardless, with a few directions more than the measurements can
determine, lets a gap open in the spectrum at the true rank.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from barm._solvers.default.factored import Factored
from barm._solvers.default.fit import CLEAR, FAINT, Fit, fit, simplest
from barm._solvers.default.gauss_newton import least_squares
from barm._solvers.monitor import Monitor
from barm._solvers.problem import EXACT, Problem
from barm._support.types import Factors

SURPLUS = 3
SHARE = 0.3
_GAP = 4.0


def anneal(state: Factored, stage: str, level: float, rate: float) -> Iterator[float]:
    """Multiply the level by `rate` at each step, until shrinkage no longer matters."""
    problem = state.problem
    while state.misfit > EXACT and level > 1e-3 * state.edge:
        state.step(stage, level, share=SHARE, prune=False)
        yield level
        s = state.estimate.s
        if len(s) > problem.rank_limit or len(s) == state.cap:
            weakest = s[min(max(problem.rank_limit, 1), state.cap) - 1]
            if level < 3e-3 * SHARE * problem.operator.gain * weakest:
                return
        if not state.growing:
            level *= rate


def path(
    problem: Problem, monitor: Monitor, rate: float, cap: int, start: Factors | None
) -> Iterator[tuple[Factors, float]]:
    """The estimates along one annealing run, each with the size of singular value it resolves."""
    state = Factored(problem, monitor, cap + SURPLUS, start)
    for level in anneal(state, "search", state.edge / 2, rate):
        yield state.estimate, level / (SHARE * problem.operator.gain)


def _gaps(estimates: Iterable[tuple[Factors, float]], lowest: int, cap: int) -> Iterator[Factors]:
    """Each estimate cut at a gap in its spectrum. A rank comes again when its gap has widened."""
    needed = np.full(cap + 1, _GAP)
    for estimate, resolution in estimates:
        s = np.maximum(np.append(estimate.s, 0.0), resolution / 2)
        for rank in range(max(lowest, 1), min(estimate.rank, cap) + 1):
            if (gap := s[rank - 1] / s[rank]) > needed[rank]:
                needed[rank] = 4 * gap
                yield estimate.leading(rank)


def search(
    estimates: Iterable[tuple[Factors, float]],
    problem: Problem,
    monitor: Monitor,
    best: Fit,
    cap: int,
) -> Fit | None:
    """Try the rank of each gap that opens in the spectra; return any fit that beats `best`."""
    winner = None
    for start in _gaps(estimates, best.estimate.rank if best.distinct else 1, cap):
        trial, misfit = least_squares(problem, start, monitor, min_progress=0.2, max_steps=40)
        if misfit < EXACT:
            return simplest(problem, trial, monitor)
        to_beat = best.error / 4 if best.distinct else 2 * best.error
        if (
            misfit * problem.norm / max(problem.spare(start.rank), 1)
        ) ** 2 * problem.size < to_beat:
            found = fit(problem, monitor, cap=cap, start=trial)
            if found.clearance > CLEAR and found.error < to_beat:
                best = winner = found
                if not suspect(problem, found):
                    break
    return winner


def near_limit(problem: Problem, found: Fit) -> bool:
    return problem.spare(found.estimate.rank) < 0.06 * problem.size


def suspect(problem: Problem, found: Fit) -> bool:
    """Whether what passes for noise may be the residual of a local minimum.

    It may if few measurements are spare, or if a faint residual sits in a few of them.
    """
    if found.exact or not found.distinct:
        return False
    if near_limit(problem, found):
        return True
    residual = problem.residual(found.estimate)
    concentrated = np.median(residual**2) < 0.1 * np.mean(residual**2)  # 0.45 if it is Gaussian.
    return bool(concentrated and problem.relative(residual) < FAINT)
