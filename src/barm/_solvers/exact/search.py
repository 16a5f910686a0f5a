"""Look for the lowest rank that fits: propose, settle, keep the better, and stop when sure."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from barm._operators.pattern import Pattern
from barm._solvers.certificate import Certificate, certify
from barm._solvers.factored.fit import CLEAR, FAINT, Fit, fit, settle
from barm._solvers.monitor import Monitor, Spent
from barm._solvers.posterior.laplace import Laplace
from barm._solvers.problem import FEASIBLE, Problem, Wish
from barm._support.types import Factors, freedom

Proposer = Callable[["Search"], Iterator[Factors]]

# Work is counted in multiply-adds, of which the kernels do about 1.5e9 a second on one core. A
# search in earnest may take 10 s, or as many products as slow annealing needs at the limit.
_EARNEST, _PRODUCTS = 1.6e10, 4e4
# With no sign of an exact fit, it gets this much and twice the first fit's work.
_ROUTINE = 6e8
# `noise=0` says that an exact fit exists, so the search may take this many times as long.
_INSISTED = 4
# Real tables are predicted to between these shares of their size. Exact problems are predicted
# worse near the limit, and better when they have only gone astray.
_PREDICTED = 1e-3, 0.4
# Multiply-adds in one step of the factored form, beyond which a rank is not tried unasked.
_DEAREST_STEP = 3e9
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
        plain, self.random = self.plain, np.random.default_rng(0)
        self.pattern = plain.operator if isinstance(plain.operator, Pattern) else None
        # An exact fit proves something only if some measurements are left over.
        self.cap = plain.rank_limit - (plain.spare(plain.rank_limit) == 0)
        tiny = not self.cap or (plain.is_complete and min(plain.shape) < _SHORTEST_NOISY_SIDE)
        if tiny and wish.noise is None and not wish.rank and problem.conflict < FEASIBLE:
            wish = wish._replace(noise=0.0)
        if wish.noise == 0 or wish.rank:
            self.cap = min(plain.rank_limit, wish.rank or plain.rank_limit)
        self.wish, self._began = wish, monitor.work
        self.best = fit(plain, monitor, cap=self.cap, start=start, hasty=True)
        self._first_work, self._spent = monitor.work - self._began, 0.0
        self._confirmed, self._turn = False, 0

    def run(self, proposers: Sequence[Proposer], most: float = math.inf) -> None:
        """Go on down the list. One that is unfinished after `most` work starts again next time."""
        monitor = self.monitor
        while self._turn < len(proposers) and self.ceiling and not self.settled:
            before, earlier, allowed = monitor.work, self.best, self.budget - self._spent
            if min(allowed, most) <= 0:
                return
            with suppress(Spent), monitor.up_to(before + min(allowed, most)):
                for start in proposers[self._turn](self):
                    self.offer(start, earlier)
                    if self.settled:
                        break
            self._spent, most = self._spent + monitor.work - before, most - (monitor.work - before)
            self._turn += most > 0 and self._spent < self.budget

    def offer(self, start: Factors, earlier: Fit | None = None) -> None:
        """`start` is in the `balanced` form. It confirms the best if that is an `earlier` one."""
        form, best = self.balanced, self.best
        found = settle(form, self.monitor, start)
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

    def cost(self, found: Fit) -> float:
        return Laplace(self.plain, found.estimate, found.noise).cost

    @cached_property
    def balanced(self) -> Problem:
        """The form to search in. Units that make lines alike keep exact fits exact (Lemma 2)."""
        return self.plain.in_units(self.plain.sizes)

    @property
    def structured(self) -> bool:
        return bool(self.pattern and self.pattern.structured)

    @property
    def ceiling(self) -> int:
        """The highest rank that could still beat the best."""
        return self.best.rank - 1 if self.best.exact else self.cap

    @cached_property
    def affordable_rank(self) -> int:
        ranks = np.arange(1.0, self.cap + 1)
        work = self.plain.size * ranks**2 + sum(self.plain.shape) * ranks**3
        return int(np.sum(work <= _DEAREST_STEP))

    @property
    def error(self) -> float:
        """That of the best fit on new measurements, over their size."""
        return math.sqrt(self.best.error * self.plain.size) / self.plain.norm

    @property
    def budget(self) -> float:
        best, routine = self.best, _ROUTINE + 2 * self._first_work
        product = self.plain.operator.product_work(self.affordable_rank)
        earnest = max(_EARNEST, _PRODUCTS * product)
        if self.wish.noise == 0:  # With a rank, the least-squares fit has restarts of its own.
            return routine if self.wish.rank else _INSISTED * earnest
        fading = best.clearance <= CLEAR and 3 <= best.rank <= self.cap - 3
        rough = fading and _PREDICTED[0] < self.error < _PREDICTED[1]
        return routine if rough or (self.affordable_rank < self.cap and not best.exact) else earnest

    @cached_property
    def certificate(self) -> Certificate:
        misfit = self.plain.relative(self.plain.residual(self.best.estimate))
        operator, aside = self.plain.operator, self.monitor.aside()
        return certify(operator, self.best.estimate, aside, wary=self._wary, misfit=misfit)

    @property
    def settled(self) -> bool:
        """Whether the best is exact at the lowest rank, or leaves what can only be noise."""
        best, plain = self.best, self.plain
        if best.exact:  # At the limit, the search has passed all lower ranks on its way.
            return self._lowest or (self.pattern is None and not plain.spare(best.rank))
        if not best.distinct or plain.spare(best.rank) < 0.06 * plain.size:
            return False
        if self.error < FEASIBLE:
            return True
        plainly = best.clearance > CLEAR and self.error > FAINT and not self.structured
        noisy = plainly or self._confirmed or (best.clearance > CLEAR and plain.is_ample(best.rank))
        return noisy and self.wish.noise != 0

    @property
    def _lowest(self) -> bool:
        """No lower rank fits if the determined part needs every direction, with some to spare."""
        if self.best.rank <= 1 or not self.certificate.moves:
            return True
        if self.pattern is None:
            return False
        (U, s, V), rank = self.best.estimate, self.best.rank
        rows, cols = map(np.logical_not, self.certificate.undetermined)
        shape = int(rows.sum()), int(cols.sum())
        entries = np.count_nonzero(rows[self.pattern.rows] & cols[self.pattern.cols])
        if min(shape) <= rank or entries <= freedom(shape, rank):
            return False
        # A direction that the part does not need is left in it only by the fit's own error.
        part = Factors.of_product(U[rows] * s, V[cols]).s
        return bool(part[-1] / part[0] > max(1e-3 * s[-1] / s[0], 1e-8))
