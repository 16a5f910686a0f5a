"""Variational sparse Bayesian learning (Babacan, Luessi, Molina and Katsaggelos 2012)."""

from collections.abc import Iterator

import numpy as np

from barm._linalg.pattern import Pattern
from barm._models.lowrank.problem import Problem
from barm._support import memory
from barm._support.types import Factors, Floats

_HYPER = 1e-6


def vsbl(problem: Problem, rank: int | None, noise: float) -> Iterator[Factors]:
    """X = ABᵀ, with one precision for each pair of columns. It starts above the limit's rank."""
    if not isinstance(problem.operator, Pattern):
        raise ValueError('method="vsbl" handles only completion.')
    (n, m), p, unit = problem.shape, problem.size, problem.norm / np.sqrt(problem.size)
    k = min(n, m, problem.rank_limit + 5)
    memory.require(6.0 * (n + m) * k * k, 'method="vsbl"', 'Use method="auto".')
    Y, seen = problem.operator.adjoint(problem.values / unit), problem.operator.adjoint(np.ones(p))
    U, s, V = Factors.of_matrix(Y).leading(k)
    A, B, spread_b = U * np.sqrt(s), V * np.sqrt(s), np.tile(np.eye(k), (m, 1, 1))
    gamma, beta, X = (n + m) / (2 * s + n + m), unit**2 / noise if noise else 1.0, Y

    def posterior(
        Y: Floats, seen: Floats, F: Floats, spread: Floats
    ) -> tuple[Floats, Floats, Floats]:
        second = np.tensordot(seen, spread + F[:, :, None] * F[:, None, :], 1)
        covariance = np.linalg.inv(beta * second + np.diag(gamma))
        return beta * (covariance @ (Y @ F)[:, :, None])[:, :, 0], covariance, second

    while True:
        A, spread_a, _ = posterior(Y, seen, B, spread_b)
        B, spread_b, second = posterior(Y.T, seen.T, A, spread_a)
        energy = np.sum(A**2, axis=0) + np.sum(B**2, axis=0)
        energy += np.einsum("ijj->j", spread_a) + np.einsum("ijj->j", spread_b)
        gamma = (2 * _HYPER + n + m) / (2 * _HYPER + energy)
        previous, X = X, A @ B.T
        if not noise:
            doubt = np.vdot(second, spread_b) + np.einsum(
                "ij,ijk,ik", B, np.tensordot(seen.T, spread_a, 1), B
            )
            misfit = (
                np.sum(problem.residual(Factors(A, np.full(len(gamma), unit), B)) ** 2) / unit**2
            )
            beta = (p + 2 * _HYPER) / (misfit + doubt + 2 * _HYPER)
        keep = np.flatnonzero(gamma < 1e4 * gamma.min())
        A, B, gamma, spread_b = A[:, keep], B[:, keep], gamma[keep], spread_b[:, keep][:, :, keep]
        estimate = Factors.of_product(A * unit, B)
        yield estimate.select(estimate.s > 1e-6 * max(estimate.s[0], unit))
        if np.linalg.norm(X - previous) < 1e-6 * (np.linalg.norm(X) + 1):
            return
