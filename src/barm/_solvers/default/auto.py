"""The tuned path: which of the solvers to run, in what order, and whose answer to keep.

1. `fit` solves easy problems outright, and noisy ones whose rank is plain.
2. If a residual remains, `holdout` asks whether it is noise. Small problems are searched first.
3. If it may be signal, `anneal` searches for a gap: quickly, then slowly, then in the full form.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from barm._operators.pattern import Pattern
from barm._solvers.default import anneal, fixed_rank, holdout
from barm._solvers.default.factored import Factored
from barm._solvers.default.fit import CLEAR, Fit, fit, simplest
from barm._solvers.default.gauss_newton import least_squares
from barm._solvers.monitor import Monitor
from barm._solvers.paper import forms
from barm._solvers.problem import EXACT, FEASIBLE, Problem, Solution
from barm._support.types import Factors, freedom

_QUICK, _SLOW = 0.85, 0.93
# Limits on the work of searches that the user did not ask for, in multiply-adds.
_SEARCH_UNASKED = 1e5  # One product, when searching is cheaper than asking whether to.
_SEARCH_SUSPECT = 1e6  # One product, when a local minimum is suspected.
_SEARCH_STEP = 3e9  # One step of the factored form.
_FULL_STEP = 1e9  # One step of the full form.
_FULL_ITERATIONS = 150
_TEMPERINGS = 3
# Below this `Verdict.share`, a poor prediction is blamed on too few measurements, not on noise.
_STARVED_SHARE = 0.35
# A complete matrix with a shorter side than this is too small to tell noise from signal.
_SHORTEST_NOISY_SIDE = 8

_Attempt = Iterator[tuple[Factors, float]]


def solve(
    problem: Problem, monitor: Monitor, rank: int | None, noise: float | None, *, full_form: bool
) -> Solution:
    """`noise` is the variance, or None to learn it. `full_form` allows the last resort."""
    white = problem.whitened
    # An exact fit proves something only if some measurements are left over.
    cap = white.rank_limit - (white.spare(white.rank_limit) == 0)
    if noise is None and rank is None and problem.conflict < FEASIBLE and _too_small(white, cap):
        noise = 0.0
    if noise == 0 or rank:
        cap = min(white.rank_limit, rank or white.rank_limit)

    eager = white.size * cap <= _SEARCH_UNASKED or bool(rank) or noise == 0
    best = fit(white, monitor, cap=cap, hasty=eager)
    if eager and cap and not _settled(white, best):
        path = anneal.path(white, monitor, _QUICK, cap, best.estimate)
        found = anneal.search(path, white, monitor, best, cap)
        best = found or fit(white, monitor, cap=cap, start=best.estimate)

    working, verdict = problem, None
    while cap and not best.exact:
        if noise != 0:
            working, best = _temper(problem, monitor, best, cap)
        persist, verdict = _worth_searching(working, monitor, best, cap, rank, noise)
        # Few held-out measurements can mislead, so a small problem gets one slow search anyway.
        last_try = eager and verdict is not None and not best.distinct
        target, thorough = working.whitened, full_form and persist
        attempts = _attempts(target, monitor, None if eager else best.estimate, cap, thorough)
        searches = (anneal.search(attempt, target, monitor, best, cap) for attempt in attempts)
        if not (persist or last_try) or not (found := next(filter(None, searches), None)):
            break
        best, verdict = found, None

    if best.exact and _may_hide_a_lower_rank(white, lower := best.estimate.rank):
        path = anneal.path(white, monitor, _SLOW, lower - 1, None)
        best = anneal.search(path, white, monitor, best._replace(clearance=0.0), lower - 1) or best

    if best.exact and problem.conflict < EXACT and not noise:
        return Solution(best.estimate)
    if noise == 0 and rank:
        return fixed_rank.best_fit(problem, monitor, best, rank)
    if noise == 0:
        return _interpolate(white, monitor, best)
    if best.clearance > CLEAR:  # No signal is left unfitted, so the residual is the white noise.
        working = problem
    solution = _noisy(working, monitor, best, verdict, rank, noise, cap)
    if solution.error and not solution.distinct:
        return replace(solution, error=solution.error * problem.norm / working.norm)
    return solution


def _temper(problem: Problem, monitor: Monitor, best: Fit, cap: int) -> tuple[Problem, Fit]:
    """Alternate between fitting, and reweighting the measurements for the noise that remains."""
    working = problem
    for _ in range(_TEMPERINGS):
        if best.exact or not (tempered := problem.tempered(best.estimate)):
            break
        working, best = tempered, fit(tempered, monitor, cap=cap, start=best.estimate)
    return working, best


def _worth_searching(
    problem: Problem, monitor: Monitor, best: Fit, cap: int, rank: int | None, noise: float | None
) -> tuple[bool, holdout.Verdict | None]:
    """Whether there is reason to think that a much better fit exists."""
    white = problem.whitened
    if white.size * cap <= _SEARCH_SUSPECT and anneal.suspect(white, best):
        return True, None
    if best.exact or _settled(white, best):
        return False, None
    if rank:
        return not best.distinct and white.spare(cap) < white.size / 4, None
    if noise == 0 or problem.size < holdout.FEWEST_MEASUREMENTS:
        return noise == 0 or not best.distinct, None
    affordable = max(_affordable_rank(white, cap), best.estimate.rank)
    verdict = holdout.validate(problem, monitor, best, affordable)
    return verdict.noise_free and affordable >= cap, verdict


def _too_small(problem: Problem, cap: int) -> bool:
    n, m = problem.shape
    return cap == 0 or (problem.size >= n * m and min(n, m) < _SHORTEST_NOISY_SIDE)


def _settled(problem: Problem, best: Fit) -> bool:
    """Whether the fit leaves nothing but rounding error, of double or single precision."""
    return best.distinct and problem.relative(problem.residual(best.estimate)) < FEASIBLE


def _may_hide_a_lower_rank(problem: Problem, rank: int) -> bool:
    """Near the limit, lines with few entries let a surplus direction fit exactly."""
    generic = freedom(problem.shape, rank)
    thin = problem.operator.freedom(rank) < generic or problem.size < 500
    return rank > 1 and thin and generic > 0.8 * problem.size


def _affordable_rank(problem: Problem, cap: int) -> int:
    ranks = np.arange(1.0, cap + 1)
    work = problem.size * ranks**2 + sum(problem.shape) * ranks**3
    return int(np.sum(work <= _SEARCH_STEP))


def _attempts(
    problem: Problem, monitor: Monitor, start: Factors | None, cap: int, full_form: bool
) -> Iterator[_Attempt]:
    if start is not None:
        yield anneal.path(problem, monitor, _QUICK, cap, start)
    yield anneal.path(problem, monitor, _SLOW, cap, None)
    (n, m), p = problem.shape, problem.size
    sparse = isinstance(problem.operator, Pattern)
    work = 400 * n * m * (n + m) if sparse else 4 * p * n * m * (p + n + m)
    if full_form and work <= _FULL_STEP:
        iterates = forms.symmetric_form(problem, 0.0, monitor)
        estimates = forms.follow(iterates, "symmetric", problem, 0.0, monitor)
        yield ((estimate, 1e-6 * estimate.s[0]) for estimate in islice(estimates, _FULL_ITERATIONS))


def _interpolate(problem: Problem, monitor: Monitor, best: Fit) -> Solution:
    """Meet the measurements exactly, at as low a rank as annealing finds."""
    if _settled(problem, best):
        finish = least_squares(problem, best.estimate, monitor, min_progress=0.1, max_steps=10)
        return Solution(finish[0])
    cap, estimate = problem.rank_limit, best.estimate
    while True:
        cap += anneal.SURPLUS
        state = Factored(problem, monitor, cap, estimate)
        for _ in anneal.anneal(state, "search", state.edge / 2, _QUICK):
            pass
        for rank in range(
            min(problem.rank_limit + 1, state.estimate.rank), state.estimate.rank + 1
        ):
            estimate, misfit = least_squares(
                problem, state.estimate.leading(rank), monitor, min_progress=0.05, max_steps=50
            )
            if misfit < FEASIBLE:
                return Solution(simplest(problem, estimate, monitor).estimate)
        if cap >= min(problem.shape) or state.estimate.rank < cap:
            return Solution(estimate, settled=False)


def _noisy(
    problem: Problem,
    monitor: Monitor,
    best: Fit,
    verdict: holdout.Verdict | None,
    rank: int | None,
    noise: float | None,
    cap: int,
) -> Solution:
    """The final fit, made on the measurements as given, in which the noise is white."""
    if verdict and verdict.better and noise is None:
        solution = holdout.refit(problem, monitor, verdict.better, cap)
    else:
        keep_rank = noise is None and (best.clearance > CLEAR or problem.whitened is problem)
        cap = rank or (best.estimate.rank if keep_rank else max(cap, best.estimate.rank))
        best = fit(problem, monitor, cap=cap, start=best.estimate, noise=noise, polish=True)
        estimate = best.estimate
        if rank and estimate.rank < rank and not best.exact:
            estimate = fixed_rank.grown(problem, monitor, estimate, rank)
        solution = Solution(
            estimate,
            best.noise,
            distinct=best.distinct or bool(rank),
            effective_rank=None if best.distinct else best.effective_rank,
            error=float(np.sqrt(best.error)),
        )
    if verdict is None or solution.distinct:
        # With almost nothing to spare, a residual this large is more likely a local minimum's.
        large = best.error > 0.1**2 * problem.norm**2 / problem.size
        return replace(solution, starved=large and not rank and anneal.near_limit(problem, best))
    return replace(solution, error=verdict.error, starved=_starved(problem, verdict))


def _starved(problem: Problem, verdict: holdout.Verdict) -> bool:
    """Whether predictions are too poor to be more than a guess."""
    error = verdict.error * np.sqrt(problem.size) / problem.norm
    return bool(error > (0.5 if verdict.share < _STARVED_SHARE else 0.85))
