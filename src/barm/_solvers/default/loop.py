"""The tuned path: propose a fit, certify it, and escalate while there is doubt and budget."""

import math
from collections.abc import Callable
from contextlib import suppress

from barm._solvers.default import outliers, proposers
from barm._solvers.default.answer import answer
from barm._solvers.default.fit import CLEAR
from barm._solvers.default.sample import from_a_sample
from barm._solvers.default.search import Search, Wish
from barm._solvers.default.units import reweighed
from barm._solvers.monitor import Halt, Monitor, Spent
from barm._solvers.problem import Problem, Solution
from barm._support.status import Status

# Work is counted in multiply-adds, of which the kernels do about 1.5e9 a second on one core. A
# search in earnest may take 10 s, or as many products as the slow annealing needs at the limit.
_WORK, _PRODUCTS = 1.6e10, 4e4
# With no sign of an exact fit, a large problem gets this much, and twice the first fit's work.
_ROUTINE_WORK = 4e9
# `noise=0` says that an exact fit exists, so the search may take this many times as long.
_INSISTED = 4
# Before a look for outliers, a small problem gets a third of a second: more than most need.
_OPENING_WORK = 5e8

# Once annealing has opened no gap in rough data, a stage gets this many products at the rank found.
_ROUGH_PRODUCTS = 400

Stage = tuple[Callable[[Search], bool], Callable[[Search], proposers.Proposals]]


def _always(search: Search) -> bool:
    return True


def _small(search: Search) -> bool:
    return search.small


def _large(search: Search) -> bool:
    return not search.small


def _doubted(search: Search) -> bool:
    return search.doubted


def _small_or_doubted(search: Search) -> bool:
    """Searching a small problem costs less than asking whether to."""
    return search.small or search.doubted


def _cheap_or_doubted(search: Search) -> bool:
    """Under a faint residual or a weak direction, the first fit may have missed something."""
    plain = search.best.fit.clearance > CLEAR and not search.best.faint
    return (search.small and search.pattern is not None and not plain) or search.doubted


def _unclear(search: Search) -> bool:
    """Few held-out measurements can mislead, so a small problem with no plain rank goes on."""
    return not search.rough and ((search.small and not search.best.fit.distinct) or search.doubted)


def _unconfirmed(search: Search) -> bool:
    return (search.small and not search.confirmed) or _unclear(search)


_RESTARTS: list[Stage] = [(_doubted, proposers.regrown), (_doubted, proposers.overshot)] * 4
# Where measurements are spread evenly, the difficulty is a rank near the limit.
_UNIFORM: list[Stage] = [
    (_always, proposers.in_balanced_units),
    (_always, proposers.without_dominant_lines),
    (_large, reweighed),
    (_small_or_doubted, proposers.annealed_quickly),
    (_always, proposers.without_dominant_lines),
    (_always, proposers.shaken),
    (_small, proposers.continued),
    (_cheap_or_doubted, proposers.rank_by_rank),
    (_cheap_or_doubted, proposers.in_other_units),
    (_always, reweighed),
    (_unclear, proposers.annealed_slowly),
    (_always, proposers.without_dominant_lines),
    (_doubted, proposers.symmetric),
    *_RESTARTS,
]
# In bands and blocks it is local minima, and higher ranks that fit just as well.
_STRUCTURED: list[Stage] = [
    (_always, proposers.in_balanced_units),
    (_always, proposers.truncated),
    (_always, proposers.without_dominant_lines),
    (_always, proposers.rank_by_rank),
    (_small, proposers.continued),
    (_always, proposers.in_other_units),
    (_always, reweighed),
    (_unconfirmed, proposers.annealed_quickly),
    (_unconfirmed, proposers.regrown),
    (_unconfirmed, proposers.overshot),
    *_RESTARTS,
    (_doubted, proposers.annealed_slowly),
]


def solve(problem: Problem, monitor: Monitor, wish: Wish) -> Solution:
    if quick := from_a_sample(problem, monitor, wish):
        return quick
    search = Search(problem, monitor, wish)
    try:
        stages = _stages(search)
        if search.small and outliers.looks_wild(search):
            _escalate(search, stages, monitor.work + _OPENING_WORK)
        rival = outliers.rival(search) if outliers.looks_wild(search) else None
        if not (rival and rival.overrules(search)):
            _escalate(search, stages)
        # The search may have explained the signs away, by a better fit or by uneven noise.
        if not (rival and (rival.search.best.fit.exact or outliers.looks_wild(search))):
            return answer(search)
        if rival.search.best.fit.exact or not search.best.fit.exact:
            rival = rival.refined(lambda other: _escalate(other, _stages(other)))
        rival.tried_on(search)
        return rival.answer() if rival.beats(search) else answer(search)
    except Halt as halt:
        if halt.status is not Status.STOPPED and search.best.fit.distinct:
            monitor.keep(search.best.fit.estimate, search.best.problem.lift)
        raise


def _stages(search: Search) -> list[Stage]:
    return list(_STRUCTURED if search.structured else _UNIFORM)


def _escalate(search: Search, stages: list[Stage], until: float = math.inf) -> None:
    """Take `stages` from the front. One that is unfinished when the work reaches `until` stays."""
    monitor, product = search.monitor, search.plain.operator.product_work(search.affordable_rank)
    earnest = max(_WORK, _PRODUCTS * product) * (
        _INSISTED if search.noise == 0 and not search.rank else 1
    )
    routine = _ROUTINE_WORK + 2 * search.first_work
    while stages and search.ceiling and not search.settled and monitor.work < until:
        worthwhile, propose = stages[0]
        if worthwhile(search):
            # A small problem has had one search in earnest before any outlier is set aside.
            again = search.small and search.wish.wary
            allowed = earnest if search.promising and not again else routine
            most = search.work_before + allowed
            if search.annealed and search.rough:
                step = search.plain.step_work(search.best.rank) / 10
                most = min(most, monitor.work + _ROUGH_PRODUCTS * step)
            elif propose is not proposers.annealed_quickly:  # It would have to start again.
                most = min(most, until)
            with suppress(Spent), monitor.up_to(most):
                for candidate in propose(search):
                    search.offer(candidate)
                    if search.settled:
                        return
        if propose is proposers.annealed_quickly:
            search.annealed = True
        if monitor.work < until or propose is proposers.annealed_quickly:
            del stages[0]
