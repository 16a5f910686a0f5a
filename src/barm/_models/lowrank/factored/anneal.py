"""The factored form with its noise level driven towards zero, as the paper's λ → 0 is.

Near the information limit the signal that is not yet fitted looks just like noise, and `fit`
stops. Lowering the level regardless, with a few directions more than the measurements can
determine, lets a gap open in the spectrum at the true rank.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from barm._models.lowrank.factored.state import Factored
from barm._models.lowrank.problem import EXACT, Problem
from barm._support.monitor import Monitor
from barm._support.types import Factors

SURPLUS = 3
SHARE = 0.3
_GAP = 4.0

# Estimates, each with the size of singular value that it resolves.
Path = Iterable[tuple[Factors, float]]


def anneal(state: Factored, stage: str, level: float, rate: float) -> Iterator[float]:
    """Multiply the level by `rate` at each step, until shrinkage no longer matters."""
    problem = state.problem
    while state.misfit > max(EXACT, problem.grain / 10) and level > 1e-3 * state.edge:
        state.step(stage, level, share=SHARE, prune=False)
        yield level
        s = state.estimate.s
        if len(s) > problem.rank_limit or len(s) == state.cap:
            weakest = s[min(max(problem.rank_limit, 1), state.cap) - 1]
            if level < 3e-3 * SHARE * problem.operator.gain * weakest:
                return
        if not state.growing:
            level *= rate


def path(problem: Problem, monitor: Monitor, rate: float, cap: int, start: Factors | None) -> Path:
    """The estimates along one annealing run."""
    state = Factored(problem, monitor, cap + SURPLUS, start)
    for level in anneal(state, "search", state.edge / 2, rate):
        yield state.estimate, level / (SHARE * problem.operator.gain)


def gaps(estimates: Path, lowest: int, cap: int) -> Iterator[Factors]:
    """Each estimate cut at a gap in its spectrum. A rank comes again when its gap has widened."""
    needed = np.full(cap + 1, _GAP)
    for estimate, resolution in estimates:
        s = np.maximum(np.append(estimate.s, 0.0), resolution / 2)
        for rank in range(max(lowest, 1), min(estimate.rank, cap) + 1):
            if (gap := s[rank - 1] / s[rank]) > needed[rank]:
                needed[rank] = 4 * gap
                yield estimate.leading(rank)
