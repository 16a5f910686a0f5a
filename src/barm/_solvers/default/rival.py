"""The rival account of the data: that some measurements are wild, and the rest fit far better."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from barm._solvers.default import judge
from barm._solvers.default.answer import answer
from barm._solvers.default.candidate import Candidate
from barm._solvers.default.fit import CLEAR, settle
from barm._solvers.default.resist import Resisted
from barm._solvers.default.search import Search
from barm._solvers.default.units import reweighed
from barm._solvers.problem import Problem, Solution
from barm._support.numbers import energy, squares
from barm._support.types import Bools, Cells, Factors, Floats

# The typical size is 0.61 deviations for Gaussian noise, so this first cut is at 5 of them.
FIRST_CUT = 8.0
# At an exact fit, an outlier costs its value, and about a quarter as much to say where it is.
_OUTLIER_FREEDOM = 1.25
# Beyond this share, what is set aside is no exception: the data have another form.
MOST = 0.4
# Verdicts rarely change after the second.
_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class Rival:
    whole: Problem
    weights: Floats
    """For each measurement of the `whole`; zero if it is set aside."""
    search: Search
    optimism: float = 1.0

    @classmethod
    def after(cls, clean: Search, found: Resisted) -> "Rival | None":
        whole, estimate = clean.given, found.estimate
        cut = (judge.EXACT_CUT if found.exact else FIRST_CUT) * found.sizes
        estimate = judge.rescued(whole, estimate, cut) if found.clear else estimate
        keep = np.abs(whole.residual(estimate)) <= cut
        if keep.all() and not found.exact:
            return None
        return (
            cls._started(clean, whole, keep.astype(np.float64), estimate)
            if keep.mean() > 1 - MOST
            else None
        )

    @classmethod
    def _started(cls, like: Search, whole: Problem, weights: Floats, start: Factors) -> "Rival":
        wish = like.wish._replace(wary=not weights.all())
        search = Search(whole.weighted(weights), like.monitor, wish, start)
        if search.structured and not search.settled and start.rank:
            problem = search.balanced
            search.offer(Candidate(problem, settle(problem, search.monitor, problem.lower(start))))
        return cls(whole, weights, search)

    @cached_property
    def _residual(self) -> Floats:
        return self.search.best.residual_in(self.whole)

    @property
    def proven(self) -> bool:
        """Whether the others fix an exact fit of the lowest rank, and the cells set aside."""
        search = self.search
        if not (search.best.fit.exact and search.settled and self._tested):
            return False
        return (
            bool(np.mean(self._fixed[self.weights == 0]) > 0.5) if not self.weights.all() else True
        )

    @property
    def _fixed(self) -> Bools:
        pattern, certificate = judge.pattern_of(self.whole), self.search.certificate
        if pattern is None:
            return np.full(self.whole.size, not certificate.moves)
        return ~certificate.moved(Cells(pattern.rows, pattern.cols))

    @property
    def _tested(self) -> bool:
        """Whether enough is left to test an exact fit. One prevailing value tests nothing."""
        aside, kept = np.count_nonzero(self.weights == 0), self.whole.values[self.weights > 0]
        common = np.unique(kept, return_counts=True)[1].max() if aside > 0.02 * len(kept) else 0
        return bool(
            self.search.best.rank
            and self.search.plain.spare(self.search.best.rank) - common > aside / 2
        )

    def overrules(self, clean: Search) -> bool:
        """Whether it is pointless to search on with all the measurements."""
        best, aside = self.search.best, squares(self._residual[self.weights == 0])
        if best.fit.exact or clean.best.fit.exact or not len(aside):
            return self.proven
        if not clean.small:
            return bool(aside.sum() > energy(self._residual) / 2)
        # A local minimum's errors are no larger than twice the values, as when a sign is wrong.
        blatant = aside.mean() > 4 * np.mean(squares(self.whole.values[self.weights > 0]))
        return bool(blatant and best.fit.clearance > CLEAR)

    def refined(self, escalate: Callable[[Search], None]) -> "Rival":
        """Search, judge every measurement by the best fit, and repeat until the verdicts hold."""
        rival = self
        escalate(rival.search)
        for _ in range(_ROUNDS):
            if not (search := rival.search).best.fit.distinct:
                break
            weights, optimism = judge.weights(rival.whole, rival.weights, search.best)
            if (
                np.allclose(weights, rival.weights, rtol=0.2, atol=0)
                or np.mean(weights == 0) > MOST
            ):
                break
            started = self._started(
                search, rival.whole, weights, search.best.estimate_for(search.given)
            )
            rival = replace(started, optimism=optimism)
            for _ in reweighed(rival.search):
                pass
        if rival is not self and not rival.search.best.fit.distinct:
            escalate(rival.search)
        return rival

    def tried_on(self, clean: Search) -> None:
        """Offer `clean` the nearest fit to all the measurements: they may not be wild after all."""
        best = self.search.best
        if (
            best.rank
            and not (self.proven or clean.best.fit.exact)
            and (clean.small or best.fit.exact)
        ):
            problem = clean.plain.in_units(best.problem.units)
            found = settle(problem, clean.monitor, best.estimate_for(problem))
            clean.offer(Candidate(problem, found, derived=True))

    def beats(self, other: Search, its: "Rival | None" = None) -> bool:
        """Whether it is a better account than `other`, which may belong to a rival too."""
        ours, theirs = self.search.best, other.best
        if ours.fit.exact and not self._tested:
            return False
        if ours.fit.exact and theirs.fit.exact:
            return self._freedom < (
                its._freedom if its else other.plain.operator.freedom(theirs.rank)
            )
        if ours.fit.exact or theirs.fit.exact:
            return ours.fit.exact or bool(its and not its._tested)
        return self._cost < (its._cost if its else theirs.laplace.cost)

    @property
    def _freedom(self) -> float:
        aside = np.count_nonzero(self.weights == 0)
        return float(self.whole.operator.freedom(self.search.best.rank) + _OUTLIER_FREEDOM * aside)

    @property
    def _cost(self) -> float:
        """The fit's cost, plus that of each outlier's place and of its size, whose log is vague."""
        aside, kept = self.weights == 0, self.weights[self.weights > 0]
        count = max(int(aside.sum()), 1)
        sizes = (
            np.log(squares(self._residual[aside]) + 1e-300)
            + 2 * np.log(self.whole.size / count)
            + 4
        )
        return float(self.search.best.laplace.cost + sizes.sum() - np.log(kept).sum())

    def answer(self) -> Solution:
        return replace(answer(self.search), weights=self.weights, optimism=self.optimism)
