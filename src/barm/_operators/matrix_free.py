"""Measurements given by a sparse matrix or a `LinearOperator` on the flattened matrix."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

import numpy as np

from barm._operators.base import Operator, Reduction
from barm._operators.dense import Dense
from barm._support import checks
from barm._support.numbers import is_complex
from barm._support.types import Bools, Floats, Ints, Shape

# An operator with at most this many coefficients is made dense, so that it can be whitened.
SMALL = 2**24


class MatrixFree(Operator):
    """Wraps anything with `matvec` and `rmatvec` that acts on `X.ravel(order)`."""

    def __init__(self, linear: Any, shape: Shape, order: Literal["C", "F"]) -> None:
        self.shape, self.size = shape, int(linear.shape[0])
        self._linear = linear
        self._order: Literal["C", "F"] = order
        # A LinearOperator's stated type is often only a default, so ask for a product too.
        stated = checks.number_kind(getattr(linear, "dtype", None) or float, "A")
        shown = np.iscomplexobj(linear.matvec(np.ones(shape[0] * shape[1], stated)))
        self.kind = complex if shown else stated

    def _apply(self, product: Callable[[Floats], Any], x: Floats) -> Floats:
        """A real operator may drop an imaginary part, so it is given each part in turn."""
        if self.kind is float and is_complex(x):
            return self._apply(product, x.real.copy()) + 1j * self._apply(product, x.imag.copy())
        return np.asarray(product(x.astype(self.kind, copy=False)), self.kind).ravel()

    def __call__(self, matrix: Floats) -> Floats:
        return self._apply(self._linear.matvec, matrix.ravel(self._order))

    def adjoint(self, values: Floats) -> Floats:
        return self._apply(self._linear.rmatvec, values).reshape(self.shape, order=self._order)

    @cached_property
    def _dense(self) -> Dense | None:
        small = self.size * self.shape[0] * self.shape[1] <= SMALL
        return Dense(self.as_array()) if small else None

    def subset(self, keep: Bools | Ints) -> Operator:
        return self._dense.subset(keep) if self._dense else super().subset(keep)

    def reduce(self, values: Floats) -> Reduction:
        return self._dense.reduce(values) if self._dense else super().reduce(values)
