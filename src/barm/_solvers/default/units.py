"""Learn how the noise is spread over the measurements, and fit where it is even."""

from collections.abc import Iterator

import numpy as np

from barm._solvers.default.candidate import Candidate
from barm._solvers.default.fit import fit, settle
from barm._solvers.default.search import Search
from barm._solvers.problem import FEASIBLE, Problem
from barm._solvers.scales import line_scales

_ROUNDS = 4
# Weights that are off by 10% cost 1% in error.
_SAME_UNITS = 0.1


def distance(one: Problem, other: Problem) -> float:
    """The standard deviation of the log-ratio of two forms' units."""
    return float(np.std(np.log(one.unit / other.unit)))


def reweighed(search: Search) -> Iterator[Candidate]:
    """Alternate between fitting and learning the noise. It moves the best, and offers no rival."""
    for _ in range(_ROUNDS):
        best = search.best
        if best.fit.exact or search.noise == 0 or not (problem := _evened(search, best)):
            break
        start = best.estimate_for(problem)
        if best.fit.settled:
            found = settle(problem, search.monitor, start)
        else:
            found = fit(problem, search.monitor, cap=search.cap, start=start)
        if found.exact or Candidate(problem, found).misfit < FEASIBLE < best.misfit:
            # Under extreme weights, that may be true of some lines only.
            problem, found = (
                search.balanced,
                settle(
                    search.balanced,
                    search.monitor,
                    Candidate(problem, found).estimate_for(search.balanced),
                ),
            )
        search.best = Candidate(problem, found)
    yield from ()


def _evened(search: Search, best: Candidate) -> Problem | None:
    """The form of the problem in which the residual is even, unless that is the present one."""
    plain, estimate = search.plain, best.estimate_for(search.plain)
    if search.pattern is None:
        return search.given.tempered(estimate)
    problem = plain
    if search.uneven:
        # A rough fit that spends most of the measurements leaves residuals that say little.
        if not best.fit.distinct and plain.spare(best.rank) < plain.size / 2:
            return None
        residual, ample = (
            plain.residual(estimate),
            best.problem is plain and plain.is_ample(best.rank),
        )
        if ample and not line_scales(search.pattern, residual, None, plain.sizes).spread:
            return None  # Leverages are dear, and too small here to hide a difference.
        freedom = np.prod(1 - np.minimum(best.laplace.leverages, 1), axis=0) if best.rank else None
        found = line_scales(search.pattern, residual, freedom, plain.sizes)
        problem = plain.in_units(found if found.spread else None)
    back_to_plain = problem is plain and best.problem is not plain
    return problem if back_to_plain or distance(problem, best.problem) > _SAME_UNITS else None
