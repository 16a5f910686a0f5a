"""Find a fit of one rank: an exact one if there is one, or else the best under noise."""

from dataclasses import replace

import numpy as np

from barm._models.lowrank.exact.outliers import Account, best_account
from barm._models.lowrank.exact.pilot import PilotFit, SearchBudget
from barm._models.lowrank.exact.search import Search
from barm._models.lowrank.exact.thinned import from_a_sample, starts_from_a_sample
from barm._models.lowrank.factored import anneal, fixed_rank
from barm._models.lowrank.factored.descent import least_squares
from barm._models.lowrank.factored.fit import fit, simplest
from barm._models.lowrank.factored.state import Factored
from barm._models.lowrank.noisy.mode import quick_fit
from barm._models.lowrank.problem import EXACT, FEASIBLE, Problem, SolverOptions
from barm._models.lowrank.solution import Solution, Verdict
from barm._support.monitor import Lift, Monitor
from barm._support.numbers import energy
from barm._support.types import Factors

# The rounding that the digits imply counts as this many spare measurements.
_BELIEF = 20


def first_look(
    problem: Problem,
    monitor: Monitor,
    options: SolverOptions,
    *,
    picture: bool = False,
    share: float = 1.0,
) -> tuple[PilotFit, Factors]:
    """The glance that `solve` starts from, and its estimate of the problem's matrix."""
    bare, lift = _evened(problem)
    with monitor.lifted(lift):
        pilot = PilotFit.at(bare, monitor, options, picture=picture, share=share)
    return pilot, lift(pilot.best.estimate)


def solve(
    problem: Problem, monitor: Monitor, options: SolverOptions, pilot: PilotFit | None = None
) -> Solution:
    bare, lift = _evened(problem)
    with monitor.lifted(lift):
        found = (
            from_a_sample(bare, monitor, options) if starts_from_a_sample(bare, options) else None
        )
        found = found or _solve(pilot or PilotFit.at(bare, monitor, options), monitor)
    return replace(found, estimate=lift(found.estimate))


def _evened(problem: Problem) -> tuple[Problem, Lift]:
    """The search expects lines of like weight, and keeps `units` for forms of its own."""
    if not (even := problem.evened).units:
        return problem, problem.lift
    return Problem(even.operator, even.values, rounding=even.rounding), even.lift


def _solve(pilot: PilotFit, monitor: Monitor) -> Solution:
    if pilot.budget is SearchBudget.NONE and not pilot.options.rank:
        return Solution(pilot.best.estimate, pilot.best.noise, Verdict.VAGUE)
    account = best_account(pilot, monitor)
    search, best, options = account.search, account.search.best, account.search.options
    if best.exact and not account.tested and options.noise != 0:
        return Solution(best.estimate, verdict=Verdict.CHANCE)
    if best.exact and search.given.conflict < search.given.tolerance(0) and not options.noise:
        return exact(account)
    if options.noise != 0:
        return quick_fit(account, picture=pilot.picture)
    if options.rank:
        return fixed_rank.best_fit(pilot.given, monitor, best, options.rank)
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
