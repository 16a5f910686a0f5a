"""Measurements uᵢᵀ X vᵢ, worked with through the vectors alone."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from barm._linalg.base import Backprojection, Operator, Whitening
from barm._linalg.cholesky import BLAS_SPEED
from barm._linalg.dense import Dense
from barm._support import checks
from barm._support.numbers import is_complex, squares
from barm._support.types import Bools, Floats, Ints, Pair


class _Sum:
    """`Σ values[i] · conj(uᵢ vᵢᵀ)`, never formed."""

    def __init__(self, left: Any, values: Floats, right: Any) -> None:
        self._left, self._values, self._right = left, values, right

    def __matmul__(self, other: Floats, /) -> Floats:
        seen = np.conj(self._values)[:, None] * (self._right @ other.conj())
        return np.asarray(self._left.T @ seen).conj()

    @property
    def T(self) -> "_Sum":
        return _Sum(self._right, self._values, self._left)


class RankOne(Operator):
    """uᵢ and vᵢ are the rows of `left` (p×n) and `right` (p×m). `right` may be sparse."""

    def __init__(self, left: Floats, right: Any) -> None:
        self.shape, self.size = (left.shape[1], right.shape[1]), len(left)
        self.kind = complex if is_complex(left) or is_complex(right) else float
        self._left, self._right = left, right

    def __call__(self, matrix: Floats) -> Floats:
        return _row_dots(self._left, self._right @ matrix.T)

    def adjoint(self, values: Floats) -> Floats:
        return np.asarray(self._right.T @ (np.conj(values)[:, None] * self._left)).T.conj()

    def spread(self, values: Floats, *, roughly: bool = False) -> Backprojection:
        return _Sum(self._left, values, self._right)

    @property
    def vectors(self) -> Pair:
        right = self._right.toarray() if checks.is_sparse(self._right) else self._right
        return self._left, right

    def measure(self, left: Floats, right: Floats) -> Floats:
        return _row_dots(self._left @ left, self._right @ right)

    def subset(self, keep: Bools | Ints) -> "RankOne":
        return RankOne(self._left[keep], self._right[keep])

    def scaled(self, scale: Floats) -> "RankOne":
        return RankOne(self._left * scale[:, None], self._right)

    @cached_property
    def gain(self) -> float:
        energy = squares(self._left).sum(axis=1) @ squares(self._right).sum(axis=1)
        return float(energy) / (self.shape[0] * self.shape[1])

    def workspace(self, rank: int) -> float:
        return super().workspace(rank) + float(
            self._left.size + self._right.size + self.size * rank**2
        )

    def product_work(self, rank: int) -> float:
        return self.size * sum(self.shape) * max(rank, 8) / BLAS_SPEED

    def direct_work(self, rank: int) -> float:
        return self._jacobian_work(rank)

    def jacobian(self, U: Floats, V: Floats) -> Floats:
        left, right = self.vectors
        pairs = (left, right @ V), (right, left @ U)
        return np.hstack([(a[:, :, None] * b[:, None]).reshape(self.size, -1) for a, b in pairs])

    def tangent_gram(self, U: Floats, V: Floats) -> Callable[[Floats], Floats]:
        n, seen_u, seen_v = self.shape[0], self._left @ U, self._right @ V

        def gram(x: Floats) -> Floats:
            z = _row_dots(self._left @ x[:n], seen_v) + _row_dots(seen_u, self._right @ x[n:])
            z = z.conj()[:, None]
            return np.vstack([self._left.T @ (z * seen_v), self._right.T @ (z * seen_u)]).conj()

        return gram

    def preconditioner(self, U: Floats, V: Floats, ridge: Floats) -> Callable[[Floats], Floats]:
        """The inverse of the k×k block of each row and each column."""
        k = ridge.shape[1]
        blocks = []
        for own, seen in ((self._left, self._right @ V), (self._right, self._left @ U)):
            outer = (seen.conj()[:, :, None] * seen[:, None, :]).reshape(self.size, k * k)
            blocks.append(squares(own).T @ outer)
        inverse = np.linalg.inv(np.vstack(blocks).reshape(-1, k, k) + ridge[:, None] * np.eye(k))
        return lambda x: np.einsum("ijk,ik->ij", inverse, x)


class BlockDiagonal(RankOne):
    """Row i of `left` measures column `cols[i]` alone: vᵢ is a unit vector."""

    def __init__(self, left: Floats, cols: Ints, width: int) -> None:
        p = len(cols)
        super().__init__(
            left, scipy.sparse.csr_array((np.ones(p), cols, np.arange(p + 1)), (p, width))
        )
        self._cols = cols

    def subset(self, keep: Bools | Ints) -> "BlockDiagonal":
        return BlockDiagonal(self._left[keep], self._cols[keep], self.shape[1])

    def whiten(self, values: Floats) -> Whitening:
        """Orthonormalise each column's block."""
        order = np.argsort(self._cols, kind="stable")
        rows, white, cols, conflicts = [], [], [], []
        for group in np.split(order, np.flatnonzero(np.diff(self._cols[order])) + 1):
            block, block_values, conflict = Dense(self._left[group, :, None]).whiten(values[group])
            rows.append(block.as_array()[:, :, 0])
            white.append(block_values)
            cols.append(np.full(block.size, self._cols[group[0]]))
            conflicts.append(conflict)
        operator = BlockDiagonal(np.vstack(rows), np.concatenate(cols), self.shape[1])
        return Whitening(operator, np.concatenate(white), float(np.linalg.norm(conflicts)))


def _row_dots(a: Floats, b: Floats) -> Floats:
    result: Floats = np.einsum("ij,ij->i", a, b)
    return result
