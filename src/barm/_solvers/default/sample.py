"""Long lines hold far more entries than a low rank needs, so try a sample of them first."""

import numpy as np

from barm._operators.pattern import Pattern
from barm._solvers.default import judge, outliers
from barm._solvers.default.rival import MOST
from barm._solvers.default.search import Search, Wish
from barm._solvers.monitor import Monitor
from barm._solvers.problem import EXACT, Problem, Solution

# The sample has this many entries a line, which settle rank 20 under 25% of outliers. It is drawn
# only if it is at most a fifth of the whole, so that a failure costs little.
_PER_LINE, _MOST_SHARE = 150, 0.2


def from_a_sample(problem: Problem, monitor: Monitor, wish: Wish) -> Solution | None:
    """An exact fit that a sample fixes in every cell, and that the other entries bear out."""
    share = _PER_LINE * max(problem.shape) / problem.size
    if not isinstance(problem.operator, Pattern) or share > _MOST_SHARE or wish.noise or wish.rank:
        return None
    chosen = np.random.default_rng(0).random(problem.size, dtype=np.float32) < share
    search = Search(problem.subset(problem.operator.paired(chosen)), monitor, wish)
    if outliers.looks_wild(search):
        if not ((rival := outliers.rival(search)) and rival.proven and rival.beats(search)):
            return None
        search = rival.search
    if not (search.best.fit.exact and search.settled) or search.certificate.moves:
        return None
    estimate = search.best.estimate_for(problem)
    residual = problem.residual(estimate)
    if problem.relative(residual) < EXACT:
        return Solution(estimate, certificate=search.certificate)
    keep = judge.agrees(residual, search.given)
    if not wish.robust or wish.noise == 0 or keep.mean() < 1 - MOST:
        return None
    return Solution(estimate, certificate=search.certificate, weights=keep.astype(np.float64))
