"""The operator of matrix completion. Its time and memory follow the observed entries."""

from contextlib import AbstractContextManager
from functools import cached_property, partial

import numpy as np

from barm._kernels.simd import LANES
from barm._operators.base import Backprojection, LinearSystem, Operator, Whitening
from barm._operators.sides import LEAST_RIDGE, Side, padded
from barm._support.threads import serial_blas
from barm._support.types import Bools, Factors, Floats, Ints, Shape


class _SparseMatrix:
    """Values on a pattern, held in the order of each side."""

    def __init__(self, own: tuple[Side, Floats], other: tuple[Side, Floats]) -> None:
        self._own, self._other = own, other

    def __matmul__(self, other: Floats, /) -> Floats:
        side, values = self._own
        return side.multiply(values, padded(other))[:, : other.shape[1]]

    @property
    def T(self) -> "_SparseMatrix":
        return _SparseMatrix(self._other, self._own)


class Pattern(Operator):
    """Entries `(rows[e], cols[e])`, sorted by row and then by column. An entry may repeat."""

    def __init__(self, rows: Ints, cols: Ints, shape: Shape) -> None:
        self.shape, self.size = shape, len(rows)
        self.rows, self.cols = rows, cols
        # NumPy sorts narrow integers in linear time.
        self.column_order = np.argsort(cols.astype(np.min_scalar_type(shape[1])), kind="stable")
        self.by_row = Side(np.bincount(rows, minlength=shape[0]), cols)
        self.by_column = Side(np.bincount(cols, minlength=shape[1]), rows[self.column_order])

    def __call__(self, matrix: Floats) -> Floats:
        return matrix[self.rows, self.cols]

    def adjoint(self, values: Floats) -> Floats:
        n, m = self.shape
        return np.bincount(self._flat, values, n * m).reshape(n, m).astype(np.float64, copy=False)

    @cached_property
    def _flat(self) -> Ints:
        return self.rows * self.shape[1] + self.cols

    def whiten(self, values: Floats) -> Whitening:
        """Replace repeats of an entry with their mean."""
        first = np.ones(self.size, dtype=bool)
        first[1:] = (self.rows[1:] != self.rows[:-1]) | (self.cols[1:] != self.cols[:-1])
        if first.all():
            return Whitening(self, values, 0.0)
        group = np.cumsum(first) - 1
        means = np.bincount(group, values) / np.bincount(group)
        return Whitening(self.subset(first), means, float(np.linalg.norm(values - means[group])))

    def subset(self, keep: Bools) -> "Pattern":
        return Pattern(self.rows[keep], self.cols[keep], self.shape)

    def threads(self) -> AbstractContextManager[None]:
        return serial_blas()

    def measure(self, left: Floats, right: Floats) -> Floats:
        return self.by_row.sample(padded(left), padded(right))

    def backproject(self, values: Floats) -> tuple[Backprojection, Floats, Floats]:
        squares = values**2
        return (
            _SparseMatrix((self.by_row, values), (self.by_column, values[self.column_order])),
            np.bincount(self.rows, squares, self.shape[0]).astype(np.float64, copy=False),
            np.bincount(self.cols, squares, self.shape[1]).astype(np.float64, copy=False),
        )

    @cached_property
    def gain(self) -> float:
        return self.size / (self.shape[0] * self.shape[1])

    def freedom(self, rank: int) -> int:
        """A row or column with fewer entries than the rank can fit only those it has."""
        sides = (self.by_row, self.by_column)
        return sum(int(np.minimum(side.counts, rank).sum()) for side in sides) - rank**2

    def workspace(self, rank: int) -> float:
        width = rank + LANES
        return sum(self.shape) * width * (width + 24.0) + 8.0 * self.size

    def _oriented(self) -> tuple[Side, Side, int]:
        """The side with more lines, the other side, and the slice step that puts a pair so."""
        if self.shape[0] >= self.shape[1]:
            return self.by_row, self.by_column, 1
        return self.by_column, self.by_row, -1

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
        """Eliminate the longer side exactly, which halves the conjugate-gradient steps.

        The system that remains is preconditioned by its own side's k×k blocks. Under
        `project` it is factorised instead if that is cheap, since banded patterns make it stiff.
        """
        long, short, order = self._oriented()
        U, V = (padded(U), padded(V))[::order]
        left, right = (padded(left), padded(right))[::order]
        ridge, rank = padded(damping[None]), len(damping)
        long_blocks = long.inverse_grams(
            V, np.full(rank, LEAST_RIDGE * self.gain) if project else damping
        )
        precondition = None
        if project and self._factorises(V.shape[1]):
            precondition = long.schur_inverse(U, V, long_blocks, ridge)
        if precondition is None:
            precondition = partial(short.times_blocks, short.inverse_grams(U, damping))

        def product(x: Floats) -> Floats:
            result = long.schur_product(U, V, long_blocks, x)
            result += ridge * x
            return result

        def unpack(x: Floats) -> tuple[Floats, Floats]:
            y = long.times_blocks(long_blocks, left - long.multiply(long.sample(U, x), V))
            B, A = (y[:, :rank], x[:, :rank])[::order]
            return B, A

        alone = long.times_blocks(long_blocks, left)
        rhs = right - short.multiply(short.sample(V, alone), U)
        return LinearSystem(product, precondition, rhs, unpack)

    def _factorises(self, width: int) -> bool:
        """Whether factorising costs no more than a few dozen conjugate-gradient steps."""
        forming = np.sum(self._oriented()[0].counts ** 2.0) * width**2 / 2
        unknowns = min(self.shape) * width
        return unknowns <= 2000 and forming + unknowns**3 / 20 < 300 * self.size * width

    def refit(self, estimate: Factors, values: Floats) -> Factors:
        """Solve for the longer side's factor, as variable projection does."""
        long, _, order = self._oriented()
        V = (estimate.U, estimate.V)[::order][1]
        values = values if order == 1 else values[self.column_order]
        core = Factors.of_matrix(long.regress(values, V))
        U, V = (core.U, V @ core.V)[::order]
        return Factors(U, core.s, V)
