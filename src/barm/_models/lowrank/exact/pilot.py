"""The first fit to a problem, and the hope of an exact fit that it leaves."""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from barm._linalg.pattern import Pattern
from barm._models.lowrank.exact import signs
from barm._models.lowrank.factored.fit import FAINT, Fit, fit
from barm._models.lowrank.factored.state import Factored
from barm._models.lowrank.problem import FEASIBLE, FEW_DIGITS, Problem, SolverOptions
from barm._support.monitor import Monitor, Spent
from barm._support.types import Factors

# A smooth field takes any rank that it is offered, so the first fit stops here to look for order.
# So do a few scores, which get no further.
_FIRST_RANKS = 32
# A complete matrix with a shorter side than this is too small to tell noise from signal.
_SHORTEST_NOISY_SIDE = 8
# Multiply-adds in one step of the factored form, beyond which a rank is not tried unasked.
_DEAREST_STEP = 3e9
# With this share of the measurements to spare, a fit is far from the information limit.
_ROOMY = 0.25
# A residual with this kurtosis has gross errors in it, and the other entries may be exact.
_GROSS = 30.0
# The many directions that an exact problem near the limit has yet to fit leave no more.
_GAUSSIAN = 3.5
# A fit has found more than the lines' offsets if it leaves under this share of what they leave.
_BEYOND_OFFSETS = 0.7


class SearchBudget(IntEnum):
    """How long an exact fit is worth looking for."""

    NONE = 0
    FAINT = 1
    FAIR = 2
    STRONG = 3


@dataclass(frozen=True, eq=False)
class PilotFit:
    given: Problem
    options: SolverOptions
    cap: int
    """The highest rank at which an exact fit would prove something."""
    best: Fit
    """A fit to `given.whitened`."""
    work: float
    """The multiply-adds that it took."""
    picture: bool
    """Whether the measurements, not being entries, show that neighbouring cells agree."""

    @classmethod
    def at(
        cls,
        problem: Problem,
        monitor: Monitor,
        options: SolverOptions,
        start: Factors | None = None,
        *,
        picture: bool = False,
        share: float = 1.0,
    ) -> "PilotFit":
        """A fit that is still far off after this `share` of the time that is left stops there."""
        plain, before = problem.whitened, monitor.work
        cap = plain.rank_limit - (plain.spare(plain.rank_limit) == 0)
        tiny = not cap or (plain.is_complete and min(plain.shape) < _SHORTEST_NOISY_SIDE)
        if tiny and options.noise is None and not options.rank and problem.conflict < FEASIBLE:
            options = options._replace(noise=0.0)
        if options.noise == 0 or options.rank:
            cap, share = min(plain.rank_limit, options.rank or plain.rank_limit), 1.0
        try:
            with monitor.up_to(share=share):
                best = _first_fit(plain, monitor, cap, start)
        except Spent:
            if share == 1:
                raise
            state = Factored(plain, monitor, cap, monitor.latest)
            best = Fit(state.estimate, state.noise, state.noise / state.share, 0.0, 0.0)
            if signs.error(plain, best) < FAINT:
                best = _first_fit(plain, monitor, cap, state.estimate)
        return cls(problem, options, cap, best, monitor.work - before, picture)

    @cached_property
    def budget(self) -> SearchBudget:
        """This follows from the data's values. Having many digits adds nothing to it.

        Most exact problems that the first fit misses need little more. The dear ones are narrow
        bands, and problems near the information limit. Real data are neither, or give themselves
        away: by an order, by offsets of their lines, by long tails, or by being a few scores.
        """
        plain, best = self.given.whitened, self.best
        if self.options.noise == 0:
            return SearchBudget.STRONG
        if best.exact:  # Few entries in a row can be met by chance, if its neighbours are like it.
            tight = plain.spare(best.rank) < plain.size / 2 and not self._narrow
            return SearchBudget.FAIR if tight and self.has_order else SearchBudget.STRONG
        faint = signs.error(plain, best) < FAINT
        roomy = plain.spare(best.effective_rank) >= _ROOMY * plain.size
        tails = signs.kurtosis(plain, best.estimate)
        irregular = tails > signs.LONG_TAILS or self.given.rounding.coarse
        ordered = self.leaves_order or self.has_order
        if self._narrow:
            return (
                SearchBudget.FAIR if (ordered or irregular) and not faint else SearchBudget.STRONG
            )
        vague = best.rank > 0 and not (best.distinct or faint)
        if vague and self.leaves_order and roomy and tails < _GROSS:
            return SearchBudget.NONE
        if ordered:
            return SearchBudget.FAIR if faint and not roomy else SearchBudget.FAINT
        share, offsets = signs.offsets(plain, best)
        measured = irregular or (offsets and tails > _GAUSSIAN)
        if measured and share < _BEYOND_OFFSETS and (roomy or not faint):
            return SearchBudget.FAINT
        # The long search is for fits near the limit, which two digits could never confirm.
        dear = self.affordable_rank < self.cap or plain.grain > FEW_DIGITS
        return SearchBudget.FAIR if dear or (irregular and not faint) else SearchBudget.STRONG

    @cached_property
    def has_order(self) -> bool:
        """Whether neighbours share their values."""
        return signs.has_order(self.given.whitened)

    @cached_property
    def leaves_order(self) -> bool:
        """Whether neighbours share what the fit leaves."""
        plain, best = self.given.whitened, self.best
        return not best.exact and (self.picture or signs.leaves_order(plain, best.estimate))

    @property
    def _narrow(self) -> bool:
        """Whether the entries are a band or blocks that allow little more than the fit's rank."""
        plain = self.given.whitened
        sparse = isinstance(plain.operator, Pattern) and plain.size < math.prod(plain.shape) / 2
        return plain.structured and sparse and plain.rank_limit <= 2 * self.best.rank + 8

    @cached_property
    def affordable_rank(self) -> int:
        plain, ranks = self.given.whitened, np.arange(1.0, self.cap + 1)
        work = plain.size * ranks**2 + sum(plain.shape) * ranks**3
        return int(np.sum(work <= _DEAREST_STEP))


def _first_fit(plain: Problem, monitor: Monitor, cap: int, start: Factors | None) -> Fit:
    first = min(cap, max(_FIRST_RANKS, start.rank if start else 0))
    best = fit(plain, monitor, cap=first, start=start, hasty=True)
    enough = best.exact or plain.rounding.coarse
    if best.rank == first < cap and not (enough or signs.leaves_order(plain, best.estimate)):
        return fit(plain, monitor, cap=cap, start=best.estimate, hasty=True)
    return best
