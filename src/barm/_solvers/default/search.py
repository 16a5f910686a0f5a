"""The state of the tuned path: the best fit so far, and what is still in doubt about it."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from barm._operators.pattern import Pattern
from barm._solvers.certificate import Certificate, certify
from barm._solvers.default import holdout
from barm._solvers.default.candidate import Candidate
from barm._solvers.default.fit import CLEAR, fit
from barm._solvers.monitor import Monitor
from barm._solvers.problem import FEASIBLE, Problem
from barm._support import numbers
from barm._support.types import Factors, freedom

# Measurements times the highest rank, up to which a quick search takes about a tenth of a second.
_SMALL = 2e5
# With more rows and columns, a fresh start near the limit takes seconds, and often fails.
_FEW_LINES = 500
# Multiply-adds in one step of the factored form, beyond which a rank is not tried unasked.
_DEAREST_STEP = 3e9
# Real tables with large means come as close as 3e-3; exact problems gone astray come closer.
_ALMOST = 1e-3
# Near the limit, the first fits of exact problems leave over half of a new measurement.
_PREDICTED = 0.4
# A complete matrix with a shorter side than this is too small to tell noise from signal.
_SHORTEST_NOISY_SIDE = 8


class Wish(NamedTuple):
    """What the user asked for. `rank` and `noise`, a variance, are None to be learned."""

    rank: int | None
    noise: float | None
    robust: bool
    """Whether some measurements may be wild, and some lines noisier than others."""
    full_form: bool
    """Whether the paper's own form may be tried."""
    wary: bool = False
    """Whether measurements have been set aside, so that others may be wrong too."""


class Search:
    """It starts with `fit`, which settles easy problems."""

    def __init__(
        self, problem: Problem, monitor: Monitor, wish: Wish, start: Factors | None = None
    ) -> None:
        rank, noise = wish.rank, wish.noise
        self.given, self.monitor, self.rank, self.noise = problem, monitor, rank, noise
        self.wish = wish
        self.plain = plain = problem.whitened
        self.pattern = plain.operator if isinstance(plain.operator, Pattern) else None
        # An exact fit proves something only if some measurements are left over.
        self.cap = plain.rank_limit - (plain.spare(plain.rank_limit) == 0)
        tiny = not self.cap or (plain.is_complete and min(plain.shape) < _SHORTEST_NOISY_SIDE)
        if noise is None and rank is None and problem.conflict < FEASIBLE and tiny:
            self.noise = 0.0
        told = self.noise == 0 or bool(rank)
        if told:
            self.cap = min(plain.rank_limit, rank or plain.rank_limit)
        self.small = told or plain.size * self.cap <= _SMALL
        self.work_before, self.annealed = monitor.work, False
        self.random = np.random.default_rng(0)
        self.best = self.first = Candidate(
            plain, fit(plain, monitor, cap=self.cap, start=start, hasty=self.small)
        )
        self.first_work = monitor.work - self.work_before
        self._offered = [self.best]
        self._certified: tuple[Candidate, Certificate] | None = None
        self._validated: tuple[Candidate, holdout.Verdict] | None = None

    def offer(self, candidate: Candidate) -> None:
        if not candidate.derived:
            self._offered.append(replace(candidate))  # Without its caches.
        # Where no rank stands out, `fit` shrinks better than `settle`, if the pattern suits it.
        rough = candidate.fit.settled and not (candidate.fit.distinct or candidate.faint)
        if (self.structured or not rough) and candidate.beats(self.best):
            self.best = candidate

    @property
    def uneven(self) -> bool:
        """Whether the noise may be learned line by line."""
        return self.wish.robust and self.noise is None

    @property
    def ceiling(self) -> int:
        """The highest rank that could still beat the best."""
        return self.best.rank - 1 if self.best.fit.exact else self.cap

    @cached_property
    def affordable_rank(self) -> int:
        ranks = np.arange(1.0, self.cap + 1)
        work = self.plain.size * ranks**2 + sum(self.plain.shape) * ranks**3
        return int(np.sum(work <= _DEAREST_STEP))

    @property
    def structured(self) -> bool:
        return bool(self.pattern and self.pattern.structured)

    @cached_property
    def _balanced(self) -> Problem:
        return self.plain.in_units(self.plain.sizes)

    @property
    def balanced(self) -> Problem:
        """The form to search in. Units that make lines alike keep exact fits exact (Lemma 2)."""
        return self._balanced if self.pattern else self.best.problem

    @property
    def form(self) -> Problem:
        """The same, unless a fit of a plain rank is to be improved on where it was found."""
        best = self.best
        afresh = best.faint and self.needs_fresh_starts
        return best.problem if best.fit.distinct and not afresh else self.balanced

    @property
    def needs_fresh_starts(self) -> bool:
        """A start from the best is quicker, but can neither confirm it nor lower its rank."""
        cheap = self.small and sum(self.plain.shape) <= _FEW_LINES
        return self.structured or self.best.fit.exact or (cheap and self.best.faint)

    def noise_in(self, problem: Problem) -> float:
        """The noise variance that the best fit leaves in another form of the problem."""
        residual = self.best.residual_in(problem)
        return numbers.energy(residual) / max(problem.spare(self.best.fit.effective_rank), 1)

    @property
    def certificate(self) -> Certificate:
        if not self._certified or self._certified[0] is not self.best:
            found = certify(
                self.plain.operator,
                self.best.fit.estimate,
                self.monitor.aside(),
                wary=self.wish.wary,
                misfit=self.best.misfit * self.best.fit.exact,
            )
            self._certified = self.best, found
        return self._certified[1]

    @property
    def settled(self) -> bool:
        """Whether nothing is left to search for."""
        if self.best.fit.exact:
            # At the limit, the search has passed all lower ranks on its way.
            return self._lowest or (self.pattern is None and not self.plain.spare(self.best.rank))
        return self.best.rounding_only and not self.suspect

    @property
    def _lowest(self) -> bool:
        """Whether no rank below that of an exact fit can fit.

        None can if the determined part needs every direction, and has measurements to spare.
        """
        if self.best.rank <= 1 or not self.certificate.moves:
            return True
        if self.pattern is None:
            return False
        (U, s, V), rank = self.best.fit.estimate, self.best.rank
        rows, cols = map(np.logical_not, self.certificate.undetermined)
        shape = int(rows.sum()), int(cols.sum())
        entries = np.count_nonzero(rows[self.pattern.rows] & cols[self.pattern.cols])
        if min(shape) <= rank or entries <= freedom(shape, rank):
            return False
        # A direction that the part does not need is left in it only by the fit's own error.
        part = Factors.of_product(U[rows] * s, V[cols]).s
        return bool(part[-1] / part[0] > max(1e-3 * s[-1] / s[0], 1e-8))

    @property
    def confirmed(self) -> bool:
        return self._agreeing > 1

    @property
    def _agreeing(self) -> int:
        """How many searches left the best's residual. Noise does that, and local minima do not."""
        if not (best := self.best).rank:
            return 0
        own = best.residual_in(best.problem)
        rivals = (other for other in self._offered if abs(other.rank - best.rank) <= 1)
        apart = (np.linalg.norm(other.residual_in(best.problem) - own) for other in rivals)
        return sum(bool(distance < 0.5 * np.linalg.norm(own)) for distance in apart)

    @property
    def lopsided(self) -> bool:
        """Whether the residual sits in a few measurements, as a local minimum's does."""
        if not ((self.small and self.structured) or self.best.faint):
            return False
        squares = (
            numbers.squares(self.best.residual_in(form)) for form in {self.plain, self.balanced}
        )
        return all(np.median(each) < 0.1 * np.mean(each) for each in squares)  # Gaussian: 0.45.

    @property
    def verdict(self) -> holdout.Verdict | None:
        """What held-out measurements say of the best fit, where they are needed and enough."""
        best = self.best
        if self.rank or self.noise == 0 or self.plain.size < holdout.FEWEST_MEASUREMENTS:
            return None
        if best.fit.exact or best.rounding_only:
            return None
        if self.plain.is_ample(best.rank) and best.fit.clearance > CLEAR:
            return None  # A residual with no direction in it is then noise.
        if not self._validated or self._validated[0] is not best:
            cap = max(self.affordable_rank, best.rank)
            self._validated = best, holdout.validate(best.problem, self.monitor, best.fit, cap)
        return self._validated[1]

    def prefer_what_predicts(self) -> None:
        """Learned units suit a rough fit's likelihood, but can starve its noisiest lines."""
        best = self.best
        if best.fit.distinct or not best.problem.units or self.first.fit.distinct:
            return
        if own := self.verdict:
            self.best = self.first
            if not (plain := self.verdict) or plain.squares.mean() > own.squares.mean():
                self.best, self._validated = best, (best, own)

    @property
    def suspect(self) -> bool:
        """Whether what passes for noise may be the residual of a local minimum."""
        unconfirmed = (
            self.best.faint
            and (self.small or (self.structured and self.best.misfit < _ALMOST))
            and not self.confirmed
        )
        return unconfirmed or (self.best.fit.distinct and self.lopsided and self._agreeing < 3)

    @property
    def rough(self) -> bool:
        """Whether the data are plainly only near a low rank, as real tables and pictures are.

        A fit far below the limit predicts them well, and yet its spectrum just fades into the rest.
        An exact problem that needs a long search is predicted badly, or shows a gap.
        """
        best = self.best
        if self.structured or self.pattern is None or self.rank or self.noise == 0:
            return False
        error = np.sqrt(best.fit.error * best.problem.size) / best.problem.norm
        fading = best.fit.clearance <= CLEAR and 3 <= best.rank <= self.cap - 3
        return bool(fading and _ALMOST < error < _PREDICTED)

    @property
    def promising(self) -> bool:
        """Whether a search is cheap, or there is a sign that an exact fit exists."""
        if self.rank and self.noise == 0:  # The least-squares fit has restarts of its own.
            return False
        if self.small or self.best.misfit < _ALMOST or self.best.near_limit:
            return True
        return bool(self._validated and self._validated[1].noise_free) or (
            not self.structured and self.best.fit.distinct and self.lopsided
        )

    @property
    def doubted(self) -> bool:
        """Whether there is reason to think that a much better fit exists."""
        best = self.best
        if best.fit.exact or self.suspect or (best.fit.distinct and best.near_limit):
            return True
        if self.rank:
            return not best.fit.distinct and self.plain.spare(self.cap) < self.plain.size / 4
        if not (verdict := self.verdict):
            return self.noise == 0 or not best.fit.distinct
        return verdict.noise_free and self.affordable_rank >= self.cap
