"""The terms of the paper's updates that involve the covariance Σ_b of the measurements."""

from collections.abc import Callable

from barm._linalg.pattern import Pattern
from barm._models.lowrank.paper.blocks import Blocks
from barm._models.lowrank.paper.general import General
from barm._models.lowrank.paper.terms import Posterior
from barm._models.lowrank.problem import Problem


def posterior_for(problem: Problem, tick: Callable[[], None]) -> Posterior:
    if isinstance(problem.operator, Pattern):
        return Blocks(problem.operator, problem.values, tick)
    return General(
        problem.operator.as_array().astype(problem.kind, copy=False), problem.values, tick
    )
