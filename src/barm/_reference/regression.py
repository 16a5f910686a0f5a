"""Least squares for one factor of X = UVᵀ, with the other held fixed."""

import numpy as np

from barm._linalg.pattern import Pattern
from barm._linalg.sides import LEAST_RIDGE
from barm._models.lowrank.problem import Problem
from barm._support.types import Floats


class Regression:
    def __init__(self, problem: Problem) -> None:
        A, self._values = problem.operator, problem.values
        self._operator = A if isinstance(A, Pattern) else A.as_array()

    def __call__(self, fixed: Floats, *, rows: bool, ridge: Floats | float = 0.0) -> Floats:
        """U for an orthonormal V if `rows`, else the reverse. `ridge` weighs each direction."""
        A, b = self._operator, self._values
        if isinstance(A, Pattern):
            side, values = (A.by_row, b) if rows else (A.by_column, b[A.column_order])
            return side.regress(values, fixed, ridge)
        J = (A if rows else A.mT) @ fixed
        flat = J.reshape(len(b), -1)
        gram = flat.T @ flat
        least = LEAST_RIDGE * np.trace(gram) / len(gram)
        gram.flat[:: len(gram) + 1] += np.broadcast_to(ridge + least, J.shape[1:]).ravel()
        return np.linalg.solve(gram, flat.T @ b).reshape(J.shape[1:]).astype(np.float64)
