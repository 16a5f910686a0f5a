"""Alternating minimisation (Jain, Netrapalli and Sanghavi 2013)."""

from collections.abc import Iterator

import numpy as np

from barm._models.lowrank.problem import Problem
from barm._reference.regression import Regression
from barm._support.types import Factors


def altmin(problem: Problem, rank: int | None, noise: float) -> Iterator[Factors]:
    """It stops at a relative residual of 1e-8, or when a sweep gains less than 1e-4 of it."""
    assert rank is not None
    solve, start = Regression(problem), problem.operator.adjoint(problem.values)
    U, misfit = Factors.of_matrix(start).leading(rank).U, np.inf
    while True:
        V = np.linalg.qr(solve(U, rows=False))[0]
        estimate = Factors.of_product(solve(V, rows=True), V)
        yield estimate
        U, previous, misfit = estimate.U, misfit, problem.relative(problem.residual(estimate))
        if misfit < 1e-8 or misfit > (1 - 1e-4) * previous:
            return
