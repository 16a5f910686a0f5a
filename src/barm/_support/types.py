"""Array aliases and the factored matrix that every layer passes around."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Pixels = NDArray[Any]  # Of shape (height, width) or (height, width, channels).
Floats = NDArray[np.float64]  # Within the solvers, values and factors are complex if the data are.
Numbers = NDArray[Any]  # Real or complex, in double precision.
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
Strings = NDArray[Any]
STRING = np.dtypes.StringDType()
Shape = tuple[int, int]
Pair = tuple[Floats, Floats]  # One for the rows and one for the columns.


def freedom(shape: Shape, rank: int, *, symmetric: bool = False) -> int:
    """The degrees of freedom at this rank: r(n + m − r), or about half if real and symmetric."""
    general = rank * (sum(shape) - rank)
    return (general + rank) // 2 if symmetric else general


def folded(shape: tuple[int, ...]) -> Shape:
    """That of an array as a matrix of frames × cells."""
    return shape[0], math.prod(shape[1:])


def is_dense(shape: Shape, entries: int) -> bool:
    """Whether the whole matrix takes little more room than the entries do."""
    return shape[0] * shape[1] <= max(10 * entries, 2**18)


class Cells(NamedTuple):
    """The cells `(rows[e], cols[e])`; or with `crossed`, every pair of these rows and columns."""

    rows: Ints
    cols: Ints
    crossed: bool = False

    @property
    def mirrored(self) -> "Cells":
        return Cells(self.cols, self.rows, self.crossed)

    def flat(self, shape: Shape) -> Ints:
        return (self.rows[:, None] if self.crossed else self.rows) * shape[1] + self.cols

    def pair(self, left: Floats, right: Floats) -> Floats:
        """Each cell's inner product of `left`, given for `rows`, and `right`, given for `cols`."""
        left, right = (side.reshape(len(side), math.prod(side.shape[1:])) for side in (left, right))
        return left @ right.T if self.crossed else np.einsum("ij,ij->i", left, right)

    def of(self, left: Floats, right: Floats) -> Floats:
        """These cells of `left @ right.T`."""
        return self.pair(left[self.rows], right[self.cols])


class Factors(NamedTuple):
    """The matrix `U @ diag(s) @ V.T`, with orthonormal columns in U (n×k) and V (m×k).

    V is not conjugated, so a complex matrix is linear in each of its factors.
    """

    U: Numbers
    s: Floats
    V: Numbers

    @classmethod
    def zero(cls, shape: Shape) -> "Factors":
        return cls(np.zeros((shape[0], 0)), np.zeros(0), np.zeros((shape[1], 0)))

    @classmethod
    def of_matrix(cls, matrix: Floats) -> "Factors":
        try:
            U, s, Vt = np.linalg.svd(matrix, full_matrices=False)
        except np.linalg.LinAlgError:  # The quick driver fails, rarely, on clustered values.
            from scipy.linalg import svd

            U, s, Vt = svd(matrix, full_matrices=False, lapack_driver="gesvd")
        return cls(U, s, Vt.T)

    @classmethod
    def of_product(cls, left: Floats, right: Floats) -> "Factors":
        """The SVD of `left @ right.T`, without forming it."""
        Q, upper_left = np.linalg.qr(left)
        P, upper_right = np.linalg.qr(right)
        core = cls.of_matrix(upper_left @ upper_right.T)
        return cls(Q @ core.U, core.s, P @ core.V)

    @property
    def rank(self) -> int:
        return len(self.s)

    def dense(self) -> Numbers:
        return (self.U * self.s) @ self.V.T

    def scaled(self, rows: Floats, cols: Floats) -> "Factors":
        """The SVD after each row and each column has been multiplied by its own number."""
        return self.of_product(self.U * self.s * rows[:, None], self.V * cols[:, None])

    def select(self, which: Bools | slice) -> "Factors":
        return Factors(self.U[:, which], self.s[which], self.V[:, which])

    def leading(self, rank: int) -> "Factors":
        return self.select(slice(rank))

    def compressed(self, slack: float) -> "Factors":
        """Without the weakest directions, so long as their squares add up to at most `slack`."""
        return self.select(np.cumsum(self.s[::-1] ** 2)[::-1] > slack)

    @property
    def T(self) -> "Factors":
        return Factors(self.V, self.s, self.U)
