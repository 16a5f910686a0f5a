"""The engine for a method that is asked for by name: the paper's two, and its baselines."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from barm._assessment.diagnosis import diagnose
from barm._engines.diagnostics import Diagnostics
from barm._inputs.request import Request
from barm._inputs.task import Task
from barm._linalg.pattern import Pattern
from barm._models.lowrank import ranked
from barm._models.lowrank.factored.descent import least_squares
from barm._models.lowrank.paper import forms
from barm._models.lowrank.problem import FEASIBLE, Problem, SolverOptions
from barm._models.lowrank.solution import Solution, Verdict
from barm._reference import altmin, gnmr, irls0, irnn, niht, nuclear, pcp, vsbl
from barm._results.answer import Answer
from barm._support import memory
from barm._support.monitor import Monitor
from barm._support.types import Factors

# A baseline whose relative residual is below this has met the measurements.
_FITTED = 1e-4


def run(task: Task, diagnostics: Diagnostics, monitor: Monitor) -> Answer:
    problem, request = task.problem, task.request
    solution = Solution(Factors.zero(problem.shape), request.noise or 0.0)
    if problem.norm:
        problem.require_consistent(request.options)
        with problem.operator.threads(), monitor.lifted(task.lift):
            solution = METHODS[request.method](problem, request, monitor)
    return diagnose(task, solution, monitor)


def _require_memory(problem: Problem, method: str) -> None:
    """Refuse a problem on which a method that works with dense matrices cannot fit."""
    (n, m), sides = problem.shape, {"column": (1, 0), "symmetric": (1, 1)}
    doubles = 10.0 * (n * m + np.dot(sides.get(method, (0, 0)), (float(n * n), float(m * m))))
    if method in (*sides, "altmin", "irls0") and not isinstance(problem.operator, Pattern):
        doubles += 6.0 * problem.size * (n * m + problem.size)
    advice = 'Use method="auto", whose memory follows the measurements.'
    memory.require(doubles * (2 if problem.kind is complex else 1), f'method="{method}"', advice)


def _paper(problem: Problem, request: Request, monitor: Monitor) -> Solution:
    column = request.method == "column"
    _require_memory(problem, request.method)
    noise, learned = request.noise, None
    if noise is None:
        # The paper leaves λ to the user, and its cost cannot learn it: Ψ can absorb any noise.
        learned = ranked.solve(
            problem, monitor.aside(), SolverOptions(request.rank, None, robust=False)
        )
        noise = 0.0 if learned.starved or not learned.estimate.rank else learned.noise
    target = problem if noise or problem.conflict > FEASIBLE else problem.whitened
    if column:
        iterates = forms.column_form(target, noise, monitor, learn_scales=request.learn_scales)
    else:
        iterates = forms.symmetric_form(target, noise, monitor)
    solution = forms.run(iterates, request.method, target, noise, monitor)
    if noise and learned and learned.distinct:
        estimate = solution.estimate.leading(learned.estimate.rank)
        solution = replace(solution, estimate=estimate, error=learned.error)
    elif noise and not request.rank:
        # The paper's mean keeps faint directions that only fit noise.
        edge = np.sqrt(noise / target.operator.gain) * np.sqrt(target.shape).sum()
        strong = max(int(np.sum(solution.estimate.s > edge)), 1)
        fading = solution.verdict is Verdict.CLEAR and strong < solution.estimate.rank
        verdict = Verdict.FADING if fading else solution.verdict
        solution = replace(solution, verdict=verdict, effective_rank=strong)
    elif request.rank and request.noise == 0:
        start = solution.estimate.leading(request.rank)
        finish = least_squares(problem, start, monitor, min_progress=1e-9, max_steps=300)
        solution = replace(solution, estimate=finish[0])
    return solution


@dataclass(frozen=True)
class _Baseline:
    iterate: Callable[[Problem, int | None, float], Iterator[Factors]]
    most_steps: int
    needs_rank: bool = False
    real_only: bool = True

    def __call__(self, problem: Problem, request: Request, monitor: Monitor) -> Solution:
        """A baseline learns no noise level: under "auto" it runs as published for exact data."""
        if self.needs_rank and not request.rank:
            raise ValueError(f'method="{request.method}" needs the rank; pass it as rank.')
        if self.real_only and problem.kind is complex:
            raise ValueError(
                f'method="{request.method}" is for real numbers only, and the data are complex. '
                'Use "auto", "symmetric", "column", "nuclear" or "niht".'
            )
        _require_memory(problem, request.method)
        most = monitor.max_iter or self.most_steps
        estimates = self.iterate(problem, request.rank, request.noise or 0.0)
        for count, estimate in enumerate(estimates, start=1):
            monitor.tick()
            misfit = problem.relative(problem.residual(estimate))
            monitor.record(request.method, estimate, misfit)
            if count > most:
                break
        noise = request.noise if request.noise is not None or misfit > _FITTED else 0.0
        verdict = Verdict.CLEAR if count <= most else Verdict.UNFINISHED
        return Solution.leaving_noise(problem, estimate, noise, verdict)


METHODS: dict[str, Callable[[Problem, Request, Monitor], Solution]] = {
    "symmetric": _paper,
    "column": _paper,
    "nuclear": _Baseline(nuclear.nuclear, 5000, real_only=False),
    "irls0": _Baseline(irls0.irls0, 5000),
    "irnn": _Baseline(partial(irnn.irnn, irnn.SLOPES["lp"]), 22_000),
    **{
        f"irnn-{name}": _Baseline(partial(irnn.irnn, slope), 22_000)
        for name, slope in irnn.SLOPES.items()
    },
    "pcp": _Baseline(pcp.pcp, 1000),
    "vsbl": _Baseline(vsbl.vsbl, 1000),
    "niht": _Baseline(niht.niht, 5000, needs_rank=True, real_only=False),
    "gnmr": _Baseline(gnmr.gnmr, 300, needs_rank=True),
    "altmin": _Baseline(altmin.altmin, 1000, needs_rank=True),
}
