"""Find a fit of one rank: an exact one if there is one, or else the best under noise."""

from dataclasses import replace

import numpy as np

from barm._solvers.exact.glance import Glance, Hope
from barm._solvers.exact.outliers import Account, best_account
from barm._solvers.exact.search import Search
from barm._solvers.exact.thinned import from_a_sample, starts_from_a_sample
from barm._solvers.factored import anneal, fixed_rank
from barm._solvers.factored.descent import least_squares
from barm._solvers.factored.fit import fit, simplest
from barm._solvers.factored.state import Factored
from barm._solvers.monitor import Lift, Monitor
from barm._solvers.noisy.mode import quick_fit
from barm._solvers.problem import EXACT, FEASIBLE, Problem, Wish
from barm._solvers.solution import Solution, Verdict
from barm._support.numbers import energy
from barm._support.types import Factors

# The rounding that the digits imply counts as this many spare measurements.
_BELIEF = 20


def first_look(
    problem: Problem, monitor: Monitor, wish: Wish, *, picture: bool = False, share: float = 1.0
) -> tuple[Glance, Factors]:
    """The glance that `solve` starts from, and its estimate of the problem's matrix."""
    bare, lift = _evened(problem)
    with monitor.lifted(lift):
        glance = Glance.at(bare, monitor, wish, picture=picture, share=share)
    return glance, lift(glance.best.estimate)


def solve(problem: Problem, monitor: Monitor, wish: Wish, glance: Glance | None = None) -> Solution:
    bare, lift = _evened(problem)
    with monitor.lifted(lift):
        found = from_a_sample(bare, monitor, wish) if starts_from_a_sample(bare, wish) else None
        found = found or _solve(glance or Glance.at(bare, monitor, wish), monitor)
    return replace(found, estimate=lift(found.estimate))


def _evened(problem: Problem) -> tuple[Problem, Lift]:
    """The search expects lines of like weight, and keeps `units` for forms of its own."""
    if not (even := problem.evened).units:
        return problem, problem.lift
    return Problem(even.operator, even.values, rounding=even.rounding), even.lift


def _solve(glance: Glance, monitor: Monitor) -> Solution:
    if glance.hope is Hope.NONE and not glance.wish.rank:
        return Solution(glance.best.estimate, glance.best.noise, Verdict.VAGUE)
    account = best_account(glance, monitor)
    search, best, wish = account.search, account.search.best, account.search.wish
    if best.exact and not account.tested and wish.noise != 0:
        return Solution(best.estimate, verdict=Verdict.CHANCE)
    if best.exact and search.given.conflict < search.given.tolerance(0) and not wish.noise:
        return exact(account)
    if wish.noise != 0:
        return quick_fit(account, picture=glance.picture)
    if wish.rank:
        return fixed_rank.best_fit(glance.given, monitor, best, wish.rank)
    return _interpolated(search)


def exact(account: Account) -> Solution:
    """If the numbers were rounded, that is the answer's noise."""
    whole, search, kept, _ = account
    problem, estimate = search.given, search.best.estimate
    weights = None if kept is None else kept.astype(np.float64)
    written = problem.grain and problem.rounding.share
    if not written or problem.relative(problem.residual(estimate)) < 2 * EXACT:
        return Solution(estimate, certificate=search.certificate, weights=weights)
    if problem.rounding.whole:  # They may be exact, with a direction as faint as rounding.
        plain = Problem(problem.operator, problem.values)
        found = fit(plain, search.monitor, cap=search.cap, start=estimate, hasty=True)
        if found.exact:
            return Solution(found.estimate, weights=weights)
    if (precisions := whole.precisions) is not None:
        weights = precisions if weights is None else precisions * weights
    even = whole.weighted(weights)
    spare = even.spare(estimate.rank)
    # With few to spare, the digits say more about the noise than the residual does.
    expected = (even.grain * even.norm) ** 2 / even.size
    noise = (energy(even.residual(estimate)) + _BELIEF * expected) / (spare + _BELIEF)
    error = (noise * even.size / spare) ** 0.5
    return Solution(
        estimate,
        noise,
        Verdict.ROUNDED,
        error=error,
        certificate=search.certificate,
        weights=weights,
    )


def _interpolated(search: Search) -> Solution:
    """Meet the measurements exactly, at as low a rank as annealing finds."""
    problem, monitor = search.plain, search.monitor
    cap, estimate = problem.rank_limit, search.best.estimate
    if search.error < FEASIBLE:
        return Solution(
            least_squares(problem, estimate, monitor, min_progress=0.1, max_steps=10)[0]
        )
    while True:
        cap += anneal.SURPLUS
        state = Factored(problem, monitor, cap, estimate)
        for _ in anneal.anneal(state, "search", state.edge / 2, 0.85):
            pass
        reached = state.estimate.rank
        for rank in range(min(problem.rank_limit + 1, reached), reached + 1):
            estimate, misfit = least_squares(
                problem, state.estimate.leading(rank), monitor, min_progress=0.05, max_steps=50
            )
            if misfit < FEASIBLE:
                return Solution(simplest(problem, estimate, monitor).estimate)
        if cap >= min(problem.shape) or reached < cap:
            return Solution(estimate, verdict=Verdict.UNFINISHED)
