"""Ways to find a fit. Each yields candidates, and may look at the best so far."""

from collections import deque
from collections.abc import Iterator
from itertools import islice

import numpy as np

from barm._operators.pattern import Pattern
from barm._solvers.default import anneal
from barm._solvers.default.candidate import Candidate
from barm._solvers.default.descent import Descent, least_squares
from barm._solvers.default.factored import Factored
from barm._solvers.default.fit import (
    CLEAR,
    descended,
    finished,
    fit,
    random_start,
    settle,
    simplest,
)
from barm._solvers.default.growth import Growth
from barm._solvers.default.search import Search
from barm._solvers.default.units import distance, reweighed
from barm._solvers.paper import forms
from barm._solvers.problem import EXACT, Problem
from barm._support.numbers import squares
from barm._support.types import Factors

Proposals = Iterator[Candidate]

QUICK, SLOW = 0.85, 0.93
# The full form is tried if one step of it takes no more multiply-adds than this.
_FULL_STEP = 1e9
_FULL_ITERATIONS = 150
# Ranks are tried until this many in a row neither lower the cost nor leave under this share of the
# noise. A direction that fits only noise leaves 1 − (n + m) / spare of it.
_MISSES, _QUIETER = 2, 0.6
# Units that differ by less than this `distance` lead to the same rank.
_OTHER_UNITS = 0.5
# With a smaller share of the measurements to spare, any rank leaves less; annealing tries those.
_AMPLE = 0.15
# At 50×50, rank 11 and p = 979, about one hop in six reaches an exact fit.
_HOPS = 20


def in_balanced_units(search: Search) -> Proposals:
    """The first fit again, where lines of large values no longer drown the others."""
    if (problem := search.balanced) is not search.plain:
        yield Candidate(problem, fit(problem, search.monitor, cap=search.ceiling, hasty=True))


def continued(search: Search) -> Proposals:
    """The first fit of a small problem is a hasty one."""
    first = search.first
    if not (first.fit.distinct or search.best.fit.exact):
        found = fit(first.problem, search.monitor, cap=search.cap, start=first.fit.estimate)
        yield Candidate(first.problem, found, derived=True)


def without_dominant_lines(search: Search) -> Proposals:
    """Fit without the lines of highest leverage first.

    A row with few entries can grow huge and bend its columns, or a surplus direction, to suit it.
    That is the usual local minimum of sparse completion.
    """
    problem, monitor = search.best.problem, search.monitor
    U, s, V = search.best.fit.estimate
    rows, cols = (
        np.sum(squares(F), axis=1, keepdims=True) > min(0.02 + 8 * len(s) / len(F), 0.999)
        for F in (U, V)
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


def truncated(search: Search) -> Proposals:
    """The best fit without its weakest direction, or cut at the widest gap in its spectrum."""
    best = search.best
    s = best.fit.estimate.s
    if len(s) > 1 and (best.fit.distinct or best.faint):
        for rank in sorted({int(np.argmax(s[:-1] / s[1:])) + 1, len(s) - 1}):
            if rank > search.ceiling:
                return
            start = descended(
                best.problem, search.monitor, best.fit.estimate.leading(rank), "cut", steps=30
            )[0]
            yield Candidate(best.problem, settle(best.problem, search.monitor, start))


def annealed_quickly(search: Search) -> Proposals:
    """Drive the noise level to zero, and try the rank of each gap that opens in the spectrum."""
    problem, cold = search.form, search.needs_fresh_starts
    start = None if cold else search.best.estimate_for(problem)
    return _at_gaps(
        search, problem, anneal.path(problem, search.monitor, QUICK, search.ceiling, start)
    )


def annealed_slowly(search: Search) -> Proposals:
    problem = search.form
    return _at_gaps(
        search, problem, anneal.path(problem, search.monitor, SLOW, search.ceiling, None)
    )


def symmetric(search: Search) -> Proposals:
    """The paper's own form."""
    problem, monitor = search.form, search.monitor
    (n, m), p = problem.shape, problem.size
    sparse = isinstance(problem.operator, Pattern)
    work = 400 * n * m * (n + m) if sparse else 4 * p * n * m * (p + n + m)

    def path() -> anneal.Path:
        iterates = forms.symmetric_form(problem, 0.0, monitor)
        for estimate in forms.follow(iterates, "symmetric", problem, 0.0, monitor):
            monitor.tick(work / 25)
            yield estimate, 1e-6 * estimate.s[0]

    weighted = search.pattern is not None and search.pattern.scale is not None
    plain = not weighted and (sparse or not problem.operator.structure)
    if work <= _FULL_STEP and search.wish.full_form and plain and not search.best.fit.exact:
        yield from _at_gaps(search, problem, islice(path(), _FULL_ITERATIONS))


def _at_gaps(search: Search, problem: Problem, path: anneal.Path) -> Proposals:
    best = search.best
    lowest = (
        best.rank
        if best.fit.clearance > CLEAR and not best.fit.exact and best.problem is problem
        else 1
    )
    tried = set()
    for start in anneal.gaps(path, lowest, search.ceiling):
        trial, misfit = least_squares(
            problem, start, search.monitor, min_progress=0.2, max_steps=40
        )
        # Generalised cross-validation, but for a common factor.
        error = (misfit * problem.norm / max(problem.spare(start.rank), 1)) ** 2
        if misfit < EXACT or error < 2 * search.noise_in(problem) / max(
            problem.spare(search.best.fit.effective_rank), 1
        ):
            found = settle(problem, search.monitor, trial)
            yield Candidate(problem, found, derived=start.rank in tried)
            tried.add(start.rank)


def rank_by_rank(search: Search, problem: Problem | None = None) -> Proposals:
    """At each rank, widen the last fit by the residual's strongest direction; and grow one anew."""
    problem, monitor = problem or search.balanced, search.monitor
    growth = Growth(problem, monitor, search.random) if search.structured else None
    estimate, lowest, quietest, misses = Factors.zero(problem.shape), np.inf, np.inf, 0
    for rank in range(1, search.cap + 1):
        if rank > search.ceiling or misses == _MISSES:
            return
        start = Factored(problem, monitor, rank, estimate).widened()
        estimate, noise = descended(problem, monitor, start, "climb", steps=40)
        found = [Candidate(problem, settle(problem, monitor, estimate))]
        yield found[0]
        if (
            rank <= search.ceiling
            and growth
            and not (misses and search.best.fit.distinct)
            and (other := growth.fit(rank, search.noise_in(problem)))
        ):
            estimate, noise = min((estimate, noise), other, key=lambda pair: pair[1])
            found.append(Candidate(problem, settle(problem, monitor, other[0])))
            yield found[1]
        if problem is not search.plain and CLEAR < found[-1].fit.clearance < np.inf:
            start = found[-1].estimate_for(search.plain)
            yield (
                given := Candidate(search.plain, settle(search.plain, monitor, start), derived=True)
            )
            if search.best is given and given.fit.clearance > CLEAR and not given.faint:
                return
        cost = min(each.laplace.cost for each in found) if rank < search.ceiling else lowest
        plain_noise = search.best.fit.clearance > CLEAR and not search.best.faint
        quieter = noise < _QUIETER * quietest and not (plain_noise and search.confirmed)
        quieter &= problem.spare(rank + 1) > _AMPLE * problem.size
        misses = 0 if cost < lowest - 1 or quieter else misses + 1
        lowest, quietest = min(lowest, cost), min(quietest, noise)


def in_other_units(search: Search) -> Proposals:
    """Rank is judged best where the noise is even: in the given units, or in its own."""
    if search.pattern is None or search.best.fit.exact:
        return
    shown = search.best.problem is search.plain and search.best.fit.clearance > CLEAR
    if search.balanced is not search.plain and not (shown and search.confirmed):
        yield from rank_by_rank(search, search.plain)
    yield from reweighed(search)
    problem = search.best.problem
    if min(distance(problem, search.balanced), distance(problem, search.plain)) > _OTHER_UNITS:
        yield from rank_by_rank(search, problem)


def regrown(search: Search) -> Proposals:
    """Grow again from another seed, at the ranks about the best."""
    problem, best = search.form, search.best
    if isinstance(problem.operator, Pattern):
        for rank in range(max(best.rank - 2, 1), best.rank + 2):
            growth = Growth(problem, search.monitor, search.random)
            if rank <= search.ceiling and (found := growth.fit(rank, search.noise_in(problem))):
                yield Candidate(problem, settle(problem, search.monitor, found[0]))


def shaken(search: Search) -> Proposals:
    """With next to nothing to spare, local minima surround the exact fits. Hop among them."""
    problem, monitor, rank = search.balanced, search.monitor, search.cap
    if search.noise != 0 or search.best.fit.exact or problem.spare(rank) > 0.005 * problem.size:
        return
    estimate = deque(anneal.path(problem, monitor, QUICK, rank, None), 1)[0][0].leading(rank)
    for _ in range(_HOPS):
        descent = Descent(problem, monitor, estimate, "hop", project=True)
        descent.run(min_progress=0.03, max_steps=60)
        if descent.misfit < EXACT:
            yield Candidate(problem, simplest(problem, descent.estimate, monitor))
            return
        (U, s, V), push = descent.estimate, random_start(problem, rank, search.random)
        left, right = np.hstack([U * s, push.U * push.s / 2]), np.hstack([V, push.V])
        estimate = problem.operator.nearest(left, right, rank)


def overshot(search: Search) -> Proposals:
    """From a random start with two directions too many, lower λ until they can be dropped."""
    problem, monitor, best = search.form, search.monitor, search.best
    top = (
        search.cap
        if search.noise == 0 and not best.fit.exact
        else min(search.ceiling, best.rank + (not best.fit.distinct))
    )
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
