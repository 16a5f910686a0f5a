"""BARM as Xin and Wipf state it (arXiv 1406.2504), in their symbols.

X is n×m, λ is the noise variance, and Aᵢ is the part of A that acts on column i. The terms that
involve Σ_b are in `posterior`. Departures from the paper:

- Ψ starts at the identity times the data's mean square, and λ = 1e-10 is relative to that too,
  so that results do not depend on units.
- The paper gives no update for ν. The one here is the EM update, so the cost still never rises.
  It starts only once Ψ alone has stalled: scales that are free from the start slow the descent.
- In the symmetric updates Ψc (n×n) sums over the m columns and Ψr (m×m) over the n rows. The
  paper's sum limits mix the two.
- For complex data the priors are circular, and Ψr is the covariance of a row, unconjugated.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from barm._models.lowrank.paper.posterior import posterior_for
from barm._models.lowrank.paper.terms import TwoSided, square_root
from barm._models.lowrank.problem import Problem
from barm._models.lowrank.solution import Solution, Verdict
from barm._support.monitor import Monitor
from barm._support.numbers import squares
from barm._support.types import Factors, Floats, Shape

_EXACT_LAMBDA = 1e-10
_STALLED = 1e-3  # A fall in the cost, for each measurement.
_DEFAULT_MAX_ITER = 2000


class Iterate(NamedTuple):
    mean: Floats
    cost: float | None = None


def column_form(
    problem: Problem, noise: float, monitor: Monitor, *, learn_scales: bool = False
) -> Iterator[Iterate]:
    """Section III: column i has the prior N(0, νᵢΨ). Yields each mean and its cost."""
    n, m = problem.shape
    posterior = posterior_for(problem, monitor.tick)
    variance, lam = _units(problem, noise)
    psi, nu, cost, released = variance * np.eye(n, dtype=problem.kind), np.ones(m), np.inf, False
    while True:
        terms = posterior.one_sided(psi, nu, lam)
        X = psi @ terms.dual * nu
        yield Iterate(X, terms.cost)
        psi = ((X / nu) @ X.conj().T + _gradient(psi, terms.information, m)) / m
        released, cost = released or cost - terms.cost < _STALLED * problem.size, terms.cost
        if learn_scales and released:
            terms = posterior.one_sided(psi, nu, lam)
            fit = np.sum(squares(square_root(psi).conj().T @ terms.dual), axis=0)
            nu = np.maximum(nu + nu**2 * (fit - terms.traces) / n, 1e-30)


def symmetric_form(problem: Problem, noise: float, monitor: Monitor) -> Iterator[Iterate]:
    terms = posterior_for(problem, monitor.tick)
    units = _units(problem, noise)
    return map(Iterate, symmetric_updates(terms, problem.shape, *units, problem.kind))


def symmetric_updates(
    terms: TwoSided, shape: Shape, variance: float, lam: float, kind: type = float
) -> Iterator[Floats]:
    """Section V and the appendix: the prior covariance is ½(Ψr ⊗ I + I ⊗ Ψc). Yields each mean."""
    n, m = shape
    psi_c, psi_r = variance * np.eye(n, dtype=kind), variance * np.eye(m, dtype=kind)
    while True:
        X = terms.symmetric_mean(psi_c, psi_r, lam)
        yield X
        psi_c = (X @ X.conj().T + _gradient(psi_c, terms.information(psi_c, lam), m)) / m
        psi_r = (X.T @ X.conj() + _gradient(psi_r, terms.information(psi_r, lam, rows=True), n)) / n


def implicit_penalty(problem: Problem, X: Floats, lam: float) -> float:
    """The penalty that the column form's cost puts on a feasible X: min over Ψ of its bound."""
    n, m = problem.shape
    posterior, psi = posterior_for(problem, lambda: None), np.eye(n)
    for _ in range(200):
        psi = (X @ X.T + _gradient(psi, posterior.information(psi, lam), m)) / m
        psi += 1e-3 * lam * np.eye(n)
    terms = posterior.one_sided(psi, np.ones(m), lam)
    log_determinant = terms.cost - np.vdot(terms.dual, X)
    return float(np.vdot(X, np.linalg.solve(psi, X)) + log_determinant)


def _gradient(psi: Floats, information: Floats, count: int) -> Floats:
    """∇ = Σᵢ Ψ − Ψ Aᵢᴴ Σ_b⁻¹ Aᵢ Ψ, the sum of the posterior covariances.

    `information` is of order 1/λ, so the product is taken in the eigenbasis of Ψ. There, rounding
    cannot leak from the large eigenvalues into the small ones.
    """
    F = square_root(psi)
    half = F @ square_root(count * np.eye(len(psi)) - F.conj().T @ information @ F)
    return half @ half.conj().T


def _units(problem: Problem, noise: float) -> tuple[float, float]:
    """The mean square of X that the measurements suggest, and λ."""
    n, m = problem.shape
    variance = problem.norm**2 / (problem.operator.gain * n * m)
    return variance, max(noise, _EXACT_LAMBDA * problem.norm**2 / problem.size)


def _change(previous: Floats, current: Floats) -> float:
    return float(np.linalg.norm(current - previous) / (np.linalg.norm(current) or 1.0))


def follow(
    iterates: Iterator[Iterate], name: str, problem: Problem, noise: float, monitor: Monitor
) -> Iterator[Factors]:
    """Record each iterate and yield its SVD, until the mean stops moving."""
    tolerance = max(1e-9, 1e-3 * np.sqrt(noise * problem.size) / problem.norm)
    previous = np.zeros(problem.shape)
    for mean, cost in iterates:
        estimate = Factors.of_matrix(mean)
        estimate = estimate.select(estimate.s > 1e-6 * estimate.s[0])
        misfit = problem.relative(problem.values - problem.operator(mean))
        monitor.record(name, estimate, misfit, problem.lift, cost)
        yield estimate
        if _change(previous, mean) < tolerance:
            return
        previous = mean
        monitor.tick()


def run(
    iterates: Iterator[Iterate], name: str, problem: Problem, noise: float, monitor: Monitor
) -> Solution:
    """Run one of the two forms to its end."""
    for count, estimate in enumerate(follow(iterates, name, problem, noise, monitor), start=1):
        if monitor.max_iter is None and count == _DEFAULT_MAX_ITER:
            return Solution(estimate, noise, Verdict.UNFINISHED)
    return Solution(estimate, noise)
