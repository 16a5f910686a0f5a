"""Alternating minimisation (Jain, Netrapalli and Sanghavi 2013)."""

from collections.abc import Iterator

import numpy as np

from barm._operators.pattern import Pattern
from barm._solvers.problem import Problem
from barm._types import Factors, Floats


def altmin(problem: Problem, rank: int | None, noise: float) -> Iterator[Factors]:
    """It stops at a relative residual of 1e-8, or when a sweep gains less than 1e-4 of it."""
    assert rank is not None
    A, b = problem.operator, problem.values
    array = None if isinstance(A, Pattern) else A.as_array()

    def solve(fixed: Floats, *, rows: bool) -> Floats:
        if isinstance(A, Pattern):
            side, values = (A.by_row, b) if rows else (A.by_column, b[A.column_order])
            return side.regress(values, fixed)
        assert array is not None
        J = ((array if rows else array.mT) @ fixed).reshape(len(b), -1)
        gram = J.T @ J
        gram += 1e-14 * np.trace(gram) / len(gram) * np.eye(len(gram))
        return np.linalg.solve(gram, J.T @ b).reshape(-1, rank).astype(np.float64)

    U, misfit = Factors.of_matrix(A.adjoint(b)).leading(rank).U, np.inf
    while True:
        V = np.linalg.qr(solve(U, rows=False))[0]
        estimate = Factors.of_product(solve(V, rows=True), V)
        yield estimate
        U, previous, misfit = estimate.U, misfit, problem.relative(problem.residual(estimate))
        if misfit < 1e-8 or misfit > (1 - 1e-4) * previous:
            return
