"""Long lines hold far more entries than a low rank needs, so try a sample of them first."""

import numpy as np

from barm._operators.pattern import Pattern
from barm._solvers.exact import outliers
from barm._solvers.exact.glance import Glance
from barm._solvers.monitor import Monitor
from barm._solvers.problem import EXACT, Problem, Wish
from barm._solvers.solution import Solution

# The sample has this many entries a line, which settle rank 20 under 25% of outliers. It is drawn
# only if it is at most a fifth of the whole, so that a failure costs little.
_PER_LINE, _MOST_SHARE = 150, 0.2


def starts_from_a_sample(problem: Problem, wish: Wish) -> bool:
    long = _PER_LINE * max(problem.shape) <= _MOST_SHARE * problem.size
    return long and isinstance(problem.operator, Pattern) and not (wish.noise or wish.rank)


def from_a_sample(problem: Problem, monitor: Monitor, wish: Wish) -> Solution | None:
    """An exact fit that a sample fixes in every cell, and that the other entries bear out."""
    share = _PER_LINE * max(problem.shape) / problem.size
    chosen = np.random.default_rng(0).random(problem.size, dtype=np.float32) < share
    glance = Glance.at(problem.subset(problem.operator.paired(chosen)), monitor, wish)
    account = outliers.best_account(glance, monitor)
    search, estimate = account.search, account.search.best.estimate
    if not (account.tested and search.settled) or problem.grain or search.certificate.moves:
        return None
    if problem.relative(problem.residual(estimate)) < EXACT:
        return Solution(estimate, certificate=search.certificate)
    keep = outliers.agrees(problem, estimate, search.given)
    if not wish.robust or wish.noise == 0 or keep.mean() < 1 - outliers.MOST:
        return None
    return Solution(estimate, certificate=search.certificate, weights=keep.astype(np.float64))
