"""`Side` on dense arrays, for patterns that are well filled or small. Those compile less."""

from contextlib import suppress
from typing import Self

import numpy as np

from barm._linalg.sides import Side, sorted_by
from barm._support.numbers import squares, sums
from barm._support.types import Array, Floats, Ints, Pair

# Up to this many cells, dense products are about as quick as the kernels. The shorter side is then
# too short to be treated as a band.
_SMALL = 4000
# Matrix products beat the kernels if this share is known, while the matrix stays in the cache.
_FILLED, _CACHED = 0.3, 300_000


def side_for(counts: Ints, index: Array, columns: int) -> Side:
    if (cells := len(counts) * columns) <= _SMALL:
        return PlainSide(counts, index, columns)
    filled = cells <= min(_CACHED, len(index) / _FILLED)
    return DenseSide(counts, index, columns) if filled else Side(counts, index)


class DenseSide(Side):
    """Its products are those of whole matrices."""

    def __init__(self, counts: Ints, index: Array, columns: int) -> None:
        super().__init__(counts, index)
        self._shape, self._lines = (len(counts), columns), np.repeat(np.arange(len(counts)), counts)
        self._flat = self._lines * columns + self.index
        self._mask = self._dense(np.ones(len(index)))

    def weighted(self, weights: Floats | None) -> Self:
        side = super().weighted(weights)
        side._mask = self._dense(np.ones(len(self.index)) if weights is None else weights)
        return side

    def _dense(self, values: Floats) -> Floats:
        return sums(self._flat, values, self._shape[0] * self._shape[1]).reshape(self._shape)

    @property
    def has_repeats(self) -> bool:
        return bool(np.any(np.diff(self._flat) == 0))

    def transposed(self, columns: int) -> Self:
        counts = np.bincount(self.index, minlength=columns)
        return type(self)(counts, self._lines[sorted_by(self.index, counts)], len(self.counts))

    def energies(self, values: Floats, columns: int) -> Pair:
        dense = self._dense(squares(values))
        return dense.sum(axis=1), dense.sum(axis=0)

    def sample(self, U: Floats, V: Floats, base: Floats | None = None) -> Floats:
        entries = (U @ V.T).take(self._flat)
        return entries if base is None else entries + base

    def multiply(self, values: Floats, V: Floats) -> Floats:
        return self._dense(values) @ V.conj()

    def times_blocks(self, blocks: Floats, x: Floats) -> Floats:
        return np.asarray(np.vecmat(x.conj(), blocks.reshape(len(x), x.shape[1], x.shape[1])))

    def schur_product(self, U: Floats, V: Floats, blocks: Floats, x: Floats) -> Floats:
        entries = U @ x.T
        entries -= self.times_blocks(blocks, (entries * self._mask) @ V.conj()) @ V.T
        entries *= self._mask
        return entries.T @ U.conj()


class PlainSide(DenseSide):
    """Its factorisations are NumPy's too, so it has nothing to compile."""

    def inverse_grams(self, V: Floats, ridge: Floats) -> Floats:
        (m, width), rank = V.shape, ridge.shape[-1]
        pairs = (V[:, :rank, None] * V[:, None, :rank].conj()).reshape(m, rank * rank)
        grams = (self._mask @ pairs).reshape(len(self.counts), rank, rank)
        diagonal = np.einsum("iaa->ia", grams)
        # With fewer entries than directions the sum is singular, so the ridge must not vanish.
        floor = 1e-10 * diagonal.real.sum(axis=1) / max(rank, 1) * (self.counts < rank)
        diagonal += np.maximum(ridge, floor[:, None])
        out = np.zeros((len(grams), width, width), V.dtype)
        out[:, :rank, :rank] = _inverses(grams)
        return out.reshape(-1, width)

    def quadratic_forms(self, V: Floats, blocks: Floats) -> Floats:
        images = V @ blocks.reshape(len(self.counts), V.shape[1], V.shape[1])
        return self.weigh(np.vecdot(V, images).real.take(self._flat))

    def orthogonalise(self, V: Floats, ridge: Floats) -> tuple[Floats, Floats]:
        rank, roots = len(ridge), np.sqrt(ridge)
        places = self._lines, np.arange(len(self.index)) - self.starts[self._lines]
        stacked = np.zeros((len(self.counts), self.longest + rank, rank), V.dtype)
        stacked[places] = V[self.index, :rank] * self.scale[:, None]
        stacked[:, self.longest :] = np.diag(roots)
        basis, Q = np.linalg.qr(stacked)[0], np.zeros((len(self.index), V.shape[1]), V.dtype)
        Q[:, :rank] = basis[places]
        return Q, basis[:, self.longest :] / roots[:, None]

    def line_totals(self, values: Floats, Q: Floats) -> Floats:
        totals = np.zeros((len(self.counts), Q.shape[1]), Q.dtype)
        np.add.at(totals, self._lines, values[:, None] * Q.conj())
        return totals

    def add_schur_matrix(self, places: Ints, rank: int, U: Floats, Q: Floats, out: Floats) -> None:
        n, m = self._shape
        bases: Array = np.zeros((n * m, rank), Q.dtype)
        np.add.at(bases, self._flat, Q[:, :rank] * self.scale[:, None])
        bases = bases.reshape(n, m, rank)
        left = -bases @ bases.conj().mT
        np.einsum("ijj->ij", left)[:] += self._mask
        total = left.reshape(n, -1).T @ (U[:, :rank, None].conj() * U[:, None, :rank]).reshape(
            n, -1
        )
        out[:, : m * rank] += total.reshape(m, m, rank, rank).swapaxes(1, 2).reshape(m * rank, -1)


def _inverses(grams: Array) -> Array:
    with suppress(np.linalg.LinAlgError):
        return np.linalg.inv(grams)
    traces = np.einsum("iaa->i", grams).real[:, None, None]
    return np.linalg.inv(grams + (1e-14 * traces + 1e-300) * np.eye(grams.shape[1]))
