"""Ways to find a fit. Each yields candidates, and may look at the best so far."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from barm._operators.pattern import Pattern
from barm._solvers.default import anneal
from barm._solvers.default.descent import Descent, least_squares
from barm._solvers.default.factored import Factored
from barm._solvers.default.fit import CLEAR, descended, fit, finished, random_start, settle
from barm._solvers.default.growth import Growth
from barm._solvers.default.search import Candidate, Search
from barm._solvers.paper import forms
from barm._solvers.problem import EXACT, Problem
from barm._solvers.scales import line_scales
from barm._support.types import Factors

Proposals = Iterator[Candidate]

QUICK, SLOW = 0.85, 0.93
# The full form is tried if one step of it takes no more multiply-adds than this.
_FULL_STEP = 1e9
_FULL_ITERATIONS = 150
_REWEIGHINGS = 4
_MISSES, _QUIETER = 2, 0.6


def in_balanced_units(search: Search) -> Proposals:
    """The first fit again, where lines of large values no longer drown the others."""
    if (problem := search.balanced) is not search.plain:
        yield Candidate(problem, fit(problem, search.monitor, cap=search.ceiling, hasty=True))


def without_dominant_lines(search: Search) -> Proposals:
    """A row with few entries can grow huge and bend its columns, or a surplus direction, to suit it.

    That is the usual local minimum of sparse completion, and the row's leverage gives it away.
    """
    problem, monitor = search.best.problem, search.monitor
    U, s, V = search.best.fit.estimate
    rows, cols = (
        np.sum(F**2, axis=1, keepdims=True) > min(0.02 + 8 * len(s) / len(F), 0.999) for F in (U, V)
    )
    if not (search.best.fit.exact or search.best.faint) or not (rows.any() or cols.any()):
        return
    lines = np.hstack([rows, np.ones_like(U[:, :1])]), np.hstack([np.ones_like(V[:, :1]), cols])
    others = problem.operator.measure(*lines) == 0
    if others.sum() >= problem.size / 2:
        start = Factors.of_product(U * s * ~rows, V * ~cols)
        rest = fit(problem.subset(others), monitor, cap=search.ceiling, start=start)
        if rest.exact and (found := finished(problem, rest.estimate, monitor)):
            yield Candidate(problem, found)


def annealed(search: Search, rate: float) -> Proposals:
    """Drive the noise level to zero, and try the rank of each gap that opens in the spectrum."""
    problem = search.searched
    warm = rate == QUICK and not search.best.fit.exact
    start = search.best.estimate_for(problem) if warm else None
    yield from _at_gaps(search, problem, anneal.path(problem, search.monitor, rate, search.ceiling, start))


def symmetric(search: Search) -> Proposals:
    """The paper's own form."""
    problem, monitor = search.searched, search.monitor
    (n, m), p = problem.shape, problem.size
    sparse = isinstance(problem.operator, Pattern)
    work = 400 * n * m * (n + m) if sparse else 4 * p * n * m * (p + n + m)

    def path() -> anneal.Path:
        iterates = forms.symmetric_form(problem, 0.0, monitor)
        for estimate in forms.follow(iterates, "symmetric", problem, 0.0, monitor):
            monitor.tick(work / 10)
            yield estimate, 1e-6 * estimate.s[0]

    if work <= _FULL_STEP and not search.structured and not search.best.fit.exact:
        yield from _at_gaps(search, problem, islice(path(), _FULL_ITERATIONS))


def _at_gaps(search: Search, problem: Problem, path: anneal.Path) -> Proposals:
    best = search.best
    lowest = best.rank if best.fit.clearance > CLEAR and not best.fit.exact and best.problem is problem else 1
    for start in anneal.gaps(path, lowest, search.ceiling):
        trial, misfit = least_squares(problem, start, search.monitor, min_progress=0.2, max_steps=40)
        left = (misfit * problem.norm) ** 2 / max(problem.spare(start.rank), 1)
        if misfit < EXACT or left < search.noise_in(problem):
            yield Candidate(problem, settle(problem, search.monitor, trial))


def rank_by_rank(search: Search, problem: Problem | None = None) -> Proposals:
    """At each rank, widen the last fit by the residual's strongest direction; and grow one anew."""
    problem, monitor = problem or search.balanced, search.monitor
    growth = Growth(problem, monitor, search.random) if isinstance(problem.operator, Pattern) else None
    estimate, lowest, quietest, misses = Factors.zero(problem.shape), np.inf, np.inf, 0
    for rank in range(1, search.cap + 1):
        if rank > search.ceiling or misses == _MISSES:
            return
        start = Factored(problem, monitor, rank, estimate).widened()
        estimate, noise = descended(problem, monitor, start, "climb", steps=40)
        found = [Candidate(problem, settle(problem, monitor, estimate))]
        yield found[0]
        if rank <= search.ceiling and growth and (other := growth.fit(rank, search.noise_in(problem))):
            estimate, noise = min((estimate, noise), other, key=lambda pair: pair[1])
            found.append(Candidate(problem, settle(problem, monitor, other[0])))
            yield found[1]
        cost = min(each.laplace.cost for each in found) if rank < search.ceiling else lowest
        misses = 0 if cost < lowest - 1 or noise < _QUIETER * quietest else misses + 1
        lowest, quietest = min(lowest, cost), min(quietest, noise)


def regrown(search: Search) -> Proposals:
    """Grow again from another seed, at the ranks about the best."""
    problem, best = search.searched, search.best
    if isinstance(problem.operator, Pattern):
        for rank in range(max(best.rank - 2, 1), best.rank + 2):
            growth = Growth(problem, search.monitor, search.random)
            if rank <= search.ceiling and (found := growth.fit(rank, search.noise_in(problem))):
                yield Candidate(problem, settle(problem, search.monitor, found[0]))


def overshot(search: Search) -> Proposals:
    """From a random start with two directions too many, lower λ until they can be dropped."""
    problem, monitor, best = search.searched, search.monitor, search.best
    top = search.cap if search.noise == 0 and not best.fit.exact else min(search.ceiling, max(best.rank, 1))
    start = random_start(problem, min(top + 2, *problem.shape), search.random)
    descent = Descent(problem, monitor, start, "search", project=True)

    def path() -> anneal.Path:
        noise = problem.norm**2 / problem.size / 10
        while not descent.finished and noise > 1e-2 * descent.variance:
            for _ in range(2):
                descent.step(noise)
            yield descent.estimate, np.sqrt(noise * sum(problem.shape) / problem.operator.gain)
            noise /= 3
            if descent.misfit < 1e-6:
                break

    yield from _at_gaps(search, problem, path())
    yield Candidate(problem, settle(problem, monitor, descent.estimate.leading(top)))


def reweighed(search: Search) -> Proposals:
    """Alternate between fitting, and learning how the noise that remains is spread."""
    for _ in range(_REWEIGHINGS):
        best = search.best
        if best.fit.exact or not (problem := _evened(search, best)):
            return
        start = best.estimate_for(problem)
        if best.fit.settled:
            found = settle(problem, search.monitor, start)
        else:
            found = fit(problem, search.monitor, cap=search.cap, start=start)
        search.adopt(Candidate(problem, found))
        yield search.best


def _evened(search: Search, best: Candidate) -> Problem | None:
    """The form of the problem in which the residual is even, unless that is the present one."""
    plain, estimate = search.plain, best.estimate_for(search.plain)
    if not isinstance(pattern := plain.operator, Pattern):
        return None if search.noise == 0 else search.given.tempered(estimate)
    freedom = None
    if best.rank:
        by_row, by_column = best.laplace.leverages
        freedom = np.maximum(1 - by_row, 0) * np.maximum(1 - by_column, 0)
    found = line_scales(pattern, plain.residual(estimate), freedom, search.sizes)
    problem = plain.in_units(found) if found.spread and search.noise is None else plain
    change = np.log(problem.unit / best.problem.unit)
    return problem if np.std(change) > 0.1 or (problem is plain) > (best.problem is plain) else None


def in_noise_units(search: Search) -> Proposals:
    """Rank is judged best where the noise is even."""
    if (problem := search.best.problem) is not search.balanced:
        yield from rank_by_rank(search, problem)
