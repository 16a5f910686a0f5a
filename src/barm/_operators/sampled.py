"""Entries of a matrix in any order, or of its transform by two orthogonal maps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from barm._operators.base import Embedding, Operator, Reduction
from barm._support.types import Bools, Floats, Ints, Shape


class Basis(NamedTuple):
    """An orthogonal map and its inverse, each applied to the columns of a matrix."""

    forward: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]


class Sampled(Operator):
    """Entries `(rows[e], cols[e])` of `P X Qᵀ` for `bases` (P, Q), or of X if there are none."""

    def __init__(
        self, rows: Ints, cols: Ints, shape: Shape, bases: tuple[Basis, Basis] | None = None
    ) -> None:
        self.shape, self.size = shape, len(rows)
        self.rows, self.cols, self.bases = rows, cols, bases

    def __call__(self, matrix: Floats) -> Floats:
        if self.bases:
            matrix = self.bases[1].forward(self.bases[0].forward(matrix).T).T
        return matrix[self.rows, self.cols]

    def adjoint(self, values: Floats) -> Floats:
        matrix = np.zeros(self.shape)
        np.add.at(matrix, (self.rows, self.cols), values)
        if self.bases:
            matrix = self.bases[1].inverse(self.bases[0].inverse(matrix).T).T
        return matrix

    def subset(self, keep: Bools) -> "Sampled":
        return Sampled(self.rows[keep], self.cols[keep], self.shape, self.bases)

    def reduce(self, values: Floats) -> Reduction:
        """Plain completion, in the transformed bases and without the empty rows and columns.

        Orthogonal maps preserve rank and singular values, so nothing is lost.
        """
        from barm._operators.pattern import Pattern

        (used_rows, rows), (used_cols, cols) = compact(self.rows), compact(self.cols)
        order = np.argsort(rows * len(used_cols) + cols, kind="stable")
        pattern = Pattern(rows[order], cols[order], (len(used_rows), len(used_cols)))
        back = [basis.inverse for basis in self.bases] if self.bases else [None, None]
        embeddings = map(Embedding, self.shape, (used_rows, used_cols), back)
        return Reduction(pattern, values[order], next(embeddings), next(embeddings), order)


def compact(index: Ints) -> tuple[Ints, Ints]:
    """The distinct values of `index`, and each element's position among them."""
    used = np.bincount(index) > 0
    return np.flatnonzero(used), (np.cumsum(used) - 1)[index]
