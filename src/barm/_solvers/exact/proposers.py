"""Ways to find a start for a fit. Each works in the balanced form, and may look at the best."""

from collections import deque
from collections.abc import Iterator
from itertools import islice

import numpy as np

from barm._operators.pattern import Pattern
from barm._solvers.exact.growth import Growth
from barm._solvers.exact.search import Proposer, Search
from barm._solvers.factored import anneal
from barm._solvers.factored.descent import Descent, least_squares
from barm._solvers.factored.fit import descended, fit, random_start
from barm._solvers.factored.state import Factored
from barm._solvers.paper import forms
from barm._solvers.problem import EXACT
from barm._support.numbers import energy, squares
from barm._support.types import Factors

Starts = Iterator[Factors]

QUICK, SLOW = 0.85, 0.93
# The full form is tried if one step of it takes no more multiply-adds than this.
_FULL_STEP, _FULL_ITERATIONS = 1e9, 150
# Ranks are tried until this many in a row neither give the best fit nor leave under this share of
# the noise. A direction that fits only noise leaves 1 − (n + m) / spare of it.
_MISSES, _QUIETER = 2, 0.6
# At 50×50, rank 11 and p = 979, about one hop in six reaches an exact fit.
_HOPS = 20


def _best(search: Search) -> Factors:
    form = search.balanced
    return form.lower(search.best.estimate)


def _noise(search: Search) -> float:
    """The noise variance that the best fit leaves in the balanced form."""
    form = search.balanced
    return energy(form.residual(_best(search))) / max(form.spare(search.best.effective_rank), 1)


def refitted(search: Search) -> Starts:
    """The first fit again, where lines of large values no longer drown the others."""
    if search.balanced.units:
        found = fit(search.balanced, search.monitor, cap=search.ceiling, hasty=True)
        if found.distinct:
            yield found.estimate


def without_dominant_lines(search: Search) -> Starts:
    """Fit without the lines of highest leverage first.

    A row with few entries can grow huge and bend its columns, or a surplus direction, to suit it.
    That is the usual local minimum of sparse completion.
    """
    problem, (U, s, V) = search.balanced, _best(search)
    rows, cols = (
        np.sum(squares(F), axis=1, keepdims=True) > min(0.02 + 8 * len(s) / len(F), 0.999)
        for F in (U, V)
    )
    if search.error > 0.02 or not (rows.any() or cols.any()):
        return
    lines = np.hstack([rows, np.ones_like(U[:, :1])]), np.hstack([np.ones_like(V[:, :1]), cols])
    others = problem.operator.measure(*lines) == 0
    if others.sum() >= problem.size / 2:
        start = Factors.of_product(U * s * ~rows, V * ~cols)
        rest = fit(problem.subset(others), search.monitor, cap=search.ceiling, start=start)
        if rest.exact:
            yield rest.estimate


def truncated(search: Search) -> Starts:
    """The best fit without its weakest direction, or cut at the widest gap in its spectrum."""
    best = _best(search)
    if best.rank > 1 and (search.best.distinct or search.error < 0.02):
        for rank in sorted({int(np.argmax(best.s[:-1] / best.s[1:])) + 1, best.rank - 1}):
            if rank <= search.ceiling:
                yield descended(
                    search.balanced, search.monitor, best.leading(rank), "cut", steps=30
                )[0]


def annealed(search: Search, rate: float = QUICK) -> Starts:
    """Drive the noise level to zero, and try the rank of each gap that opens in the spectrum."""
    cold = rate == SLOW or search.structured or search.error < 0.02
    start = None if cold else _best(search)
    return _at_gaps(
        search, anneal.path(search.balanced, search.monitor, rate, search.ceiling, start)
    )


def annealed_slowly(search: Search) -> Starts:
    return annealed(search, SLOW)


def symmetric(search: Search) -> Starts:
    """The paper's own form."""
    problem, monitor = search.balanced, search.monitor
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
    if work <= _FULL_STEP and search.wish.full_form and plain and not search.best.exact:
        yield from _at_gaps(search, islice(path(), _FULL_ITERATIONS))


def _at_gaps(search: Search, path: anneal.Path) -> Starts:
    problem = search.balanced
    for start in anneal.gaps(path, 1, search.ceiling):
        trial, misfit = least_squares(
            problem, start, search.monitor, min_progress=0.2, max_steps=40
        )
        # Generalised cross-validation, but for a common factor.
        error = (misfit * problem.norm / max(problem.spare(start.rank), 1)) ** 2
        rival = _noise(search) / max(problem.spare(search.best.effective_rank), 1)
        if misfit < problem.tolerance(start.rank) or error < 2 * rival:
            yield trial


def climbed(search: Search) -> Starts:
    """One rank at a time: widen the last fit by the strongest direction of its residual."""
    problem, monitor = search.balanced, search.monitor
    estimate, quietest, misses = Factors.zero(problem.shape), np.inf, 0
    while (rank := estimate.rank + 1) <= search.ceiling and misses < _MISSES:
        start, before = Factored(problem, monitor, rank, estimate).widened(), search.best
        estimate, noise = descended(problem, monitor, start, "climb", steps=40)
        yield estimate
        gained = search.best is not before or rank < search.best.rank or noise < _QUIETER * quietest
        misses, quietest = (
            0 if gained and estimate.rank == rank else misses + 1,
            min(quietest, noise),
        )


def grown(search: Search) -> Starts:
    """Spread a fit from the best connected part of the pattern, at the ranks about the best."""
    if search.pattern:
        growth, rank = Growth(search.balanced, search.monitor, search.random), search.best.rank - 2
        while (rank := max(rank, 1)) <= min(search.ceiling, search.best.rank + 1):
            if found := growth.fit(rank, _noise(search)):
                yield found[0]
            rank += 1


def shaken(search: Search) -> Starts:
    """With next to nothing to spare, local minima surround the exact fits. Hop among them."""
    problem, monitor, rank = search.balanced, search.monitor, search.cap
    if search.wish.noise != 0 or search.best.exact or problem.spare(rank) > 0.005 * problem.size:
        return
    estimate = deque(anneal.path(problem, monitor, QUICK, rank, None), 1)[0][0].leading(rank)
    for _ in range(_HOPS):
        descent = Descent(problem, monitor, estimate, "hop", project=True)
        descent.run(min_progress=0.03, max_steps=60)
        if descent.misfit < EXACT:
            yield descent.estimate
            return
        (U, s, V), push = descent.estimate, random_start(problem, rank, search.random)
        left, right = np.hstack([U * s, push.U * push.s / 2]), np.hstack([V, push.V])
        estimate = problem.operator.nearest(left, right, rank)


def overshot(search: Search) -> Starts:
    """From a random start with two directions too many, lower λ until they can be dropped."""
    problem, monitor, best = search.balanced, search.monitor, search.best
    insisted = search.wish.noise == 0 and not best.exact
    top = search.cap if insisted else min(search.ceiling, best.rank + (not best.distinct))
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

    yield from _at_gaps(search, path())
    yield descent.estimate.leading(top)


# Where measurements are spread evenly, the difficulty is a rank near the limit.
UNIFORM: list[Proposer] = [
    *(refitted, without_dominant_lines, annealed, without_dominant_lines, shaken, climbed),
    *(annealed_slowly, symmetric, *(grown, overshot) * 2),
]
# In bands and blocks it is local minima, and higher ranks that fit just as well.
STRUCTURED: list[Proposer] = [
    *(refitted, truncated, without_dominant_lines, climbed, grown, annealed),
    *((overshot, grown) * 4),
]


def suited(search: Search) -> list[Proposer]:
    return STRUCTURED if search.structured else UNIFORM
