"""Measurements given by a sparse matrix or a `LinearOperator` on the flattened matrix."""

from functools import cached_property
from typing import Any, Literal

import numpy as np

from barm._operators.base import Operator, Reduction
from barm._operators.dense import Dense
from barm._support.types import Bools, Floats, Shape

# An operator with at most this many coefficients is made dense, so that it can be whitened.
_SMALL = 2**24


class MatrixFree(Operator):
    """Wraps anything with `matvec` and `rmatvec` that acts on `X.ravel(order)`."""

    def __init__(self, linear: Any, shape: Shape, order: Literal["C", "F"]) -> None:
        self.shape, self.size = shape, int(linear.shape[0])
        self._linear = linear
        self._order: Literal["C", "F"] = order

    def __call__(self, matrix: Floats) -> Floats:
        return np.asarray(self._linear.matvec(matrix.ravel(self._order)), np.float64).ravel()

    def adjoint(self, values: Floats) -> Floats:
        flat = np.asarray(self._linear.rmatvec(values), np.float64).ravel()
        return flat.reshape(self.shape, order=self._order)

    @cached_property
    def _dense(self) -> Dense | None:
        small = self.size * self.shape[0] * self.shape[1] <= _SMALL
        return Dense(self.as_array()) if small else None

    def subset(self, keep: Bools) -> Operator:
        return self._dense.subset(keep) if self._dense else super().subset(keep)

    def reduce(self, values: Floats) -> Reduction:
        return self._dense.reduce(values) if self._dense else super().reduce(values)
