"""Ways to find a start for a fit. Each takes a `Round` and yields starts, in the turn's form."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from barm._linalg.pattern import Pattern
from barm._models.lowrank.exact.growth import Growth
from barm._models.lowrank.factored import anneal
from barm._models.lowrank.factored.descent import Descent, least_squares
from barm._models.lowrank.factored.fit import FAINT, Fit, descended, fit, random_start
from barm._models.lowrank.factored.state import Factored
from barm._models.lowrank.paper import forms
from barm._models.lowrank.problem import Problem
from barm._support.monitor import Monitor
from barm._support.numbers import energy
from barm._support.types import Factors

_QUICK, _SLOW = 0.85, 0.93
# Ranks are tried until this many in a row leave over this share of the least noise so far. A
# direction that fits only noise leaves 1 − (n + m) / spare of it.
_MISSES, _QUIETER = 2, 0.6
# At 50×50, rank 11 and p = 979, about one hop in six reaches an exact fit.
_HOPS = 20
_TIGHT = 0.03
# On a uniform pattern, annealing finds what a growing fit could, unless the rank is this low and
# takes two thirds of the entries.
_LOW_RANK = 6
# The full form is tried if one step of it takes no more multiply-adds than this.
_FULL_STEP, _FULL_ITERATIONS = 4e7, 150
# It inverts a block for each line, which is too dear if one side is this many times the other.
_SKINNY = 5


class Round(NamedTuple):
    form: Problem
    """The problem, perhaps in other units. Those keep exact fits exact (the paper's Lemma 2)."""
    monitor: Monitor
    random: np.random.Generator
    best: Fit
    ceiling: int
    """The highest rank that is of use."""

    @property
    def start(self) -> Factors:
        """The best fit, in this form."""
        return self.form.lower(self.best.estimate)

    @property
    def noise(self) -> float:
        """The noise variance that it leaves."""
        spare = max(self.form.spare(self.best.effective_rank), 1)
        return energy(self.form.residual(self.start)) / spare

    @property
    def tight(self) -> bool:
        """Whether no fit is exact yet, and the highest rank leaves next to nothing to spare."""
        return not self.best.exact and self.form.spare(self.ceiling) <= _TIGHT * self.form.size

    @property
    def near(self) -> bool:
        """Whether that is little enough for a local minimum's."""
        return self.noise * self.form.size < (FAINT * self.form.norm) ** 2


Starts = Iterator[Factors]
Proposer = Callable[[Round], Starts]


def refitted(turn: Round) -> Starts:
    """The first fit again, where lines of large values no longer drown the others."""
    if turn.form.units:
        found = fit(turn.form, turn.monitor, cap=turn.ceiling, hasty=True)
        if found.distinct:
            yield found.estimate


def annealed(turn: Round, rate: float = _QUICK) -> Starts:
    """Drive the noise level to zero, and try the rank of each gap that opens in the spectrum."""
    cold = rate == _SLOW or turn.form.structured or turn.near
    start = None if cold else turn.start
    return _at_gaps(turn, anneal.path(turn.form, turn.monitor, rate, turn.ceiling, start))


def _at_gaps(turn: Round, path: anneal.Path) -> Starts:
    problem = turn.form
    # Generalised cross-validation, but for a common factor.
    rival = turn.noise / max(problem.spare(turn.best.effective_rank), 1)
    for start in anneal.gaps(path, 1, turn.ceiling):
        trial, misfit = least_squares(problem, start, turn.monitor, min_progress=0.2, max_steps=40)
        error = (misfit * problem.norm / max(problem.spare(start.rank), 1)) ** 2
        if misfit < problem.tolerance(start.rank) or error < 2 * rival:
            yield trial


def symmetric(turn: Round) -> Starts:
    """The paper's own form. It is slow, but at the very limit it solves what annealing does not."""
    problem, monitor, (n, m) = turn.form, turn.monitor, turn.form.shape
    if not (turn.tight and isinstance(pattern := problem.operator, Pattern)) or problem.units:
        return
    work = 16 * n * m * (n + m)
    if work > _FULL_STEP or pattern.scale is not None or max(n, m) > _SKINNY * min(n, m):
        return

    def path() -> anneal.Path:
        iterates = forms.symmetric_form(problem, 0.0, monitor)
        for estimate in forms.follow(iterates, "symmetric", problem, 0.0, monitor):
            monitor.tick(work)
            yield estimate, 1e-6 * estimate.s[0]

    yield from _at_gaps(turn, islice(path(), _FULL_ITERATIONS))


def annealed_slowly(turn: Round) -> Starts:
    return annealed(turn, _SLOW)


def rank_continuation(turn: Round) -> Starts:
    """One rank at a time: widen the last fit by the strongest direction of its residual."""
    problem, monitor = turn.form, turn.monitor
    estimate, quietest, misses = Factors.zero(problem.shape), np.inf, 0
    while (rank := estimate.rank + 1) <= turn.ceiling and misses < _MISSES:
        start = Factored(problem, monitor, rank, estimate).widened()
        estimate, noise = descended(problem, monitor, start, "climb", steps=40)
        yield estimate
        gained = estimate.rank == rank and (rank < turn.best.rank or noise < _QUIETER * quietest)
        misses, quietest = 0 if gained else misses + 1, min(quietest, noise)


def incremental_start(turn: Round) -> Starts:
    """Spread a fit from the best connected part of the pattern, at the ranks about the best."""
    scarce = (
        turn.best.rank <= _LOW_RANK and 3 * turn.form.spare(turn.best.rank + 1) < turn.form.size
    )
    promising = turn.form.structured or turn.near or scarce
    if isinstance(turn.form.operator, Pattern) and promising:
        growth, rank, rival = (
            Growth(turn.form, turn.monitor, turn.random),
            turn.best.rank,
            turn.noise,
        )
        for each in range(max(rank - 2, 1), min(turn.ceiling, rank + 1) + 1):
            if found := growth.fit(each, rival):
                yield found[0]


def basin_hopping(turn: Round) -> Starts:
    """With nothing to spare, local minima surround the exact fits. Hop among them."""
    problem, monitor, rank = turn.form, turn.monitor, turn.ceiling
    if turn.best.exact or problem.spare(rank):
        return
    estimate = deque(anneal.path(problem, monitor, _QUICK, rank, None), 1)[0][0].leading(rank)
    for _ in range(_HOPS):
        descent = Descent(problem, monitor, estimate, "hop", project=True)
        descent.run(min_progress=0.03, max_steps=60)
        if descent.misfit < problem.tolerance(rank):
            yield descent.estimate
            return
        (U, s, V), push = descent.estimate, random_start(problem, rank, turn.random)
        left, right = np.hstack([U * s, push.U * push.s / 2]), np.hstack([V, push.V])
        estimate = problem.operator.nearest(left, right, rank)


def plan(plain: Problem, *, full_form: bool) -> list[tuple[Problem, Proposer]]:
    """Each proposer in units that make lines alike, then in the given ones, which suit noise."""
    if plain.structured:  # The difficulty is local minima, and higher ranks that fit as well.
        first = [refitted, rank_continuation, incremental_start, annealed]
        last = [incremental_start] * 3
    else:  # It is a rank near the limit.
        first = [refitted, annealed, rank_continuation]
        last = [
            basin_hopping,
            annealed_slowly,
            *[symmetric] * full_form,
            incremental_start,
            incremental_start,
        ]
    both = [plain.in_units(plain.sizes), plain][: 1 + bool(plain.sizes)]
    return [(form, each) for part in (first, last) for form in both for each in part]
