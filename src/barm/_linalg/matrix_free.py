"""Operators of which only the two products are known."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

import numpy as np

from barm._linalg.base import Operator, Reduction
from barm._linalg.dense import Dense
from barm._support import checks
from barm._support.numbers import is_complex
from barm._support.types import Bools, Floats, Ints, folded

# An operator with at most this many coefficients is made dense, so that it can be whitened.
SMALL = 2**24


class _Products(Operator):
    @cached_property
    def _dense(self) -> Dense | None:
        small = self.size * self.shape[0] * self.shape[1] <= SMALL
        return Dense(self.as_array()) if small else None

    @property
    def setup(self) -> float:
        return float(self.size**2 * math.prod(self.shape) * (4 if self.kind is complex else 1))

    def subset(self, keep: Bools | Ints) -> Operator:
        return self._dense.subset(keep) if self._dense else super().subset(keep)

    def reduce(self, values: Floats) -> Reduction:
        return self._dense.reduce(values) if self._dense else super().reduce(values)


class Folded(_Products):
    """An operator on arrays of three or more axes, as one on their frames × cells."""

    def __init__(self, whole: Operator) -> None:
        self.shape, self.size, self.kind = folded(whole.shape), whole.size, whole.kind
        self._whole, self.gain = whole, whole.gain

    def __call__(self, matrix: Floats) -> Floats:
        return self._whole(matrix.reshape(self._whole.shape))

    def adjoint(self, values: Floats) -> Floats:
        return self._whole.adjoint(values).reshape(self.shape)

    def runs(self, length: int) -> Ints:
        return self._whole.runs(length)


class MatrixFree(_Products):
    """Wraps anything with `matvec` and `rmatvec` that acts on `X.ravel(order)`."""

    def __init__(self, linear: Any, axes: tuple[int, ...], order: Literal["C", "F"]) -> None:
        self.shape, self._axes, self.size = folded(axes), axes, int(linear.shape[0])
        self._linear = linear
        self._order: Literal["C", "F"] = order
        # A LinearOperator's stated type is often only a default, so ask for a product too.
        stated = checks.number_kind(getattr(linear, "dtype", None) or float, "A")
        shown = np.iscomplexobj(linear.matvec(np.ones(math.prod(axes), stated)))
        self.kind = complex if shown else stated

    def _apply(self, product: Callable[[Floats], Any], x: Floats) -> Floats:
        """A real operator may drop an imaginary part, so it is given each part in turn."""
        if self.kind is float and is_complex(x):
            return self._apply(product, x.real.copy()) + 1j * self._apply(product, x.imag.copy())
        return np.asarray(product(x.astype(self.kind, copy=False)), self.kind).ravel()

    def __call__(self, matrix: Floats) -> Floats:
        return self._apply(self._linear.matvec, matrix.reshape(self._axes).ravel(self._order))

    def adjoint(self, values: Floats) -> Floats:
        back = self._apply(self._linear.rmatvec, values)
        return back.reshape(self._axes, order=self._order).reshape(self.shape)
