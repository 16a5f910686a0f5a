"""The entries of a sparse pattern grouped by row or by column, and the kernels' threaded calls."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import lapack

from barm._kernels import sparse
from barm._kernels.simd import LANES
from barm._support.threads import over_rows
from barm._support.types import Floats, Ints

_BATCH = 256
# Relative to the operator's gain: just enough to keep a block invertible.
LEAST_RIDGE = 1e-14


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
        out = np.zeros((len(self.counts), V.shape[1]))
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

    def regress(self, values: Floats, V: Floats, ridge: Floats | float = 0.0) -> Floats:
        """Each row's least-squares coefficients on an orthonormal V, which need not be padded."""
        rank, V = V.shape[1], padded(V)
        least = LEAST_RIDGE * len(self.index) / (len(self.counts) * len(V))
        blocks = self.inverse_grams(V, np.full(rank, least) + ridge)
        result = self.times_blocks(blocks, self.multiply(values, V))
        # One step of refinement wins back the digits that the normal equations lose.
        gradient = self.multiply(values - self.sample(result, V), V)
        gradient[:, :rank] -= ridge * result[:, :rank]
        return (result + self.times_blocks(blocks, gradient))[:, :rank]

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
