"""The tuned path: propose a fit, certify it, and escalate while there is doubt and budget."""

from collections.abc import Callable
from functools import partial

from barm._solvers.default import proposers
from barm._solvers.default.answer import answer
from barm._solvers.default.fit import fit
from barm._solvers.default.search import Candidate, Search
from barm._solvers.monitor import Halt, Monitor, Spent
from barm._solvers.problem import Problem, Solution
from barm._support.status import Status

# Work is in multiply-adds, of which a core does about 2e9 a second here. A search may take this
# much, plus a multiple of what the first fit took.
_ALLOWANCE, _MULTIPLE = 1e10, 4e4


def _always(search: Search) -> bool:
    return True


def _doubted(search: Search) -> bool:
    return search.doubted


def _routine(search: Search) -> bool:
    """Searching a small problem costs less than asking whether to."""
    return search.small or search.doubted


def _structured(search: Search) -> bool:
    return search.structured or search.doubted


def _climbing(search: Search) -> bool:
    return search.small or _structured(search)


_ESCALATION: list[tuple[Callable[[Search], bool], Callable[[Search], proposers.Proposals]]] = [
    (_always, proposers.in_balanced_units),
    (_always, proposers.without_dominant_lines),
    (lambda s: s.structured, proposers.rank_by_rank),
    (lambda s: not s.small and not s.structured, proposers.reweighed),
    (_routine, partial(proposers.annealed, rate=proposers.QUICK)),
    (_always, proposers.without_dominant_lines),
    (lambda s: not s.structured and (s.small and s.sizes or s.doubted), proposers.rank_by_rank),
    (_always, proposers.reweighed),
    (lambda s: s.sizes and (s.small or s.structured), proposers.in_noise_units),
    (_always, proposers.reweighed),
    (lambda s: s.doubted or (s.small and not s.best.fit.distinct), partial(proposers.annealed, rate=proposers.SLOW)),
    (_always, proposers.without_dominant_lines),
    *[(_doubted, proposers.regrown), (_doubted, proposers.overshot)] * 4,
    (_doubted, proposers.symmetric),
    (_always, proposers.reweighed),
]


def solve(
    problem: Problem, monitor: Monitor, rank: int | None, noise: float | None, *, full_form: bool
) -> Solution:
    """`noise` is the variance, or None to learn it. `full_form` allows the last resort."""
    search = Search(problem, monitor, rank, noise)
    search.adopt(Candidate(search.plain, fit(search.plain, monitor, cap=search.cap, hasty=search.small)))
    search._offered.append(search.best)
    try:
        with monitor.allowing(max(_ALLOWANCE, _MULTIPLE * search.plain.operator.product_work(search.affordable_rank)) - monitor.work):
            for worthwhile, propose in _ESCALATION:
                if search.proven or not search.ceiling:
                    break
                if (full_form or propose is not proposers.symmetric) and worthwhile(search):
                    for candidate in propose(search):
                        search.offer(candidate)
                        if search.proven:
                            break
    except Spent:
        pass
    except Halt as halt:
        if halt.status is not Status.STOPPED:  # A callback stops at the estimate that it saw.
            monitor.keep(search.best.fit.estimate, search.best.problem.lift)
        raise
    return answer(search)
