"""Gauss-Newton matrix recovery (Zilber and Nadler 2022), in its "setting" variant."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from barm._linalg.base import Operator
from barm._models.lowrank.problem import Problem
from barm._support.types import Factors, Floats

_INNER_STEPS = 2000


def _linearised(operator: Operator, U: Floats, V: Floats) -> Any:
    """From the stacked new factors B and A to the measurements of `B Vᵀ + U Aᵀ`."""
    from scipy.sparse.linalg import LinearOperator

    def measure(x: Floats) -> Floats:
        B, A = np.split(x.reshape(-1, U.shape[1]), [len(U)])
        return operator.measure(np.hstack([B, U]), np.hstack([V, A]))

    def back(values: Floats) -> Floats:
        R = operator.spread(np.ascontiguousarray(values).ravel())
        return np.vstack([R @ V, R.T @ U]).ravel()

    return LinearOperator((operator.size, U.size + V.size), measure, back, dtype=np.float64)


def gnmr(problem: Problem, rank: int | None, noise: float) -> Iterator[Factors]:
    """From a spectral start, each step takes the least-norm factors of the linearised problem.

    It stops when the relative residual, or its change, is below 1e-12.
    """
    from scipy.sparse.linalg import lsqr

    assert rank is not None
    operator, misfit = problem.operator, np.inf
    start = Factors.of_matrix(operator.adjoint(problem.values) / operator.gain).leading(rank)
    U, V = start.U * np.sqrt(start.s), start.V * np.sqrt(start.s)
    while True:
        target = problem.values + operator.measure(U, V)
        x = lsqr(_linearised(operator, U, V), target, atol=1e-15, btol=1e-15, iter_lim=_INNER_STEPS)
        B, A = np.split(x[0].reshape(-1, U.shape[1]), [len(U)])
        estimate = Factors.of_product(np.hstack([B - U, U]), np.hstack([V, A])).leading(rank)
        yield estimate
        U, V, previous, misfit = B, A, misfit, problem.relative(problem.residual(estimate))
        if min(misfit, abs(previous - misfit)) < 1e-12:
            return
