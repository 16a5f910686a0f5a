"""Measurements given as a dense array. Every product is a BLAS call."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from barm._operators.base import Operator, Whitening
from barm._support import memory
from barm._support.types import Array, Bools, Floats

# Beyond this condition number, a Cholesky factor of AAᵀ no longer whitens A accurately.
_CHOLESKY_LIMIT = 1e5
_MOST_TEMPERED = 4000
# Twice the log-likelihood ratio at which noise is taken to be present.
_SIGNIFICANT = 12.0


class Dense(Operator):
    """Inner products with each matrix of a (p, n, m) array."""

    def __init__(self, array: Floats) -> None:
        self.size, n, m = array.shape
        self.shape = (n, m)
        self._array = np.ascontiguousarray(array)
        self._flat = self._array.reshape(self.size, n * m)

    def __call__(self, matrix: Floats) -> Floats:
        return self._flat @ matrix.ravel()

    def adjoint(self, values: Floats) -> Floats:
        return (values @ self._flat).reshape(self.shape)

    def as_array(self) -> Floats:
        return self._array

    def subset(self, keep: Bools) -> "Dense":
        return Dense(self._array[keep])

    def scaled(self, scale: Floats) -> "Dense":
        return Dense(self._array * scale[:, None, None])

    @cached_property
    def gain(self) -> float:
        return float(np.vdot(self._flat, self._flat)) / self._flat.shape[1]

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
            3.0 * self._flat.size + 4.0 * smaller**2,
            "Preparing the dense operator",
            "Pass it as a LinearOperator, or use one of barm.operators.",
        )
        norms = np.sqrt(np.einsum("ij,ij->i", self._flat, self._flat))
        norms[norms == 0] = norms.max() or 1.0
        mixing = self._inverse_cholesky(norms)
        if mixing is not None:
            return Whitening(self._with_rows(mixing @ self._flat), mixing @ values, 0.0)
        Q, d, rows = np.linalg.svd(self._flat / norms[:, None], full_matrices=False)
        keep = d > d[0] * max(self._flat.shape) * np.finfo(float).eps
        Q, scaled = Q[:, keep], values / norms
        coordinates = Q.T @ scaled
        conflict = float(np.linalg.norm(norms * (scaled - Q @ coordinates)))
        return Whitening(self._with_rows(rows[keep]), coordinates / d[keep], conflict)

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        """The eigenvalues of AAᵀ over the largest, and its eigenvectors."""
        powers, vectors = np.linalg.eigh(self._flat @ self._flat.T)
        return np.maximum(powers / powers[-1], 1e-14), vectors

    def temper(self, values: Floats, residual: Floats) -> tuple["Dense", Floats] | None:
        """Whitening amplifies noise, and without it the unfitted signal is coloured.

        Along an eigenvector of AAᵀ with eigenvalue d, the residual has variance λ(1 + d/τ). This
        finds τ by maximum likelihood and divides by the root of the bracket, which leaves λ.
        """
        if self.size > _MOST_TEMPERED:
            return None
        powers, vectors = self._spectrum
        squares = (vectors.T @ residual) ** 2
        shapes = 1 + powers / np.geomspace(1e-16, 1, 49)[:, None]
        costs = self.size * np.log(np.mean(squares / shapes, axis=1)) + np.log(shapes).sum(axis=1)
        if not costs.min() < costs[0] - _SIGNIFICANT:
            return None
        mixing = (vectors / np.sqrt(shapes[costs.argmin()])).T
        return self._with_rows(mixing @ self._flat), mixing @ values

    def _inverse_cholesky(self, norms: Floats) -> Floats | None:
        """A matrix that whitens the rows, or None if they are close to dependent."""
        if self.size > self._flat.shape[1]:
            return None
        try:
            lower = np.linalg.cholesky(self._flat @ self._flat.T / np.outer(norms, norms))
        except np.linalg.LinAlgError:
            return None
        inverse = np.linalg.inv(lower)
        return inverse / norms if np.linalg.norm(inverse) < _CHOLESKY_LIMIT else None

    def _with_rows(self, rows: Floats) -> "Dense":
        return Dense(rows.reshape(len(rows), *self.shape))

    @cached_property
    def _single(self) -> np.ndarray[tuple[int, ...], np.dtype[np.float32]]:
        """The array at unit gain, in single precision."""
        single = np.empty(self._array.shape, np.float32)
        np.multiply(self._array, self.gain**-0.5, out=single, casting="same_kind")
        return single

    def tangent_gram(self, U: Floats, V: Floats) -> Callable[[Floats], Floats]:
        """Form J in single precision: the products are bound by memory traffic.

        Only the direction of a step depends on J. Residuals stay in double precision, and so does
        the answer.
        """
        J = _jacobian(self._single, U.astype(np.float32), V.astype(np.float32))

        def gram(x: Floats) -> Floats:
            size = np.abs(x).max() or 1.0
            result: Floats = ((J @ (x.ravel() / size).astype(np.float32)) @ J).astype(np.float64)
            return result.reshape(x.shape) * (size * self.gain)

        return gram


def _jacobian(array: Array, U: Array, V: Array) -> Array:
    p, n, m = array.shape
    left = array.reshape(p * n, m) @ V
    return np.hstack([left.reshape(p, -1), (array.transpose(0, 2, 1) @ U).reshape(p, -1)])
