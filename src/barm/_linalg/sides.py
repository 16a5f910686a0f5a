"""The entries of a sparse pattern grouped by row or by column, and the kernels' threaded calls."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Any, Self

import numpy as np

from barm import _kernels as kernels
from barm._kernels import LANES
from barm._support.threads import over_rows, summed_over_rows
from barm._support.types import Array, Floats, Ints, Pair

_FEW = 10_000
_BATCH, _NONE = 256, np.zeros(0)
# Relative to the operator's gain: just enough to keep a block invertible.
LEAST_RIDGE = 1e-14


def sorted_by(keys: Array, counts: Ints, order: Ints | None = None) -> Ints:
    """The positions in `order`, or all, sorted stably by `keys`, which occur `counts` times."""
    keys = keys if order is None else keys[order]
    if len(keys) <= _FEW or len(counts) <= 2**16:  # NumPy sorts short integers by their digits.
        out = np.argsort(keys if len(keys) <= _FEW else keys.astype(np.uint16), stable=True)
    else:
        out = np.empty(len(keys), dtype=np.intp)
        kernels.entries.grouped(keys, np.cumsum(counts) - counts, out)
    return out if order is None else order[out]


def width(rank: int) -> int:
    """The least width that holds `rank` columns and suits the kernels."""
    return -(-rank // LANES) * LANES


def aligned(rows: int, columns: int, kind: Any = np.float64) -> Array:
    """Zeros that start at a line of the cache, if they are many."""
    if rows * columns < 4096 and kind is not np.float32:
        return np.zeros((rows, columns), kind)
    flat = np.zeros(rows * columns + 16, kind)
    skip = -flat.__array_interface__["data"][0] % 64 // flat.itemsize
    return flat[skip : skip + rows * columns].reshape(rows, columns)


def padded(factor: Floats, *like: Floats) -> Floats:
    """A copy with zero columns added to reach that width. It is complex if any argument is."""
    rows, rank = factor.shape
    result = aligned(rows, width(rank), np.result_type(float, factor, *like).type)
    result[:, :rank] = factor
    return result


class Side:
    """The entries grouped by row, or by column. Factors passed in and out are `padded`."""

    def __init__(self, counts: Ints, index: Array) -> None:
        self.counts, self.longest = counts, int(counts.max(initial=0))
        self.starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.intp)
        self.index = index.view(np.uint32) if index.dtype.itemsize == 4 else index.astype(np.uint32)
        self.weights: Floats | None = None

    def weighted(self, weights: Floats | None) -> Self:
        """The same entries, with these precisions in the blocks and in `schur_product`."""
        side = copy(self)
        side.weights = weights
        return side

    @property
    def has_repeats(self) -> bool:
        return kernels.entries.repeats(self.starts, self.index)

    @property
    def kernel_weights(self) -> Floats:
        """Empty if there are none, so that one compiled kernel serves both cases."""
        return _NONE if self.weights is None else self.weights

    def transposed(self, columns: int) -> "Side":
        """The same entries, grouped by their other line."""
        size, out = len(self.index), np.empty(len(self.index), dtype=np.uint32)

        def count(first: int, stop: int) -> tuple[int, Ints]:
            counts = np.zeros(columns, dtype=np.intp)
            kernels.entries.count(self.starts[first], self.starts[stop], self.index, counts)
            return first, counts

        firsts, counts = zip(*over_rows(count, self.starts, 16 * size), strict=True)
        other = Side(np.sum(counts, axis=0), out)
        places = dict(zip(firsts, other.starts[:-1] + np.cumsum(counts, 0) - counts, strict=True))
        given = self.starts, self.index
        over_rows(
            lambda a, b: kernels.entries.transpose(a, b, *given, places[a], out),
            self.starts,
            16 * size,
        )
        return other

    def energies(self, values: Floats, columns: int) -> Pair:
        """The sums of squares of each line of this side, and of the other."""
        own = np.empty(len(self.counts))

        def part(first: int, stop: int) -> Floats:
            others = np.zeros(columns)
            kernels.entries.line_sums(first, stop, self.starts, self.index, values, own, others)
            return others

        return own, summed_over_rows(part, self.starts, 8 * len(values))

    @property
    def scale(self) -> Floats:
        return np.ones(len(self.index)) if self.weights is None else np.sqrt(self.weights)

    def weigh(self, values: Floats) -> Floats:
        return values if self.weights is None else values * self.weights

    def sample(self, U: Floats, V: Floats, base: Floats | None = None) -> Floats:
        out = np.zeros(len(self.index), U.dtype) if base is None else base.copy()
        over_rows(
            lambda a, b: kernels.sparse.sample(a, b, self.starts, self.index, U, V, out),
            self.starts,
            out.size * U.shape[1],
        )
        return out

    def multiply(self, values: Floats, V: Floats) -> Floats:
        """The sparse matrix of `values` times conj(V)."""
        out = np.zeros((len(self.counts), V.shape[1]), V.dtype)
        over_rows(
            lambda a, b: kernels.sparse.multiply(a, b, self.starts, self.index, values, V, out),
            self.starts,
            values.size * V.shape[1],
        )
        return out

    def inverse_grams(self, V: Floats, ridge: Floats) -> Floats:
        """`ridge` is for all rows, or has a row for each."""
        width, ridges = V.shape[1], np.atleast_2d(ridge)
        out = np.empty((len(self.counts) * width, width), V.dtype)
        over_rows(
            lambda a, b: kernels.sparse.inverse_grams(
                a, b, self.starts, self.index, self.kernel_weights, V, ridges, out
            ),
            self.starts,
            (len(self.index) / 2 + len(out)) * width**2,
        )
        return out

    def sum_over_inverse_grams(
        self,
        V: Floats,
        ridges: Floats,
        task: Callable[[slice, Floats], Floats],
        quick: Callable[[slice], Array | None] = lambda rows: None,
    ) -> Floats:
        """Sum `task(rows, blocks)` over a few rows at a time, each row with a ridge of its own.

        `quick` may supply some rows' blocks.
        """
        width = V.shape[1]

        def part(first: int, stop: int) -> Floats:
            results = []
            for start in range(first, stop, _BATCH):
                rows = slice(start, min(start + _BATCH, stop))
                count, starts = rows.stop - start, self.starts[start : rows.stop + 1]
                if (out := quick(rows)) is None:
                    out = np.empty((count * width, width))
                    given = starts, self.index, self.kernel_weights, V, ridges[rows]
                    kernels.sparse.inverse_grams(0, count, *given, out)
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
        over_rows(
            lambda a, b: kernels.sparse.times_blocks(a, b, blocks, x, out), self.starts, blocks.size
        )
        return out

    def schur_product(self, U: Floats, V: Floats, blocks: Floats, x: Floats) -> Floats:
        values = np.empty(len(self.index), x.dtype)

        def part(first: int, stop: int) -> Floats:
            out = aligned(len(x), x.shape[1], x.dtype.type)
            scratch = values, np.empty(self.longest, x.dtype), np.empty((2, x.shape[1]), x.dtype)
            kernels.sparse.schur_product(
                first,
                stop,
                self.starts,
                self.index,
                self.kernel_weights,
                U,
                V,
                blocks,
                x,
                *scratch,
                out,
            )
            return out

        return summed_over_rows(part, self.starts, 4 * len(self.index) * x.shape[1])

    def quadratic_forms(self, V: Floats, blocks: Floats) -> Floats:
        out = np.empty(len(self.index))
        over_rows(
            lambda a, b: kernels.sparse.quadratic_forms(
                a, b, self.starts, self.index, V, blocks, out
            ),
            self.starts,
            out.size * V.shape[1] ** 2,
        )
        return self.weigh(out)

    def orthogonalise(self, V: Floats, ridge: Floats) -> tuple[Floats, Floats]:
        """Q, padded, and T of `direct.orthogonalise`."""
        rank, roots, scale = len(ridge), np.sqrt(ridge), self.scale
        Q = np.zeros((len(self.index), V.shape[1]), V.dtype)
        T = np.empty((len(self.counts), rank, rank), V.dtype)

        def part(first: int, stop: int) -> None:
            work = np.empty((rank, self.longest + rank + LANES), V.dtype)
            kernels.direct.orthogonalise(
                first, stop, self.starts, self.index, scale, V, roots, work, Q, T
            )

        over_rows(part, self.starts, 2 * Q.size * rank)
        return Q, T

    def regress_stably(self, values: Floats, V: Floats, ridge: Floats) -> Floats:
        """`regress` for any positive ridge, however ill-conditioned the rows are."""
        Q, T = self.orthogonalise(padded(V, values), ridge)
        sums = self.line_totals(values, Q)
        result: Floats = np.einsum("iab,ib->ia", T, sums[:, : len(ridge)])
        return result

    def line_totals(self, values: Floats, Q: Floats) -> Floats:
        """Each line's sum of `values` times conj(Q), which has a row for each entry."""
        sums = np.zeros((len(self.counts), Q.shape[1]), Q.dtype)
        kernels.sparse.multiply(0, len(sums), self.starts, self._own_index, values, Q, sums)
        return sums

    def add_schur_matrix(self, places: Ints, rank: int, U: Floats, Q: Floats, out: Floats) -> None:
        """As `direct.schur_matrix`, with the other side's lines in these `places`."""
        index = places.astype(np.uint32)[self.index]
        kernels.direct.schur_matrix(self.starts, index, self.scale, rank, U, Q, out)

    @cached_property
    def _own_index(self) -> Array:
        return np.arange(len(self.index), dtype=np.uint32)
