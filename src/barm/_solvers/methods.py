"""The solvers by name."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from barm._solvers import auto, paper, posterior
from barm._solvers.gauss_newton import least_squares
from barm._solvers.monitor import Monitor
from barm._solvers.problem import FEASIBLE, Problem, Solution
from barm._types import Factors


@dataclass(frozen=True)
class Request:
    """What the user asked for. `noise` is None when it is to be learned."""

    method: str
    rank: int | None
    noise: float | None
    learn_scales: bool = False


def solve(problem: Problem, request: Request, monitor: Monitor) -> Solution:
    if not problem.norm:
        return Solution(Factors.zero(problem.shape), request.noise or 0.0)
    if request.noise == 0 and not request.rank and problem.conflict > FEASIBLE:
        raise ValueError(
            "noise=0 cannot be met: repeated or dependent measurements contradict each other "
            f'(by {problem.conflict:.1e} of their size). Use noise="auto".'
        )
    return METHODS[request.method](problem, request, monitor)


def _tuned(problem: Problem, request: Request, monitor: Monitor) -> Solution:
    full_form = request.method == "auto"
    return auto.solve(problem, monitor, request.rank, request.noise, full_form=full_form)


def _paper(problem: Problem, request: Request, monitor: Monitor) -> Solution:
    column = request.method == "column"
    posterior.require_memory(problem, request.method)
    noise, learned = request.noise, None
    if noise is None:
        # The paper leaves λ to the user, and its cost cannot learn it: Ψ can absorb any noise.
        learned = auto.solve(problem, monitor.aside(), request.rank, None, full_form=False)
        noise = 0.0 if learned.starved or not learned.estimate.rank else learned.noise
    target = problem if noise or problem.conflict > FEASIBLE else problem.whitened
    if column:
        iterates = paper.column_form(target, noise, monitor, learn_scales=request.learn_scales)
    else:
        iterates = paper.symmetric_form(target, noise, monitor)
    solution = paper.run(iterates, request.method, target, noise, monitor)
    if noise and learned and learned.distinct:
        estimate = solution.estimate.leading(learned.estimate.rank)
        solution = replace(solution, estimate=estimate, error=learned.error)
    elif noise and not request.rank:
        # The paper's mean keeps faint directions that only fit noise.
        edge = np.sqrt(noise / target.operator.gain) * np.sqrt(target.shape).sum()
        strong = max(int(np.sum(solution.estimate.s > edge)), 1)
        solution = replace(
            solution, distinct=strong == solution.estimate.rank, effective_rank=strong
        )
    elif request.rank and request.noise == 0:
        start = solution.estimate.leading(request.rank)
        finish = least_squares(problem, start, monitor, min_progress=1e-9, max_steps=300)
        solution = replace(solution, estimate=finish[0])
    return solution


METHODS: dict[str, Callable[[Problem, Request, Monitor], Solution]] = {
    "auto": _tuned,
    "factored": _tuned,
    "symmetric": _paper,
    "column": _paper,
}
