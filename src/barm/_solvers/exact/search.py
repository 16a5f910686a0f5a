"""Look for the lowest rank that fits: propose, settle, keep the better, and stop when sure."""

import math
from collections import deque
from contextlib import suppress
from functools import cached_property

import numpy as np

from barm._solvers.certificate import Certificate
from barm._solvers.exact import proposers, signs
from barm._solvers.exact.proposers import Task
from barm._solvers.factored.fit import CLEAR, FAINT, Fit, fit, settle
from barm._solvers.monitor import Monitor, Spent
from barm._solvers.posterior.laplace import Laplace
from barm._solvers.problem import FEASIBLE, Problem, Wish
from barm._support.types import Factors

# Work is counted in multiply-adds, of which the kernels do about 1.5e9 a second on one core. Data
# that look measured get a second, or a fifth of one if their residuals have an order too. Others
# get ten, or the products of annealing at the limit.
_BRIEF, _ROUTINE, _EARNEST, _PRODUCTS = 3e8, 1.5e9, 1.6e10, 4e4
# `noise=0` says that an exact fit exists, so the search may take this many times as long.
_INSISTED = 4
# Multiply-adds in one step of the factored form, beyond which a rank is not tried unasked.
_DEAREST_STEP = 3e9
# A smooth field takes any rank that it is offered, so the first fit stops here to look for order.
_FIRST_RANKS = 32
# A complete matrix with a shorter side than this is too small to tell noise from signal.
_SHORTEST_NOISY_SIDE = 8


class Search:
    """A problem, and the best fit to it so far. That is a fit to `plain`, in the given units."""

    def __init__(
        self,
        problem: Problem,
        monitor: Monitor,
        wish: Wish,
        start: Factors | None = None,
        *,
        wary: bool = False,
    ) -> None:
        """`wary` says that measurements have been set aside, so that others may be wrong too."""
        self.given, self.plain, self.monitor, self._wary = problem, problem.whitened, monitor, wary
        plain, before = self.plain, monitor.work
        # An exact fit proves something only if some measurements are left over.
        self.cap = plain.rank_limit - (plain.spare(plain.rank_limit) == 0)
        tiny = not self.cap or (plain.is_complete and min(plain.shape) < _SHORTEST_NOISY_SIDE)
        if tiny and wish.noise is None and not wish.rank and problem.conflict < FEASIBLE:
            wish = wish._replace(noise=0.0)
        if wish.noise == 0 or wish.rank:
            self.cap = min(plain.rank_limit, wish.rank or plain.rank_limit)
        cap = min(self.cap, max(_FIRST_RANKS, start.rank if start else 0))
        best = fit(plain, monitor, cap=cap, start=start, hasty=True)
        if best.rank == cap < self.cap and not (
            best.exact or signs.leaves_order(plain, best.estimate)
        ):
            best = fit(plain, monitor, cap=self.cap, start=best.estimate, hasty=True)
        self.wish, self.best = wish, best
        self._first_work, self._spent, self._confirmed = monitor.work - before, 0.0, False
        self._random = np.random.default_rng(0)

    def run(self, most: float = math.inf) -> None:
        """Go on down the plan. A proposer that is cut short by `most` starts again next time."""
        monitor, end = self.monitor, self.monitor.work + most
        while not self.settled and self.ceiling and self._plan:
            (form, propose), before, earlier = self._plan[0], monitor.work, self.best
            task = Task(form, monitor, self._random, earlier, self.ceiling)
            with suppress(Spent), monitor.up_to(min(end, before + self.budget - self._spent)):
                for start in propose(task):
                    self.offer(form, start, earlier)
                    if self.best.exact and self.settled:
                        break
                self._plan.popleft()
            self._spent += monitor.work - before
            if monitor.work >= min(end, monitor.most_work) or self._spent >= self.budget:
                return

    def offer(self, form: Problem, start: Factors, earlier: Fit | None = None) -> None:
        """Keep the fit nearest `start` if it is better. It confirms an `earlier` one that it is."""
        found, best = settle(form, self.monitor, start), self.best
        found = found._replace(estimate=form.lift(found.estimate)) if form.units else found
        if form.units and not (found.exact or best.exact):
            found = settle(self.plain, self.monitor, found.estimate)
        if found.exact or best.exact:
            better = found.exact and (not best.exact or found.rank < best.rank)
        else:  # Noise leaves the same residual every time, and local minima do not.
            ours, theirs = (self.plain.residual(each.estimate) for each in (found, best))
            same = np.linalg.norm(ours - theirs) < 0.5 * np.linalg.norm(theirs)
            better = self.cost(found) < self.cost(best) - 1
            self._confirmed = (same and best is earlier) or (
                self._confirmed and (same or not better)
            )
        if better:
            self.best = found
            vars(self).pop("certificate", None)

    @property
    def settled(self) -> bool:
        """Whether the best is exact at the lowest rank, or leaves what can only be noise."""
        best, plain = self.best, self.plain
        if best.exact:
            return signs.is_lowest(plain, best.estimate, self.certificate)
        if not best.distinct or plain.spare(best.rank) < 0.06 * plain.size:
            return False
        if self.error < FEASIBLE:
            return True
        if self.wish.noise == 0 or (best.clearance > CLEAR and plain.is_ample(best.rank)):
            return self.wish.noise != 0
        plainly = best.clearance > CLEAR and self.error > FAINT and not plain.structured
        return (plainly or self._confirmed) and not signs.has_long_tails(plain, best.estimate)

    @property
    def budget(self) -> float:
        routine = _ROUTINE + 2 * self._first_work * self.best.distinct
        earnest = max(_EARNEST, _PRODUCTS * self.plain.operator.product_work(self.affordable_rank))
        if self.wish.noise == 0:  # With a rank, the least-squares fit has restarts of its own.
            return routine if self.wish.rank else _INSISTED * earnest
        dear = self.affordable_rank < self.cap and not self.best.exact
        if self.measured and self.ordered and not self.best.distinct:
            return _BRIEF
        if dear or self.measured:
            return routine
        return _EARNEST if self.plain.structured else earnest

    @cached_property
    def measured(self) -> bool:
        """Whether the data, by their first fit, look like measurements of something real."""
        plain, share = self.plain, self.plain.rounding.share
        if self.best.exact or (share < signs.ALL_DIGITS and self.error < FAINT):
            return False
        tails = signs.has_long_tails(plain, self.best.estimate)
        return share > signs.FEW_DIGITS or tails or self.ordered or signs.has_order(plain)

    @cached_property
    def ordered(self) -> bool:
        best = self.best
        return not best.exact and (
            signs.leaves_order(self.plain, best.estimate) or self.wish.picture()
        )

    @cached_property
    def _plan(self) -> deque[tuple[Problem, proposers.Proposer]]:
        return deque(proposers.plan(self.plain, full_form=self.wish.full_form))

    def cost(self, found: Fit) -> float:
        return Laplace(self.plain, found.estimate, found.noise).cost

    @property
    def error(self) -> float:
        """That of the best fit on new measurements, over their size."""
        return math.sqrt(self.best.error * self.plain.size) / self.plain.norm

    @property
    def ceiling(self) -> int:
        """The highest rank that could still beat the best."""
        return self.best.rank - 1 if self.best.exact else self.cap

    @cached_property
    def affordable_rank(self) -> int:
        ranks = np.arange(1.0, self.cap + 1)
        work = self.plain.size * ranks**2 + sum(self.plain.shape) * ranks**3
        return int(np.sum(work <= _DEAREST_STEP))

    @cached_property
    def certificate(self) -> Certificate:
        return signs.certified(self.plain, self.best.estimate, self.monitor.aside(), self._wary)
