"""From the best fit that the search found to the answer that was asked for."""

from dataclasses import replace

import numpy as np

from barm._solvers.default import anneal, fixed_rank, holdout
from barm._solvers.default.descent import least_squares
from barm._solvers.default.factored import Factored
from barm._solvers.default.fit import CLEAR, fit, simplest
from barm._solvers.default.proposers import QUICK
from barm._solvers.default.search import Search
from barm._solvers.problem import EXACT, FEASIBLE, Problem, Solution

# Below this `Verdict.share`, a poor prediction is blamed on too few measurements, not on noise.
_STARVED_SHARE = 0.35


def answer(search: Search) -> Solution:
    best, given = search.best, search.given
    if best.fit.exact and given.conflict < EXACT and not search.noise:
        return Solution(best.estimate_for(given), certificate=search.certificate)
    if search.noise == 0 and search.rank:
        first = best.fit._replace(estimate=best.estimate_for(given))
        return fixed_rank.best_fit(given, search.monitor, first, search.rank)
    return _interpolated(search) if search.noise == 0 else _noisy(search)


def _interpolated(search: Search) -> Solution:
    """Meet the measurements exactly, at as low a rank as annealing finds."""
    problem, monitor = search.plain, search.monitor
    cap, estimate = problem.rank_limit, search.best.estimate_for(problem)
    if search.best.rounding_only:
        return Solution(
            least_squares(problem, estimate, monitor, min_progress=0.1, max_steps=10)[0]
        )
    while True:
        cap += anneal.SURPLUS
        state = Factored(problem, monitor, cap, estimate)
        for _ in anneal.anneal(state, "search", state.edge / 2, QUICK):
            pass
        reached = state.estimate.rank
        for rank in range(min(problem.rank_limit + 1, reached), reached + 1):
            estimate, misfit = least_squares(
                problem, state.estimate.leading(rank), monitor, min_progress=0.05, max_steps=50
            )
            if misfit < FEASIBLE:
                return Solution(simplest(problem, estimate, monitor).estimate)
        if cap >= min(problem.shape) or reached < cap:
            return Solution(estimate, settled=False)


def _noisy(search: Search) -> Solution:
    """The final fit, in the form of the problem whose noise is even."""
    search.prefer_what_predicts()
    best, monitor, verdict = search.best, search.monitor, search.verdict
    rank, noise, problem = search.rank, search.noise, _final_form(search)
    found = best.fit
    if verdict and verdict.better and noise is None:
        solution = holdout.refit(problem, monitor, verdict.better, search.cap)
    else:
        keep_rank = noise is None and (found.clearance > CLEAR or search.plain is search.given)
        cap = rank or (best.rank if keep_rank else max(search.cap, best.rank))
        start = best.estimate_for(problem)
        found = fit(problem, monitor, cap=cap, start=start, noise=noise, polish=True)
        estimate = found.estimate
        if rank and estimate.rank < rank and not found.exact:
            estimate = fixed_rank.grown(problem, monitor, estimate, rank)
        solution = Solution(
            estimate,
            found.noise,
            distinct=found.distinct or bool(rank),
            effective_rank=None if found.distinct else found.effective_rank,
            error=float(np.sqrt(found.error)),
        )
    if verdict is None or solution.distinct:
        # With almost nothing to spare, a residual this large is more likely a local minimum's.
        large = found.error > 0.1**2 * problem.norm**2 / problem.size
        solution = replace(solution, starved=large and not rank and best.near_limit)
    else:
        relative = verdict.error * np.sqrt(best.problem.size) / best.problem.norm
        starved = bool(relative > (0.5 if verdict.share < _STARVED_SHARE else 0.85))
        typical = (problem if problem.units else search.given).norm / np.sqrt(problem.size)
        solution = replace(solution, error=relative * typical, starved=starved)
    suspect = best.faint and (not search.confirmed if search.structured else search.suspect)
    return replace(
        solution, estimate=problem.lift(solution.estimate), units=problem.units, suspect=suspect
    )


def _final_form(search: Search) -> Problem:
    """Repeats count separately again. So do mixed measurements, once only noise is left."""
    best = search.best
    if best.problem.units and search.uneven:
        return search.given.in_units(best.problem.units)
    tempered = best.problem is not search.plain and not best.problem.units
    return best.problem if tempered and best.fit.clearance <= CLEAR else search.given
