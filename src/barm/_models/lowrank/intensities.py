"""What is special about noisy general measurements of a positive semidefinite matrix.

They are often counts, whose variance grows with their mean. And directions that are each too weak
to be found all add to the same side, so together they can still be measured.
"""

from dataclasses import replace

import numpy as np

from barm._linalg.tempering import likeliest
from barm._models.lowrank import ranked
from barm._models.lowrank.exact.pilot import PilotFit
from barm._models.lowrank.factored.descent import least_squares
from barm._models.lowrank.problem import FEASIBLE, Problem, SolverOptions
from barm._models.lowrank.solution import Solution, Verdict
from barm._models.lowrank.tangent import unexplained
from barm._support import hermitian
from barm._support.monitor import Monitor
from barm._support.numbers import dot, energy
from barm._support.types import Bools, Factors, Floats

# The variance is the mean plus one of these shares of the average mean.
_BACKGROUNDS = np.geomspace(0.005, 10, 16)
# Twice the log-likelihood ratio that adopts such noise. Chance passes it once in 200 times.
_SIGNIFICANT = 6.6
# The deviations at which a tail is taken to be there. What is counted, light or a quantum state, is
# rarely quite pure, so there a false tail is accepted up to one time in ten.
_DEVIATIONS, _DEVIATIONS_OF_COUNTS = 3.3, 1.3
_ROUNDS, _STEPS = 3, 100
# The tail's prior is this much wider than the tail so far, and has half of its weight. A firmer one
# hides the cases in which the strong directions could lie in two ways.
_WIDER = 5.0
# The tail has a direction for each row. Beyond this many multiply-adds a step, it counts as noise.
_DEAREST_STEP = 1e8


def solve(
    problem: Problem, monitor: Monitor, options: SolverOptions, pilot: PilotFit | None
) -> Solution:
    solution = ranked.solve(problem, monitor, options, pilot)
    if not _is_noisy(problem, solution):
        return solution
    weights = None
    if options.robust and options.noise is None:
        weights = _counting_weights(problem, monitor, solution)
    if weights is not None:
        solution = ranked.solve(problem.weighted(weights), monitor, options)
        own = solution.weights
        solution = replace(solution, weights=weights if own is None else own * weights)
    if options.rank or options.noise == 0 or not _is_noisy(problem, solution):
        return solution
    return _with_tail(problem, monitor, solution, counts=weights is not None)


def _is_noisy(problem: Problem, solution: Solution) -> bool:
    rank, misfit = solution.estimate.rank, problem.relative(problem.residual(solution.estimate))
    return bool(solution.noise and rank and not solution.starved and misfit > FEASIBLE)


def _kept(problem: Problem, solution: Solution) -> Bools:
    return np.ones(problem.size, dtype=bool) if solution.weights is None else solution.weights > 0


def _likeliest_weights(problem: Problem, estimate: Factors, kept: Bools) -> tuple[Floats, float]:
    """Weights for counts, and by how much they beat equal ones. The mean variance stays."""
    residual = problem.residual(estimate)
    means = problem.values - residual
    if not means.min() > -FEASIBLE * means.max():
        return np.ones(problem.size), 0.0
    shapes = np.vstack([np.ones(problem.size), means / means.mean() + _BACKGROUNDS[:, None]])
    best, evidence = likeliest(residual[kept] ** 2, shapes[:, kept])
    return shapes[best].mean() / shapes[best], evidence


def _counting_weights(problem: Problem, monitor: Monitor, solution: Solution) -> Floats | None:
    """An unweighted fit spreads the noise of large counts over all, so fit and weigh in turn."""
    estimate, kept = solution.estimate, _kept(problem, solution)
    weights, evidence = _likeliest_weights(problem, estimate, kept)
    for _ in range(_ROUNDS - 1 if evidence else 0):
        weighted = problem.weighted(weights * kept)
        estimate = least_squares(weighted, estimate, monitor, min_progress=1e-2, max_steps=5)[0]
        weights, evidence = _likeliest_weights(problem, estimate, kept)
    return weights if evidence > _SIGNIFICANT else None


def _tail_level(problem: Problem, monitor: Monitor, solution: Solution, least: float) -> float:
    """The mean eigenvalue outside the estimate, if the residual shows that it is above zero."""
    U, operator = solution.estimate.U, problem.operator
    outside = operator(np.eye(len(U)) - U @ U.conj().T)
    seen = unexplained(operator, solution.estimate, outside, monitor)
    shown, size = dot(seen, problem.residual(solution.estimate)), energy(seen)
    visible = size > FEASIBLE * operator.gain and shown > least * np.sqrt(solution.noise * size)
    return shown / size if visible else 0.0


def _with_tail(whole: Problem, monitor: Monitor, solution: Solution, *, counts: bool) -> Solution:
    problem, (U, s, _) = whole.weighted(solution.weights), solution.estimate
    (n, rank), kept = U.shape, _kept(whole, solution)
    if rank == n or problem.size * n * n > _DEAREST_STEP:
        return solution
    least = _DEVIATIONS_OF_COUNTS if counts else _DEVIATIONS
    if not (level := _tail_level(problem, monitor, solution, least)):
        return solution
    start = (U * s) @ U.conj().T + level * np.eye(n)
    estimate, noise = hermitian.decomposed(np.eye(n), start, "psd"), solution.noise
    # A fit within a cone uses about half of the freedom that it is offered.
    used = (problem.size - problem.spare(rank) + problem.whitened.size) / 2
    weights = solution.weights
    for number in range(_ROUNDS):
        if counts and number:
            weights = _likeliest_weights(whole, estimate, kept)[0] * kept
            problem = whole.weighted(weights)
        estimate = _hedged(problem, monitor, estimate, rank, noise)
        residual = problem.residual(estimate)
        noise = energy(residual) / max(problem.size - used, 1)
        monitor.record("tail", estimate, problem.relative(residual))
    effective = solution.effective_rank or rank
    return replace(
        solution,
        estimate=estimate,
        noise=noise,
        weights=weights,
        verdict=Verdict.FADING,
        effective_rank=effective,
    )


def _hedged(problem: Problem, monitor: Monitor, start: Factors, rank: int, noise: float) -> Factors:
    """The fit of full rank, X = LLᴴ, whose eigenvalues after `rank` have an exponential prior.

    Its mode is taken over their logarithms, which keeps them all above zero (Blume-Kohout 2010).
    """
    from scipy.optimize import minimize

    (U, s, _), operator = start, problem.operator
    strong, mean, share = U[:, :rank], _WIDER * s[rank:].mean(), operator.line_freedom / 2
    units = (operator.gain * s / noise + 1 / mean) ** -0.5  # They even out the curvature.

    def factor(x: Floats) -> Floats:
        return np.asarray(x.view(problem.kind).reshape(U.shape) * units)

    def cost(x: Floats) -> tuple[float, Floats]:
        monitor.tick(float(problem.size * U.size))
        L = factor(x)
        tail = L - strong @ (strong.conj().T @ L)
        residual = problem.residual(Factors(L, np.ones(len(s)), L.conj()))
        prior = energy(tail) / mean - 2 * np.linalg.slogdet(L)[1]
        slope = share * (tail / mean - np.linalg.inv(L).conj().T)
        slope -= operator.spread(residual) @ L / noise
        value = energy(residual) / (2 * noise) + share * prior
        return value, (2 * slope * units).ravel().view(float)

    first = (U * np.sqrt(np.maximum(s, 1e-6 * mean)) / units).ravel().view(float)
    L = factor(minimize(cost, first, jac=True, method="L-BFGS-B", options={"maxiter": _STEPS}).x)
    return operator.nearest(L, L.conj(), len(s))
