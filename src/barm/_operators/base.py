"""What a solver may ask of a measurement operator, with defaults that need only two products."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from barm._operators.coverage import Coverage
from barm._support import memory
from barm._support.types import Bools, Factors, Floats, Shape, freedom


class Backprojection(Protocol):
    """The n×m matrix `A*(y)`, in whatever form is cheap to multiply."""

    def __matmul__(self, other: Floats, /) -> Floats: ...

    @property
    def T(self) -> "Backprojection": ...


class LinearSystem(NamedTuple):
    """A positive definite system, and the map from its solution to the pair (B, A) of a step."""

    product: Callable[[Floats], Floats]
    precondition: Callable[[Floats], Floats]
    rhs: Floats
    unpack: Callable[[Floats], tuple[Floats, Floats]]


class Reduction(NamedTuple):
    """An equivalent problem that is cheaper to solve, and the way back from its solution."""

    operator: "Operator"
    values: Floats
    lift: Callable[[Factors], Factors]


class Whitening(NamedTuple):
    """Orthonormal measurements with the same solutions; `conflict` is the misfit none can avoid."""

    operator: "Operator"
    values: Floats
    conflict: float


class Operator(ABC):
    """A linear map from matrices of shape `shape` to `size` measurements.

    Call it on a matrix to measure it; `adjoint` maps measurements back. The other methods serve
    the solvers and may change.
    """

    shape: Shape
    size: int

    @abstractmethod
    def __call__(self, matrix: Floats) -> Floats:
        """The measurements of a dense matrix."""

    @abstractmethod
    def adjoint(self, values: Floats) -> Floats:
        """The dense matrix `Σ values[i] · Aᵢ`."""

    def __repr__(self) -> str:
        return (
            f"<barm operator: {self.size} measurements of a {self.shape[0]}×{self.shape[1]} matrix>"
        )

    def reduce(self, values: Floats) -> Reduction:
        return Reduction(self, values, lambda factors: factors)

    def coverage(self, rank: int) -> Coverage:
        """Which rows and columns the measurements reach well enough for this rank."""
        return Coverage.full()

    def whiten(self, values: Floats) -> Whitening:
        """Make the measurements orthonormal, where that is affordable."""
        return Whitening(self, values, 0.0)

    def temper(self, values: Floats, residual: Floats) -> tuple["Operator", Floats] | None:
        """Reweight so that `residual` would be white, if it holds noise and that is affordable."""
        return None

    def subset(self, keep: Bools) -> "Operator":
        return _Subset(self, keep)

    def threads(self) -> AbstractContextManager[None]:
        """The thread settings under which this operator is fastest."""
        return nullcontext()

    def measure(self, left: Floats, right: Floats) -> Floats:
        """The measurements of `left @ right.T`."""
        return self(left @ right.T)

    def backproject(self, values: Floats) -> tuple[Backprojection, Floats, Floats]:
        """`A*(values)`, with the sums of squares of its rows and of its columns."""
        matrix = self.adjoint(values)
        squares = matrix**2
        return matrix, squares.sum(axis=1), squares.sum(axis=0)

    @cached_property
    def gain(self) -> float:
        """The mean of `‖A(X)‖²` over matrices of unit norm."""
        probes = np.random.default_rng(0).choice([-1.0, 1.0], size=(4, self.size))
        energy = np.mean([np.sum(self.adjoint(probe) ** 2) for probe in probes])
        return float(energy) / (self.shape[0] * self.shape[1])

    def freedom(self, rank: int) -> int:
        """How many measurements a matrix of this rank can fit, whatever their values."""
        return freedom(self.shape, rank)

    def workspace(self, rank: int) -> float:
        """Doubles that a step at this rank allocates."""
        n, m = self.shape
        return 4.0 * n * m + 24.0 * (n + m) * rank + 8.0 * self.size

    def as_array(self) -> Floats:
        """All measurement matrices, as a (p, n, m) array."""
        n, m = self.shape
        memory.require(
            self.size * n * m, "The operator as a dense array", 'Use method="auto" instead.'
        )
        array = np.empty((self.size, n, m))
        for i in range(self.size):
            array[i] = self.adjoint(np.eye(1, self.size, i)[0])
        return array

    def step_system(
        self,
        U: Floats,
        V: Floats,
        damping: Floats,
        left: Floats,
        right: Floats,
        *,
        project: bool = False,
    ) -> LinearSystem:
        """The system `(JᵀJ + diag(damping)) (B, A) = (left, right)`.

        J maps B (n×k) and A (m×k) to the measurements of `B Vᵀ + U Aᵀ`. `damping` has one weight
        for each of the k directions. With `project`, a factor that `refit` solves for is undamped.
        """
        n = self.shape[0]
        gram = self.tangent_gram(U, V)
        return LinearSystem(
            product=lambda x: gram(x) + damping * x,
            precondition=self.preconditioner(U, V, damping),
            rhs=np.vstack([left, right]),
            unpack=lambda x: (x[:n], x[n:]),
        )

    def tangent_gram(self, U: Floats, V: Floats) -> Callable[[Floats], Floats]:
        """`JᵀJ`, acting on B stacked above A."""
        n = self.shape[0]

        def gram(x: Floats) -> Floats:
            back = self.adjoint(self.measure(np.hstack([x[:n], U]), np.hstack([V, x[n:]])))
            return np.vstack([back @ V, back.T @ U])

        return gram

    def preconditioner(self, U: Floats, V: Floats, damping: Floats) -> Callable[[Floats], Floats]:
        scale = 1 / (self.gain + damping)
        return lambda x: scale * x

    def refit(self, estimate: Factors, values: Floats) -> Factors:
        """Improve a fit by solving for one factor exactly, where that is cheap."""
        return estimate


class _Subset(Operator):
    """Some of the measurements of another operator."""

    def __init__(self, whole: Operator, keep: Bools) -> None:
        self.shape, self.size = whole.shape, int(keep.sum())
        self._whole, self._keep = whole, keep

    def __call__(self, matrix: Floats) -> Floats:
        return self._whole(matrix)[self._keep]

    def adjoint(self, values: Floats) -> Floats:
        padded = np.zeros(self._whole.size)
        padded[self._keep] = values
        return self._whole.adjoint(padded)
