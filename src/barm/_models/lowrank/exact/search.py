"""Look for the lowest rank that fits: propose, settle, keep the better, and stop when sure."""

import math
from collections import deque
from contextlib import suppress
from functools import cached_property

import numpy as np

from barm._models.lowrank.certificate import Certificate
from barm._models.lowrank.exact import proposers, signs
from barm._models.lowrank.exact.pilot import PilotFit, SearchBudget
from barm._models.lowrank.exact.proposers import Round
from barm._models.lowrank.factored.fit import CLEAR, FAINT, Fit, settle
from barm._models.lowrank.laplace import Laplace
from barm._models.lowrank.problem import FEASIBLE, Problem
from barm._support.monitor import Monitor, Spent
from barm._support.types import Factors

# Work is counted in multiply-adds, of which the kernels do about 1.5e9 a second on one core. A
# faint hope gets a fifth of a second and a fair one a second. A strong one gets ten, or the
# products of annealing at the limit.
_BRIEF, _ROUTINE, _EARNEST, _PRODUCTS = 3e8, 1.5e9, 1.6e10, 4e4
# `noise=0` says that an exact fit exists, so the search may take this many times as long.
_INSISTED = 4


class Search:
    """A problem, and the best fit to it so far. That is a fit to `plain`, in the given units."""

    def __init__(self, pilot: PilotFit, monitor: Monitor, *, wary: bool = False) -> None:
        """`wary` says that measurements have been set aside, so that others may be wrong too."""
        self.pilot, self.monitor, self._wary = pilot, monitor, wary
        self.given, self.plain = pilot.given, pilot.given.whitened
        self.options, self.cap, self.best = pilot.options, pilot.cap, pilot.best
        self._spent, self._confirmed = 0.0, False
        self._random = np.random.default_rng(0)

    def run(self, most: float = math.inf) -> None:
        """Go on down the plan. A proposer that is cut short by `most` starts again next time."""
        monitor, end = self.monitor, self.monitor.work + most
        while not self.settled and self.ceiling and self._plan:
            (form, propose), before, earlier = self._plan[0], monitor.work, self.best
            turn = Round(form, monitor, self._random, earlier, self.ceiling)
            with suppress(Spent), monitor.up_to(min(end, before + self.budget - self._spent)):
                for start in propose(turn):
                    self.offer(form, start, earlier)
                    if self.best.exact and self.settled:
                        break
                self._plan.popleft()
            self._spent += monitor.work - before
            if monitor.spent or monitor.work >= end or self._spent >= self.budget:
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
            # With few measurements to spare, the cost can favour a fit that has taken in the noise.
            # So one that leaves only noise gives way only to one that also predicts better.
            overfitted = found.error > best.error and self.settled
            better = not overfitted and self.cost(found) < self.cost(best) - 1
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
        if self.options.noise == 0 or (best.clearance > CLEAR and plain.is_ample(best.rank)):
            return self.options.noise != 0
        plainly = best.clearance > CLEAR and self.error > FAINT and not plain.structured
        return (plainly or self._confirmed) and not signs.has_long_tails(plain, best.estimate)

    @property
    def budget(self) -> float:
        """The work that the proposers may do. It grows with the size of the problem."""
        pilot, distinct = self.pilot, self.best.distinct
        routine = _ROUTINE + 2 * pilot.work * (distinct and not pilot.leaves_order)
        products = _PRODUCTS * self.plain.operator.product_work(pilot.affordable_rank)
        if self.options.noise == 0:  # With a rank, the least-squares fit has restarts of its own.
            return routine if self.options.rank else _INSISTED * max(_EARNEST, products)
        if pilot.budget <= SearchBudget.FAINT:
            measured = pilot.leaves_order or (pilot.has_order and self.error > FAINT)
            return _BRIEF + 3 * pilot.work * (distinct or not measured)
        if pilot.budget is SearchBudget.FAIR:
            return routine
        return _EARNEST if self.plain.structured else max(_EARNEST, products)

    @cached_property
    def _plan(self) -> deque[tuple[Problem, proposers.Proposer]]:
        # The full form is a last resort at the very limit. Lines with offsets are seldom that.
        full_form = self.options.full_form and self.pilot.budget is SearchBudget.STRONG
        if full_form and self.options.noise != 0:
            full_form = not signs.offsets(self.plain, self.best)[1]
        return deque(proposers.plan(self.plain, full_form=full_form))

    def cost(self, found: Fit) -> float:
        return Laplace(self.plain, found.estimate, found.noise).cost

    @property
    def error(self) -> float:
        """That of the best fit on new measurements, over their size."""
        return signs.error(self.plain, self.best)

    @property
    def ceiling(self) -> int:
        """The highest rank that could still beat the best."""
        return self.best.rank - 1 if self.best.exact else self.cap

    @cached_property
    def certificate(self) -> Certificate:
        return signs.certified(self.plain, self.best.estimate, self.monitor.aside(), self._wary)
