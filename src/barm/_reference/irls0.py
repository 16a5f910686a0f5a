"""IRLS-0 (Mohan and Fazel 2012), with each weighted least-squares problem solved exactly.

As in the authors' release, the weight is built from a truncated SVD. It starts at the rank of the
information limit, and drops singular values for good once they fall below 1% of the largest.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np

from barm._linalg.dense import Dense
from barm._linalg.pattern import Pattern
from barm._models.lowrank.problem import Problem
from barm._reference.regression import Regression
from barm._support.types import Factors

_FLOOR = 1e-10


def irls0(problem: Problem, rank: int | None, noise: float) -> Iterator[Factors]:
    """The weight is (V diag(s²) Vᵀ + γI)⁻¹.

    With orthonormal measurements, a step is then a ridge regression on V, plus its residual
    projected back. The published schedule decays faster when FR < 0.4, which needs the rank.
    """
    if not isinstance(problem.operator, Pattern):
        problem = Problem(Dense(problem.operator.as_array()), problem.values)
    white = problem.whitened
    A, b, regress = white.operator, white.values, Regression(white)
    lam = problem.shape[0] * noise * (white.norm / problem.norm) ** 2
    estimate = Factors.of_matrix(A.adjoint(b)).leading(max(white.rank_limit, 1))
    unit = (estimate.s[0] / A.gain) ** 2  # The schedule is for a true matrix of spectral norm 1.
    decay = 1.1 if rank and A.freedom(rank) < 0.4 * white.size else 1.03
    X, misfits = estimate.dense(), []
    for step in count():
        gamma = max(1e-2 * decay**-step, _FLOOR)
        _, s, V = estimate.select(estimate.s > 1e-2 * estimate.s[0])
        ridge = gamma * unit + lam
        B = regress(V, rows=True, ridge=ridge / s**2)
        residual = b - A.measure(B, V)
        previous, X = X, B @ V.T + A.adjoint(residual) * (gamma * unit / ridge)
        U = np.linalg.qr(X @ V)[0]  # X moves little, so one power step keeps up with its SVD.
        core = Factors.of_matrix(U.T @ X)
        estimate = core._replace(U=U @ core.U)
        yield estimate
        misfits.append(white.relative(residual))
        stalled = gamma == _FLOOR and misfits[-1] > 0.97 * misfits[-100]
        if stalled or np.linalg.norm(X - previous) < 1e-7 * np.linalg.norm(X):
            return
