"""A pattern's step, with the longer side eliminated exactly. That halves the work of solving it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from barm._kernels import LANES
from barm._linalg import single_precision
from barm._linalg.base import LinearSystem
from barm._linalg.cholesky import BLAS_SPEED, MOST_UNKNOWNS, cholesky_solver
from barm._linalg.sides import Side, padded
from barm._support.types import Floats, Ints, Pair


class Elimination(NamedTuple):
    long: Side
    short: Side
    order: int
    """The slice step that puts a pair for the rows and the columns in this order."""

    def step_system(self, U: Floats, V: Floats, ridges: Pair) -> LinearSystem:
        """What remains is preconditioned by its own side's k×k blocks."""
        long, short, order = self.long, self.short, self.order
        U, V = (padded(U), padded(V))[::order]
        long_ridge, short_ridge = ridges[::order]
        ridge, blocks = padded(short_ridge[None]), long.inverse_grams(V, long_ridge)

        def product(x: Floats) -> Floats:
            result = long.schur_product(U, V, blocks, x)
            result += ridge * x
            return result

        precondition = partial(short.times_blocks, short.inverse_grams(U, short_ridge))
        alone = partial(long.times_blocks, blocks)
        return LinearSystem(product, precondition, *self._packing(U, V, alone))

    def rough_step_system(self, U: Floats, V: Floats, ridges: Pair) -> LinearSystem | None:
        def turned(pair: Pair) -> Pair:
            return pair if self.order > 0 else (pair[1], pair[0])

        system = single_precision.step_system(self.long, self.short, turned((U, V)), turned(ridges))
        if system is None:
            return None
        return system._replace(
            pack=lambda descent: system.pack(turned(descent)),
            unpack=lambda x, descent: turned(system.unpack(x, turned(descent))),
        )

    def _packing(
        self, U: Floats, V: Floats, alone: Callable[[Floats], Floats]
    ) -> tuple[Callable[[Pair], Floats], Callable[[Floats, Pair], Pair]]:
        """`LinearSystem.pack` and `unpack`, where `alone` solves each long line's own block."""
        long, short, order = self.long, self.short, self.order

        def pack(descent: Pair) -> Floats:
            left, right = map(padded, descent[::order])
            return right - short.multiply(short.weigh(short.sample(V, alone(left))), U)

        def unpack(x: Floats, descent: Pair) -> Pair:
            left = descent[::order][0]
            y = alone(padded(left) - long.multiply(long.weigh(long.sample(U, x)), V))
            B, A = (y[:, : left.shape[1]], x[:, : left.shape[1]])[::order]
            return B, A

        return pack, unpack

    def direct_work(self, rank: int, span: int) -> float:
        unknowns, reach = len(self.short.counts) * rank, span * rank
        if unknowns * reach > MOST_UNKNOWNS**2:
            return np.inf
        pairs = float(np.sum(self.long.counts**2.0)) / 2
        forming = (pairs + 2 * len(self.long.index)) * (rank + 2) ** 2 + 10 * unknowns * reach
        return forming + (unknowns / 2 - reach / 3) * reach**2 / BLAS_SPEED

    def direct_solver(
        self, U: Floats, V: Floats, ridges: Pair, band: tuple[Ints, int]
    ) -> Callable[[Pair], Pair]:
        """Factorise what remains, as the `band` that `Pattern.band` found."""
        long, order = self.long, self.order
        rank, (long_ridge, short_ridge) = U.shape[1], ridges[::order]
        U, V = (padded(U), padded(V))[::order]
        (Q, T), (lines, span) = long.orthogonalise(V, long_ridge), band
        unknowns, reach, places = len(V) * rank, span * rank, np.argsort(lines)
        # With one cell more to a row, the same memory has the diagonal as a column.
        stride = reach + rank + LANES
        flat = np.zeros(unknowns * (stride + 1) + reach, U.dtype)
        matrix = flat[reach - 1 :][: unknowns * stride].reshape(unknowns, stride)
        long.add_schur_matrix(places, rank, U, Q, matrix)
        if reach < unknowns:
            matrix = flat[:-reach].reshape(unknowns, stride + 1)
        solve = cholesky_solver(
            matrix[:, :reach], np.tile(short_ridge, len(V)), band=reach < unknowns
        )

        def alone(x: Floats) -> Floats:
            half = np.einsum("iab,ia->ib", T.conj(), x[:, :rank])
            return padded(np.einsum("iab,ib->ia", T, half))

        pack, unpack = self._packing(U, V, alone)
        return lambda descent: unpack(padded(solve(pack(descent)[lines, :rank])[places]), descent)
