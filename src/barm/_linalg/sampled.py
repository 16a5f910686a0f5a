"""Entries of a matrix in any order, or of its transform by two unitary maps."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from barm._linalg.base import Embedding, Operator, Reduction
from barm._support.numbers import is_complex
from barm._support.types import Bools, Cells, Floats, Ints, Numbers, Shape


class Basis(NamedTuple):
    """A unitary map and its inverse, each applied to the columns of a matrix."""

    forward: Callable[[Numbers], Numbers]
    inverse: Callable[[Numbers], Numbers]
    kind: type = float


class Sampled(Operator):
    """Entries `(rows[e], cols[e])` of `P X Qᵀ` for `bases` (P, Q), or of X if there are none."""

    def __init__(
        self, rows: Ints, cols: Ints, shape: Shape, bases: tuple[Basis, Basis] | None = None
    ) -> None:
        self.shape, self.size = shape, len(rows)
        self.rows, self.cols, self.bases = rows, cols, bases
        self.kind = complex if any(basis.kind is complex for basis in bases or ()) else float

    def __call__(self, matrix: Floats) -> Floats:
        if self.bases:
            matrix = self.bases[1].forward(self.bases[0].forward(matrix).T).T
        return matrix[self.rows, self.cols]

    def adjoint(self, values: Floats) -> Floats:
        matrix = np.zeros(self.shape, np.result_type(float, np.asarray(values)))
        np.add.at(matrix, (self.rows, self.cols), values)
        if self.bases:
            matrix = self.bases[1].inverse(self.bases[0].inverse(matrix).T).T
        return matrix

    def measure(self, left: Floats, right: Floats) -> Floats:
        if self.bases:
            left, right = self.bases[0].forward(left), self.bases[1].forward(right)
        return Cells(self.rows, self.cols).of(left, right)

    @cached_property
    def gain(self) -> float:
        return self.size / (self.shape[0] * self.shape[1])

    def subset(self, keep: Bools | Ints) -> "Sampled":
        return Sampled(self.rows[keep], self.cols[keep], self.shape, self.bases)

    def reduce(self, values: Floats) -> Reduction:
        """Plain completion, in the transformed bases and without the empty rows and columns.

        Unitary maps preserve rank and singular values, so nothing is lost.
        """
        from barm._linalg.pattern import Pattern
        from barm._linalg.sides import sorted_by

        (used_rows, rows, across), (used_cols, cols, down) = map(compact, (self.rows, self.cols))
        order: Ints | slice = slice(None)
        if not np.all((rows[1:] > rows[:-1]) | ((rows[1:] == rows[:-1]) & (cols[1:] >= cols[:-1]))):
            order = sorted_by(rows, across, sorted_by(cols, down))
        pattern = Pattern(None, cols[order], (len(used_rows), len(used_cols)), across)
        pattern.kind = complex if is_complex(values) else float
        back = [basis.inverse for basis in self.bases] if self.bases else [None, None]
        embeddings = map(Embedding, self.shape, (used_rows, used_cols), back)
        return Reduction(pattern, values[order], next(embeddings), next(embeddings), order)


def compact(index: Ints) -> tuple[Ints, Ints, Ints]:
    """The distinct values of `index`, each element's position among them, and their counts."""
    counts = np.zeros(int(index.max()) + 1, dtype=np.intp)
    for start in range(0, len(index), 2**22):  # NumPy widens what it counts.
        counts += np.bincount(index[start : start + 2**22], minlength=len(counts))
    used = counts > 0
    if not used.all():
        index = (np.cumsum(used) - 1).astype(index.dtype)[index]
    return np.flatnonzero(used), index, counts[used]
