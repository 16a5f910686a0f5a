"""What a solver may ask of a measurement operator, with defaults that need only two products."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from barm._linalg.cholesky import BLAS_SPEED, MOST_UNKNOWNS, cholesky_solver
from barm._support import hermitian, memory
from barm._support.numbers import energy, squares, sums
from barm._support.types import Bools, Factors, Floats, Ints, Pair, Shape


class Backprojection(Protocol):
    """The n×m matrix `A*(y)`, in whatever form is cheap to multiply."""

    def __matmul__(self, other: Floats, /) -> Floats: ...

    @property
    def T(self) -> "Backprojection": ...


class LinearSystem(NamedTuple):
    """A positive definite system that stands for `(JᴴJ + ridges) (B, A) = descent`."""

    product: Callable[[Floats], Floats]
    precondition: Callable[[Floats], Floats]
    pack: Callable[[Pair], Floats]
    """Its right-hand side, from the descent."""
    unpack: Callable[[Floats, Pair], Pair]
    """B and A, from its solution and the descent."""


class Embedding(NamedTuple):
    """Where the rows, or the columns, of a reduced problem lie in the given one."""

    length: int
    used: Ints
    rotate: Callable[[Floats], Floats] | None = None
    """The unitary map from the basis in which the entries were sampled."""

    def __call__(self, factor: Floats, others: Floats | float = 0.0) -> Floats:
        """`others` fills the lines that the reduced problem lacks."""
        whole = np.empty((self.length, *factor.shape[1:]), np.result_type(float, factor))
        whole[:], whole[self.used] = others, factor
        if not (self.rotate and whole.size):
            return whole
        return self.rotate(whole.reshape(self.length, -1)).reshape(whole.shape)


class Reduction(NamedTuple):
    """An equivalent problem that is cheaper to solve, and the way back from its solution."""

    operator: "Operator"
    values: Floats
    rows: Embedding
    columns: Embedding
    order: Ints | slice = slice(None)
    """Which of the given measurements each of the reduced ones is."""

    def lift(self, estimate: Factors) -> Factors:
        return Factors(self.rows(estimate.U), estimate.s, self.columns(estimate.V))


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
    kind: Any = float
    """`complex` if the matrix is complex, whatever the values."""
    structure: hermitian.Structure | None = None
    """What the matrix is known to be. Steps then move one factor, and the other follows."""
    line_freedom = 1.0
    """The unknowns in each number of a factor, counted as the measurements are."""
    eliminated: int | None = None
    """The side, 0 for rows or 1 for columns, whose factor `refit` solves for."""

    @abstractmethod
    def __call__(self, matrix: Floats) -> Floats:
        """The measurements of a dense matrix."""

    @abstractmethod
    def adjoint(self, values: Floats) -> Floats:
        """The dense matrix `Σ values[i] · conj(Aᵢ)`."""

    def __repr__(self) -> str:
        noun = "matrix" if len(self.shape) == 2 else "array"
        size = "×".join(map(str, self.shape))
        return f"<barm operator: {self.size} measurements of a {size} {noun}>"

    @property
    def free(self) -> "Operator":
        """The same measurements without the `structure`, if they can stand without it."""
        return self

    def paired(self, chosen: Floats | Bools) -> Any:
        """`chosen`, made equal for measurements that are mirror images of each other."""
        return chosen

    def nearest(self, left: Floats, right: Floats, rank: int) -> Factors:
        """The matrix of this rank and of the `structure` that is nearest to `left @ right.T`."""
        if self.structure:
            return hermitian.nearest(left, right, self.structure, rank)
        return Factors.of_product(left, right).leading(rank)

    def reduce(self, values: Floats) -> Reduction:
        rows, cols = (Embedding(length, np.arange(length)) for length in self.shape)
        return Reduction(self, values, rows, cols)

    def whiten(self, values: Floats) -> Whitening:
        """Make the measurements orthonormal, where that is affordable."""
        return Whitening(self, values, 0.0)

    def temper(self, values: Floats, residual: Floats) -> tuple["Operator", Floats] | None:
        """Reweight so that `residual` would be white, if it holds noise and that is affordable."""
        return None

    def subset(self, keep: Bools | Ints) -> "Operator":
        return _Reweighted(self, np.arange(self.size)[keep], 1.0)

    def scaled(self, scale: Floats) -> "Operator":
        """Each measurement times its own number, which is not zero."""
        return _Reweighted(self, np.arange(self.size), scale)

    def runs(self, length: int) -> Ints:
        """A label for each measurement, shared by those that are taken or missed together.

        Unless an operator knows better, they are runs of this length.
        """
        return np.arange(self.size) // length

    def caution(self, values: Floats) -> str:
        """A sentence for the user, if these values seem to be meant for another operator."""
        return ""

    @property
    def setup(self) -> float:
        """The multiply-adds that a fit of one rank needs first, beyond what its size implies."""
        return 0.0

    def threads(self) -> AbstractContextManager[None]:
        """The thread settings under which this operator is fastest."""
        return nullcontext()

    def measure(self, left: Floats, right: Floats) -> Floats:
        """The measurements of `left @ right.T`."""
        return self(left @ right.T)

    def residual(self, values: Floats, left: Floats, right: Floats) -> Floats:
        return values - self.measure(left, right)

    def spread(self, values: Floats, *, roughly: bool = False) -> Backprojection:
        """`A*(values)`. `roughly` allows its products to have only seven digits."""
        return self.adjoint(values)

    def backproject(self, values: Floats) -> tuple[Backprojection, Floats, Floats]:
        """A rough `spread(values)`, with the sums of squares of its rows and of its columns."""
        matrix = self.adjoint(values)
        cells = squares(matrix)
        return matrix, cells.sum(axis=1), cells.sum(axis=0)

    @cached_property
    def gain(self) -> float:
        """The mean of `‖A(X)‖²` over matrices of unit norm."""
        probes = np.random.default_rng(0).choice([-1.0, 1.0], size=(4, self.size))
        mean = np.mean([energy(self.adjoint(probe)) for probe in probes])
        return float(mean) / (self.shape[0] * self.shape[1])

    def freedoms(self) -> Ints:
        """For each rank, how many measurements a matrix can fit, whatever their values."""
        ranks = np.arange(min(self.shape) + 1)
        return ranks * (sum(self.shape) - ranks)

    @property
    def dimension(self) -> int:
        """How many measurements fix a matrix of any rank."""
        return self.shape[0] * self.shape[1]

    def freedom(self, rank: int) -> int:
        return int(self.freedoms()[rank])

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
        array: Floats = np.empty((self.size, n, m), self.kind)
        for i in range(self.size):
            array[i] = self.adjoint(np.eye(1, self.size, i)[0]).conj()
        return array

    def rough_step_system(self, U: Floats, V: Floats, ridges: Pair) -> LinearSystem | None:
        """A cheaper `step_system` that is good for four or five digits, if there is one."""
        return None

    def step_system(self, U: Floats, V: Floats, ridges: Pair) -> LinearSystem:
        """J maps B (n×k) and A (m×k) to the measurements of `B Vᵀ + U Aᵀ`.

        `ridges` has a weight for each of the k directions of B, and another for A.
        """
        n, gram = self.shape[0], self.tangent_gram(U, V)
        ridge = np.repeat(ridges, self.shape, axis=0)
        return LinearSystem(
            product=lambda x: gram(x) + ridge * x,
            precondition=self.preconditioner(U, V, ridge),
            pack=np.vstack,
            unpack=lambda x, descent: (x[:n], x[n:]),
        )

    def product_work(self, rank: int) -> float:
        """Multiply-adds in one product of `step_system`, or what would take as long."""
        return self.shape[0] * self.shape[1] * (3.0 * rank + 30)

    def direct_work(self, rank: int) -> float:
        """The same for `direct_solver`; infinite if there is none."""
        return np.inf

    def direct_solver(self, U: Floats, V: Floats, ridges: Pair) -> Callable[[Pair], Pair]:
        """Factorise what `step_system` stands for."""
        J, n = self.jacobian(U, V), self.shape[0]
        solve = cholesky_solver(J.conj().T @ J, np.repeat(ridges, self.shape, axis=0))

        def solver(descent: Pair) -> Pair:
            x = solve(np.vstack(descent))
            return x[:n], x[n:]

        return solver

    def jacobian(self, U: Floats, V: Floats) -> Floats:
        """J as a p×(n + m)k array."""
        array = self.as_array()
        return np.hstack(
            [(array @ V).reshape(self.size, -1), (array.mT @ U).reshape(self.size, -1)]
        )

    def _jacobian_work(self, rank: int) -> float:
        """`direct_work` for an operator whose `jacobian` is cheap."""
        unknowns = sum(self.shape) * rank
        fits = unknowns <= MOST_UNKNOWNS and self.size * unknowns <= 2 * MOST_UNKNOWNS**2
        return (self.size / 2 + unknowns / 6) * unknowns**2 / BLAS_SPEED if fits else np.inf

    def tangent_gram(self, U: Floats, V: Floats) -> Callable[[Floats], Floats]:
        """`JᴴJ`, acting on B stacked above A."""
        n = self.shape[0]

        def gram(x: Floats) -> Floats:
            back = self.spread(self.measure(np.hstack([x[:n], U]), np.hstack([V, x[n:]])))
            return np.vstack([back @ V.conj(), back.T @ U.conj()])

        return gram

    def preconditioner(self, U: Floats, V: Floats, ridge: Floats) -> Callable[[Floats], Floats]:
        """`ridge` has a row for each row of B and of A."""
        scale = 1 / (self.gain + ridge)
        return lambda x: scale * x

    def line_covariances(self, U: Floats, V: Floats, ridges: Pair) -> Pair:
        """The inverse of each row's k×k block of `JᴴJ + ridges`, and of each column's."""
        rows, cols = (
            np.broadcast_to(np.diag(1 / (self.gain + ridge)), (length, len(ridge), len(ridge)))
            for ridge, length in zip(ridges, self.shape, strict=True)
        )
        return rows, cols

    def refit(self, factor: Floats, values: Floats, ridge: Floats) -> Floats:
        """The factor of the `eliminated` side that fits best, given the other."""
        raise NotImplementedError


class _Reweighted(Operator):
    """Some of the measurements of another operator, each times a number."""

    def __init__(self, whole: Operator, keep: Ints, scale: Floats | float) -> None:
        self.shape, self.size = whole.shape, len(keep)
        self.kind = complex if np.iscomplexobj(scale) else whole.kind
        self._whole, self._keep, self._scale = whole, keep, scale

    def __call__(self, matrix: Floats) -> Floats:
        return self._whole(matrix)[self._keep] * self._scale

    def adjoint(self, values: Floats) -> Floats:
        return self._whole.adjoint(
            sums(self._keep, values * np.conj(self._scale), self._whole.size)
        )
