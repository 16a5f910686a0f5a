"""Measurements given as a dense array. Every product is a BLAS call."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from barm._linalg.base import Operator, Reduction, Whitening
from barm._linalg.tempering import MOST_MIXED, spectrum, tempering
from barm._support import memory
from barm._support.numbers import energy, is_complex, largest
from barm._support.types import Array, Bools, Floats, Ints, Pair

# Beyond this condition number, a Cholesky factor of AAᵀ no longer whitens A accurately.
_CHOLESKY_LIMIT = 1e5


class Dense(Operator):
    """The sum of X times each matrix of a (p, n, m) array, cell by cell."""

    def __init__(self, array: Floats) -> None:
        self.size, n, m = array.shape
        self.shape, self.kind = (n, m), complex if is_complex(array) else float
        self._array = np.ascontiguousarray(array)
        self._flat = self._array.reshape(self.size, n * m)

    def __call__(self, matrix: Floats) -> Floats:
        return self._flat @ matrix.ravel()

    def adjoint(self, values: Floats) -> Floats:
        return (np.conj(values) @ self._flat).reshape(self.shape).conj()

    def as_array(self) -> Floats:
        return self._array

    def reduce(self, values: Floats) -> Reduction:
        """NumPy would convert a real array for every product with complex numbers."""
        if is_complex(values) and self.kind is float:
            return Dense(self._array.astype(complex)).reduce(values)
        return super().reduce(values)

    def subset(self, keep: Bools | Ints) -> "Dense":
        return Dense(self._array[keep])

    def scaled(self, scale: Floats) -> "Dense":
        return Dense(self._array * scale[:, None, None])

    @cached_property
    def gain(self) -> float:
        return energy(self._flat) / self._flat.shape[1]

    def product_work(self, rank: int) -> float:
        return self.size * sum(self.shape) * rank / 2

    def jacobian(self, U: Floats, V: Floats) -> Floats:
        return _jacobian(self._array, U, V)

    def direct_work(self, rank: int) -> float:
        return self._jacobian_work(rank)

    def workspace(self, rank: int) -> float:
        return super().workspace(rank) + self.size * sum(self.shape) * rank

    def whiten(self, values: Floats) -> Whitening:
        """Orthonormalise the rows, so that no mixing of the measurements can matter."""
        smaller = min(self._flat.shape)
        memory.require(
            (3.0 * self._flat.size + 4.0 * smaller**2) * self._flat.itemsize / 8,
            "Preparing the dense operator",
            "Pass it as a LinearOperator, or use one of barm.operators.",
        )
        norms = np.sqrt(np.vecdot(self._flat, self._flat).real)
        norms[norms == 0] = norms.max() or 1.0
        mixing = self._inverse_cholesky(norms)
        if mixing is not None:
            return Whitening(self._with_rows(mixing @ self._flat), mixing @ values, 0.0)
        Q, d, rows = np.linalg.svd(self._flat / norms[:, None], full_matrices=False)
        keep = d > d[0] * max(self._flat.shape) * np.finfo(float).eps
        Q, scaled = Q[:, keep], values / norms
        coordinates = Q.conj().T @ scaled
        conflict = float(np.linalg.norm(norms * (scaled - Q @ coordinates)))
        return Whitening(self._with_rows(rows[keep]), coordinates / d[keep], conflict)

    def _gram(self) -> Floats:
        return self._flat @ self._flat.conj().T

    @cached_property
    def _spectrum(self) -> Pair:
        return spectrum(self._gram())

    def temper(self, values: Floats, residual: Floats) -> tuple["Dense", Floats] | None:
        if self.size > MOST_MIXED or (mixing := tempering(self._spectrum, residual)) is None:
            return None
        return self._with_rows(mixing @ self._flat), mixing @ values

    def _inverse_cholesky(self, norms: Floats) -> Floats | None:
        """A matrix that whitens the rows, or None if they are close to dependent."""
        if self.size > self._flat.shape[1]:
            return None
        try:
            lower = np.linalg.cholesky(self._gram() / np.outer(norms, norms))
        except np.linalg.LinAlgError:
            return None
        inverse = np.linalg.inv(lower)
        return inverse / norms if np.linalg.norm(inverse) < _CHOLESKY_LIMIT else None

    def _with_rows(self, rows: Floats) -> "Dense":
        return Dense(rows.reshape(len(rows), *self.shape))

    @cached_property
    def _single(self) -> Array:
        """The array at unit gain, in single precision."""
        single = np.empty(self._array.shape, np.complex64 if self.kind is complex else np.float32)
        np.multiply(self._array, self.gain**-0.5, out=single, casting="same_kind")
        return single

    def tangent_gram(self, U: Floats, V: Floats) -> Callable[[Floats], Floats]:
        """Form J in single precision: the products are bound by memory traffic.

        Only the direction of a step depends on J. Residuals stay in double precision, and so does
        the answer.
        """
        single = self._single.dtype
        J = _jacobian(self._single, U.astype(single), V.astype(single))

        def gram(x: Floats) -> Floats:
            size = largest(x) or 1.0
            seen = J @ (x.ravel() / size).astype(single)
            result: Floats = (seen.conj() @ J).conj().astype(self.kind)
            return result.reshape(x.shape) * (size * self.gain)

        return gram


def _jacobian(array: Array, U: Array, V: Array) -> Array:
    p, n, m = array.shape
    left = array.reshape(p * n, m) @ V
    return np.hstack([left.reshape(p, -1), (array.transpose(0, 2, 1) @ U).reshape(p, -1)])
