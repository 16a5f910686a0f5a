"""The search, with the other account of the data: that some are wild, and the rest fit."""

import math
from collections.abc import Iterator
from contextlib import suppress
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from barm._data.lines import MEDIAN
from barm._linalg.pattern import Pattern
from barm._models.lowrank.exact.consensus import rescued
from barm._models.lowrank.exact.pilot import PilotFit, SearchBudget
from barm._models.lowrank.exact.search import Search
from barm._models.lowrank.factored.fit import CLEAR
from barm._models.lowrank.factored.resist import Resistant, Resisted
from barm._models.lowrank.problem import Problem, SolverOptions
from barm._support.monitor import Halt, Monitor, Spent
from barm._support.numbers import is_complex, squares
from barm._support.status import Status
from barm._support.types import Bools, Factors, Floats

# Gaussian noise passes this many times its median size once in 10⁵ measurements. Among more of
# them, a sign must be one that it gives in a tenth of all problems at most.
_OUTLYING = 6.5
# In a resistant fit's typical sizes, which are 0.61 deviations of Gaussian noise; and in units of
# the rounding error at which an exact one stops.
_CUT, _EXACT_CUT = 8.0, 100.0
# An entry that was left out is predicted to within this many times its rounding.
_ROUNDINGS = 30.0
# Beyond this share, what is set aside is no exception: the data have another form.
MOST = 0.4
# Among tied values, outliers must lie this far beyond the range of the rest.
_BEYOND = 2.5
# At an exact fit, an outlier costs its value, and about a quarter as much to say where it is.
_OUTLIER_FREEDOM = 1.25
# Before a look for outliers, the search gets a fifth of a second: more than most problems need.
_OPENING, _CLIMBING = 3e8, 4e9
# How much of the time that is left the search may take.
_SHARES = {
    SearchBudget.NONE: 0.15,
    SearchBudget.FAINT: 0.15,
    SearchBudget.FAIR: 0.5,
    SearchBudget.STRONG: 0.8,
}


class Account(NamedTuple):
    """A search among the measurements of `whole` that are `kept`: all of them, if that is None."""

    whole: Problem
    search: Search
    kept: Bools | None = None
    mostly_exact: bool = False
    """Whether some fit met most of the measurements exactly, which noise would not allow."""

    @property
    def aside(self) -> int:
        return 0 if self.kept is None else int(np.count_nonzero(~self.kept))

    @property
    def tested(self) -> bool:
        """Whether the fit is exact, and chance would hardly have made it so.

        A spare measurement is evidence by how rare its value is, and the commonest are taken to be
        the spare ones. Each outlier spends what it takes to say where it is.
        """
        search, values, aside = self.search, self.search.given.values, self.aside
        rank, size = search.best.rank, self.whole.size
        if not (search.best.exact and (rank or not aside)):
            return False
        plain = rank <= 1 or search.options.noise == 0 or search.plain.is_complete
        if not aside and (plain or not search.given.rounding.coarse):
            return True
        if self.kept is not None and aside and search.given.is_tied:
            # Among ties, a few other values are what a sparse direction, or a count, looks like.
            sizes = np.abs(self.whole.values - np.median(values.real))
            if np.median(sizes[~self.kept]) < _BEYOND * sizes[self.kept].max():
                return False
        counts, share = search.given.ties, search.given.ties.sum() / len(values)
        spare = max(round(_telling(search.plain, rank) / search.plain.size * counts.sum()), 0)
        evidence = np.repeat(np.log(counts.sum() / counts), counts)[:spare].sum() / share
        spent = aside * (np.log(size / max(aside, 1)) + 1)
        return bool(evidence - spent > 0.9 * np.log(size))

    @property
    def conclusive(self) -> bool:
        """On a band, entries that seem wild may only lie where two stretches of a fit disagree."""
        return self.tested and self.search.settled and not (self.aside and self.whole.structured)

    @property
    def cost(self) -> tuple[int, float]:
        """Exact fits go by their unknowns, and others by the paper's cost. Outliers add to both."""
        search, best = self.search, self.search.best
        if best.exact:
            unknowns = self.whole.operator.freedom(best.rank) + _OUTLIER_FREEDOM * self.aside
            return 0 if self.tested else 2, unknowns
        if self.kept is None:
            return 1, search.cost(best)
        sizes = np.log(squares(self.whole.residual(best.estimate)[~self.kept]) + 1e-300)
        place = 2 * np.log(self.whole.size / max(self.aside, 1)) + 4
        return 1, search.cost(best) + float(np.sum(sizes + place))


def _telling(problem: Problem, rank: int) -> float:
    """The spare measurements, without those in lines of zeros, which every fit can meet."""
    pattern, moved = problem.operator, problem.values != 0
    if not isinstance(pattern, Pattern) or pattern.structure or moved.all():
        return problem.spare(rank)
    rows, cols = (np.bincount(index, moved) > 0 for index in (pattern.rows, pattern.cols))
    inside = rows[pattern.rows] & cols[pattern.cols]
    counts = (np.bincount(index[inside]) for index in (pattern.rows, pattern.cols))
    return int(inside.sum() + rank**2 - sum(np.minimum(each, rank).sum() for each in counts))


def best_account(pilot: PilotFit, monitor: Monitor) -> Account:
    clean = Search(pilot, monitor)
    accounts = [Account(pilot.given, clean)]
    # Data with an order are all but never exact, so everything that is tried shares one budget.
    most = (
        monitor.work + clean.budget
        if pilot.leaves_order and pilot.budget < SearchBudget.STRONG
        else math.inf
    )
    # Unless this search is sure to answer, another engine needs the rest of a time limit.
    plain = pilot.best.clearance > CLEAR and pilot.budget is SearchBudget.STRONG
    answers = plain or pilot.options.rank or pilot.options.noise == 0
    try:
        with suppress(Spent), monitor.up_to(most, share=1 if answers else _SHARES[pilot.budget]):
            _gather(accounts)
    except Halt as halt:
        if halt.status is not Status.STOPPED and clean.best.distinct:
            monitor.keep(clean.best.estimate)
        raise
    best = _readmitted(min(accounts, key=lambda each: each.cost))
    return best._replace(mostly_exact=accounts[0].mostly_exact)


def _gather(accounts: list[Account]) -> None:
    """Search among all measurements, and add the accounts that leave some out."""
    problem, clean, *_ = accounts[0]
    if is_suspect(clean):
        clean.run(_OPENING)
    if not is_suspect(clean):
        clean.run()
    if not is_suspect(clean):
        return
    for found in _resisted(clean):
        accounts[0] = accounts[0]._replace(mostly_exact=found.exact or accounts[0].mostly_exact)
        other = without(problem, clean.monitor, clean.options, found)
        if other and other.kept is None:  # Nothing was wild, but it may be a better fit.
            clean.offer(clean.plain, other.search.best.estimate)
        elif other:
            accounts.append(other)
            if other.conclusive:
                return
    for account in (min(accounts, key=lambda each: each.cost), accounts[0]):
        account.search.run()
        if account.conclusive:
            return


def _resisted(clean: Search) -> Iterator[Resisted]:
    """Fits that wild measurements cannot pull, from the cheapest."""
    monitor, resistant = clean.monitor, Resistant(clean.given, clean.monitor)
    found = resistant.fit(clean.pilot.affordable_rank)
    if not found.clear and clean.error > 0.4:
        bolder = resistant.fit(clean.pilot.affordable_rank, bold=True)
        found = bolder if bolder.clear else found
    if found.clear or not isinstance(clean.plain.operator, Pattern):
        yield found
    if not (found.exact or clean.plain.structured):
        return
    # On bands and blocks, surplus directions take up some of the outliers.
    best, lowest = None, np.inf
    top = min(max(found.estimate.rank, clean.best.rank + 1), clean.ceiling)
    with suppress(Spent), monitor.up_to(monitor.work + min(_CLIMBING, clean.budget)):
        for other in Resistant(clean.given, monitor).climb(top):
            size = float(np.median(other.sizes))
            if 0.8 * lowest < size < 2 * np.median(found.sizes):
                break
            best, lowest = other, min(lowest, size)
            if other.exact:
                break
    if best:
        yield best


def without(
    whole: Problem, monitor: Monitor, options: SolverOptions, found: Resisted
) -> Account | None:
    """A search without the measurements that are far from `found`."""
    cut = (_EXACT_CUT if found.exact else _CUT) * found.sizes
    start = rescued(whole, found.estimate, cut)
    kept = np.abs(whole.residual(start)) <= cut
    if kept.all():
        return (
            Account(whole, Search(PilotFit.at(whole, monitor, options, start), monitor))
            if found.exact
            else None
        )
    if kept.mean() < 1 - MOST:
        return None
    search = Search(PilotFit.at(whole.subset(kept), monitor, options, start), monitor, wary=True)
    if search.plain.structured and not search.settled and start.rank:
        search.offer(search.plain, start)
    return _readmitted(Account(whole, search, kept))


def _readmitted(account: Account) -> Account:
    """With the measurements that an exact fit meets after all."""
    whole, search, kept, _ = account
    if kept is None or not search.best.exact:
        return account
    if not np.any(~kept & (more := kept | agrees(whole, search.best.estimate, search.given))):
        return account
    start, wary = search.best.estimate, not more.all()
    pilot = PilotFit.at(whole.subset(more), search.monitor, search.options, start)
    search = Search(pilot, search.monitor, wary=wary)
    return Account(whole, search, more if wary else None)


def agrees(whole: Problem, estimate: Factors, fitted: Problem) -> Bools:
    """Where the residual is only rounding error, for an exact fit to `fitted`."""
    least, rounding = 1e-8 * fitted.norm / np.sqrt(fitted.size), whole.rounding.deviations
    limit = least if rounding is None else np.maximum(least, _ROUNDINGS * rounding)
    return np.asarray(np.abs(whole.residual(estimate)) < limit)


def is_suspect(search: Search) -> bool:
    """A wild measurement shows in the residual, or has taken a direction for itself."""
    if not search.options.robust or search.options.noise == 0:
        return False
    best = search.best
    U, _, V = best.estimate
    spike = any(
        np.max(np.sum(squares(F), axis=1)) > 0.99 and len(F) > 2 * best.rank for F in (U, V)
    )
    if best.exact and search.given.conflict == 0:
        return spike or not search.settled
    return spike or stands_out(search.given.residual(best.estimate))


def stands_out(residual: Floats) -> bool:
    """Whether some of it is far larger than Gaussian noise would be."""
    sizes = np.abs(residual)
    limit = max(_OUTLYING, -NormalDist().inv_cdf(0.05 / len(sizes)) / MEDIAN)
    if is_complex(residual):  # A modulus passes t times its median once in 2^(t²).
        limit = np.sqrt(np.log2(max(1e5, 10 * len(sizes))))
    return bool(sizes.max() > limit * np.median(sizes[:: len(sizes) // 100_000 + 1]))
