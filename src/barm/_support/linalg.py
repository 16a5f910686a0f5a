"""Products and bases of tall factors. BLAS is on one thread, so their rows are shared out here."""

import numpy as np

from barm._support.threads import over_rows
from barm._support.types import Floats

# Householder's method is quick enough below this many rows.
_TALL = 1000
# A Gram matrix loses the square of this condition number in accuracy.
_MOST_CONDITION = 30.0


def inner(left: Floats, right: Floats) -> Floats:
    """`leftᴴ right`."""
    left = left.conj()
    parts = over_rows(lambda a, b: left[a:b].T @ right[a:b], len(left), left.size * right.shape[1])
    return sum(parts[1:], parts[0])


def times(tall: Floats, small: Floats) -> Floats:
    out = np.empty((len(tall), small.shape[1]), np.result_type(tall, small))
    over_rows(
        lambda a, b: np.matmul(tall[a:b], small, out=out[a:b]), len(tall), len(tall) * small.size
    )
    return out


def beside(basis: Floats, other: Floats, inside: Floats) -> Floats:
    """The columns of `basis`, then those of `other` less its part `basis @ inside`."""
    rank = basis.shape[1]
    out = np.empty((len(basis), rank + other.shape[1]), inside.dtype)

    def part(a: int, b: int) -> None:
        out[a:b, :rank] = basis[a:b]
        np.subtract(other[a:b], basis[a:b] @ inside, out=out[a:b, rank:])

    over_rows(part, len(basis), out.size * rank)
    return out


def gram_root(tall: Floats) -> Floats | None:
    """The triangle of a QR factorisation, unless the columns are too nearly dependent for that."""
    gram = inner(tall, tall)
    lengths = np.sqrt(gram.diagonal().real)
    if not (len(lengths) and lengths.min() > 1e-140):
        return None
    values = np.linalg.eigvalsh(gram := gram / lengths / lengths[:, None])
    sound = values[0] * _MOST_CONDITION**2 > values[-1]
    return np.linalg.cholesky(gram).conj().T * lengths if sound else None


def under(root: Floats, matrix: Floats) -> Floats:
    """`inv(root) @ matrix`, where the columns of `root` may differ much in length."""
    lengths = np.linalg.norm(root, axis=0)
    return np.asarray(np.linalg.solve(root / lengths, matrix) / lengths[:, None])


def orthonormal(tall: Floats) -> Floats:
    """An orthonormal basis of the columns."""
    if len(tall) < _TALL or (root := gram_root(tall)) is None:
        return np.asarray(np.linalg.qr(tall)[0])
    return times(tall, under(root, np.eye(len(root))))
