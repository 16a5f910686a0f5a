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
from barm._solvers.posterior.lines import is_ordered
from barm._solvers.problem import EXACT, FEASIBLE, Problem, Wish
from barm._support.numbers import squares
from barm._support.types import Factors, freedom

Proposer = Callable[["Search"], Iterator[Factors]]

# Work is counted in multiply-adds, of which the kernels do about 1.5e9 a second on one core. A
# search in earnest may take 10 s, or as many products as slow annealing needs at the limit.
_EARNEST, _PRODUCTS = 1.6e10, 4e4
# Data that look measured, rather than computed, get this much. They have under four digits; or
# what a fit leaves of them has an order, or longer tails than Laplace's law.
_ALL_DIGITS = 1e-7
_ROUTINE, _FEW_DIGITS, _LONG_TAILS = 1.5e9, 4e-4, 6.0
# `noise=0` says that an exact fit exists, so the search may take this many times as long.
_INSISTED = 4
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
        self._confirmed, self._turn, self.mostly_exact = False, 0, False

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
                    if self.best.exact and self.settled:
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
            if found.exact and found.rank == best.rank and self._seamed:
                better = not self._certified(found).degenerate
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
        return self.best.rank - (not self._seamed) if self.best.exact else self.cap

    @property
    def _seamed(self) -> bool:
        """On a band, stretches can each fit exactly, and meet where the factors lose rank."""
        return self.best.exact and self.structured and not self.plain.is_tied and self.certificate.degenerate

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
        routine = _ROUTINE + 2 * self._first_work * self.best.distinct
        product = self.plain.operator.product_work(self.affordable_rank)
        earnest = max(_EARNEST, _PRODUCTS * product)
        if self.wish.noise == 0:  # With a rank, the least-squares fit has restarts of its own.
            return routine if self.wish.rank else _INSISTED * earnest
        if self.measured or self._seamed or (self.affordable_rank < self.cap and not self.best.exact):
            return routine
        return _EARNEST if self.structured else earnest

    @cached_property
    def measured(self) -> bool:
        """Whether the data, by their first fit, look like measurements of something real."""
        share = self.plain.rounding.share
        if self.best.exact or (share < _ALL_DIGITS and self.error < FAINT):
            return False
        return share > _FEW_DIGITS or self._long_tailed or self.ordered

    @property
    def _long_tailed(self) -> bool:
        residual = self.plain.residual(self.best.estimate)
        sizes = squares(residual[:: len(residual) // 100_000 | 1])
        return bool(np.mean((sizes / (sizes.mean() or 1.0)) ** 2) > _LONG_TAILS)

    @cached_property
    def ordered(self) -> bool:
        residual = self.plain.residual(self.best.estimate)
        return bool(self.pattern and any(is_ordered(self.pattern, k, residual) for k in (0, 1)))

    @cached_property
    def certificate(self) -> Certificate:
        return self._certified(self.best)

    def _certified(self, found: Fit) -> Certificate:
        misfit = self.plain.relative(self.plain.residual(found.estimate))
        # A fit is right to its residual over σ.
        blur = 3e5 * misfit if misfit < EXACT else min(30 * self.plain.grain, 0.01)
        operator, aside = self.plain.operator, self.monitor.aside()
        return certify(operator, found.estimate, aside, wary=self._wary, blur=blur)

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
        ample = best.clearance > CLEAR and plain.is_ample(best.rank)
        noisy = ample or ((plainly or self._confirmed) and not self._long_tailed)
        return noisy and self.wish.noise != 0

    @property
    def _lowest(self) -> bool:
        """No lower rank fits if the determined part needs every direction, with some to spare."""
        if self.best.rank <= 1 or not self.certificate.moves:
            return True
        if self.pattern is None or self._seamed:
            return False
        (U, s, V), rank = self.best.estimate, self.best.rank
        rows, cols = map(np.logical_not, self.certificate.undetermined)
        shape = int(rows.sum()), int(cols.sum())
        entries = np.count_nonzero(rows[self.pattern.rows] & cols[self.pattern.cols])
        if min(shape) <= rank or entries <= freedom(shape, rank):
            return False
        # A direction that the part does not need is left in it only by the fit's own error.
        part = Factors.of_product(U[rows] * s, V[cols]).s
        return bool(part[-1] / part[0] > max(1e-3 * s[-1] / s[0], 1e-8, self.plain.grain))
