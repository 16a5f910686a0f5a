"""Long lines hold far more entries than a low rank needs, so try a sample of them first."""

import numpy as np

from barm._linalg.pattern import Pattern
from barm._models.lowrank.exact import outliers
from barm._models.lowrank.exact.pilot import PilotFit
from barm._models.lowrank.problem import EXACT, Problem, SolverOptions
from barm._models.lowrank.solution import Solution
from barm._support.monitor import Monitor

# The sample has this many entries a line, which settle rank 20 under 25% of outliers. It is drawn
# only if it is at most a fifth of the whole, so that a failure costs little.
_PER_LINE, _MOST_SHARE = 150, 0.2


def starts_from_a_sample(problem: Problem, options: SolverOptions) -> bool:
    long = _PER_LINE * max(problem.shape) <= _MOST_SHARE * problem.size
    return long and isinstance(problem.operator, Pattern) and not (options.noise or options.rank)


def from_a_sample(problem: Problem, monitor: Monitor, options: SolverOptions) -> Solution | None:
    """An exact fit that a sample fixes in every cell, and that the other entries bear out."""
    share = _PER_LINE * max(problem.shape) / problem.size
    chosen = np.random.default_rng(0).random(problem.size, dtype=np.float32) < share
    pilot = PilotFit.at(problem.subset(problem.operator.paired(chosen)), monitor, options)
    account = outliers.best_account(pilot, monitor)
    search, estimate = account.search, account.search.best.estimate
    if not (account.tested and search.settled) or problem.grain or search.certificate.moves:
        return None
    if problem.relative(problem.residual(estimate)) < EXACT:
        return Solution(estimate, certificate=search.certificate)
    keep = outliers.agrees(problem, estimate, search.given)
    if not options.robust or options.noise == 0 or keep.mean() < 1 - outliers.MOST:
        return None
    return Solution(estimate, certificate=search.certificate, weights=keep.astype(np.float64))
