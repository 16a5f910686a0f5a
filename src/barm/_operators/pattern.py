"""The operator of matrix completion. Its time and memory follow the observed entries."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack

from barm._kernels import sparse
from barm._kernels.simd import LANES
from barm._operators.base import Backprojection, LinearSystem, Operator, Whitening
from barm._threads import over_rows, serial_blas
from barm._types import Bools, Factors, Floats, Ints, Shape

_BATCH = 256
# Relative to the operator's gain: just enough to keep a block invertible.
_LEAST_RIDGE = 1e-14


def padded(factor: Floats) -> Floats:
    """A copy with zero columns added to reach the width that the kernels need."""
    rows, rank = factor.shape
    result = np.zeros((rows, -(-rank // LANES) * LANES))
    result[:, :rank] = factor
    return result


class Side:
    """The entries grouped by row, or by column. Factors passed in and out are `padded`."""

    def __init__(self, counts: Ints, index: Ints) -> None:
        self.counts = counts
        self.starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.intp)
        self.index = index.astype(np.uint32)
        self._entries = np.empty(len(index))

    def sample(self, U: Floats, V: Floats) -> Floats:
        out = np.zeros(len(self.index))
        over_rows(
            lambda a, b: sparse.sample(a, b, self.starts, self.index, U, V, out),
            self.starts,
            out.size * U.shape[1],
        )
        return out

    def multiply(self, values: Floats, V: Floats) -> Floats:
        out = np.empty((len(self.counts), V.shape[1]))
        over_rows(
            lambda a, b: sparse.multiply(a, b, self.starts, self.index, values, V, out),
            self.starts,
            values.size * V.shape[1],
        )
        return out

    def inverse_grams(self, V: Floats, ridge: Floats) -> Floats:
        width = V.shape[1]
        out = np.empty((len(self.counts) * width, width))
        over_rows(
            lambda a, b: sparse.inverse_grams(a, b, self.starts, self.index, V, ridge[None], out),
            self.starts,
            (len(self.index) / 2 + len(out)) * width**2,
        )
        return out

    def sum_over_inverse_grams(
        self, V: Floats, ridges: Floats, task: Callable[[slice, Floats], Floats]
    ) -> Floats:
        """Sum `task(rows, blocks)` over a few rows at a time, each row with a ridge of its own."""
        width = V.shape[1]

        def part(first: int, stop: int) -> Floats:
            results = []
            for start in range(first, stop, _BATCH):
                rows = slice(start, min(start + _BATCH, stop))
                count, starts = rows.stop - start, self.starts[start : rows.stop + 1]
                out = np.empty((count * width, width))
                sparse.inverse_grams(0, count, starts, self.index, V, ridges[rows], out)
                results.append(task(rows, out.reshape(count, width, width)))
            return sum(results[1:], results[0])

        first, *others = over_rows(part, self.starts, len(self.index) * width**2)
        return sum(others, first)

    def regress(self, values: Floats, V: Floats) -> Floats:
        """Each row's least-squares coefficients on an orthonormal V, which need not be padded."""
        rank, V = V.shape[1], padded(V)
        ridge = _LEAST_RIDGE * len(self.index) / (len(self.counts) * len(V))
        blocks = self.inverse_grams(V, np.full(rank, ridge))
        result = self.times_blocks(blocks, self.multiply(values, V))
        # One step of refinement wins back the digits that the normal equations lose.
        result += self.times_blocks(blocks, self.multiply(values - self.sample(result, V), V))
        return result[:, :rank]

    def times_blocks(self, blocks: Floats, x: Floats) -> Floats:
        out = np.empty_like(x)
        over_rows(lambda a, b: sparse.times_blocks(a, b, blocks, x, out), self.starts, blocks.size)
        return out

    def schur_product(self, U: Floats, V: Floats, blocks: Floats, x: Floats) -> Floats:
        def part(first: int, stop: int) -> Floats:
            out = np.zeros(x.shape)
            scratch = self._entries, np.empty((2, x.shape[1]))
            sparse.schur_product(
                first, stop, self.starts, self.index, U, V, blocks, x, *scratch, out
            )
            return out

        result, *others = over_rows(part, self.starts, 4 * len(self.index) * x.shape[1])
        for other in others:
            result += other
        return result

    def schur_inverse(
        self, U: Floats, V: Floats, blocks: Floats, ridge: Floats
    ) -> Callable[[Floats], Floats] | None:
        """Solves with `schur_product` plus a ridge, by factorising its matrix."""
        matrix = np.zeros((V.size, V.size))
        sparse.schur_matrix(self.starts, self.index, U, V, blocks, np.empty_like(V[:1]), matrix)
        matrix.flat[:: V.size + 1] += np.tile(np.where(ridge > 0, ridge, 1.0).ravel(), len(V))
        # Rounding can make the matrix indefinite. A shifted one still preconditions well.
        for shift in (0.0, 1e-12, 1e-9, 1e-6):
            shifted = matrix + shift * np.diag(np.full(V.size, matrix.diagonal().max()))
            upper, failed = lapack.dpotrf(shifted.T, overwrite_a=True, clean=False)
            if not failed:
                return partial(_cholesky_solve, upper)
        return None


def _cholesky_solve(upper: Floats, x: Floats) -> Floats:
    solution: Floats = lapack.dpotrs(upper, x.ravel())[0]
    return solution.reshape(x.shape)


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
        self.column_order = np.argsort(cols, kind="stable")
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
            V, np.full(rank, _LEAST_RIDGE * self.gain) if project else damping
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
