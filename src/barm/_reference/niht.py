"""Normalised iterative hard thresholding (Tanner and Wei 2013)."""

from collections.abc import Iterator

import numpy as np

from barm._models.lowrank.problem import Problem
from barm._support.numbers import energy
from barm._support.types import Factors


def niht(problem: Problem, rank: int | None, noise: float) -> Iterator[Factors]:
    """It also stops when the residual has fallen by under a thousandth a step for 15 steps."""
    assert rank is not None
    A, misfits = problem.operator, []
    U = Factors.of_matrix(A.adjoint(problem.values)).leading(rank).U
    X, residual = np.zeros(problem.shape), problem.values
    while True:
        G = A.adjoint(residual)
        within = U @ (U.conj().T @ G)
        step = energy(within) / (energy(A(within)) or 1.0)
        estimate = Factors.of_matrix(X + step * G).leading(rank)
        U, X = estimate.U, estimate.dense()
        residual = problem.values - A(X)
        yield estimate
        misfits.append(problem.relative(residual))
        if misfits[-1] < 1e-5 or (len(misfits) > 15 and misfits[-1] > 0.999**15 * misfits[-16]):
            return
