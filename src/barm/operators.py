"""Measurement operators for `barm.recover` that are solved through their structure.

Each function returns an `Operator`. Call it on a matrix to measure it, and use `.adjoint`,
`.shape` (of the matrix) and `.size` (the number of measurements).
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from barm._inputs import measurements
from barm._linalg.base import Operator
from barm._linalg.rank_one import BlockDiagonal, RankOne
from barm._linalg.sampled import Basis, Sampled
from barm._support import checks
from barm._support.types import Floats, Ints, Shape

__all__ = [
    "Operator",
    "block_diagonal",
    "check_adjoint",
    "dct",
    "dense",
    "entries",
    "fourier",
    "kspace",
    "orthogonal",
    "quadratic",
    "rank_one",
]


def entries(rows: ArrayLike, cols: ArrayLike, shape: Shape) -> Operator:
    """The entries `X[rows, cols]`."""
    shape = checks.matrix_shape(shape)
    return Sampled(*_positions(rows, cols, shape), shape)


def dense(A: ArrayLike, shape: Shape | None = None, *, order: Literal["C", "F"] = "C") -> Operator:
    """`(A * X).sum((1, 2))` for a (p, n, m) array, or `A @ X.ravel(order)` for a (p, n*m) one."""
    return measurements.as_operator(checks.number_array(A, "A"), shape, order)[0]


def dct(rows: ArrayLike, cols: ArrayLike, shape: Shape) -> Operator:
    """The coefficients `scipy.fft.dctn(X, norm="ortho")[rows, cols]`."""
    from scipy import fft

    shape = checks.matrix_shape(shape)
    basis = Basis(partial(fft.dct, axis=0, norm="ortho"), partial(fft.idct, axis=0, norm="ortho"))
    return Sampled(*_positions(rows, cols, shape), shape, (basis, basis))


def fourier(rows: ArrayLike, cols: ArrayLike, shape: Shape) -> Operator:
    """The coefficients `numpy.fft.fft2(X, norm="ortho")[rows, cols]`. X is taken to be complex."""
    shape = checks.matrix_shape(shape)
    forward, inverse = (partial(f, axis=0, norm="ortho") for f in (np.fft.fft, np.fft.ifft))
    basis = Basis(forward, inverse, complex)
    return Sampled(*_positions(rows, cols, shape), shape, (basis, basis))


def kspace(mask: ArrayLike, coils: ArrayLike | None = None) -> Operator:
    """The values `numpy.fft.fft2(X, norm="ortho")[mask]`, as in magnetic resonance imaging.

    `mask` is true or false, and has the shape of X: frames × rows × columns, or rows × columns for
    one picture. Its zero frequency is at index 0, as `fft2` has it. `coils` is coils × rows ×
    columns, of sensitivities. The values are then those of `coil * X` for each coil in turn.
    A product is worked out in single precision if its argument is.
    """
    from barm._linalg.kspace import checked

    return checked(mask, coils)


def orthogonal(rows: ArrayLike, cols: ArrayLike, left: Any, right: Any) -> Operator:
    """The entries `(left @ X @ right.T)[rows, cols]`.

    `left` (n×n) and `right` (m×m) are orthogonal, or unitary: arrays, sparse matrices or
    `LinearOperator`s.
    """
    (n, left_basis), (m, right_basis) = _basis(left, "left"), _basis(right, "right")
    return Sampled(*_positions(rows, cols, (n, m)), (n, m), (left_basis, right_basis))


def rank_one(left: ArrayLike, right: ArrayLike) -> Operator:
    """The p values `left[i] @ X @ right[i]`, for `left` of shape (p, n) and `right` of (p, m)."""
    u, v = _matrix(left, "left"), _matrix(right, "right")
    if len(u) != len(v):
        raise ValueError(f"left has {len(u)} rows but right has {len(v)}; they must pair up.")
    return RankOne(u, v)


def quadratic(V: ArrayLike) -> Operator:
    """`V[i].conj() @ X @ V[i]` for each row of V (p×n). They are real for a Hermitian X.

    With `structure="psd"` this is phase retrieval, where X = xxᴴ and b = |conj(V) x|², and the
    projective measurement of a quantum state.
    """
    v = _matrix(V, "V")
    return RankOne(v.conj(), v)


def block_diagonal(blocks: Sequence[ArrayLike]) -> Operator:
    """`blocks[j] @ X[:, j]` for each column j in turn. A block has n columns and any rows.

    For the entries of `W @ X` under a boolean `mask`, the blocks are `[W[seen] for seen in
    mask.T]` and the measurements are `(W @ X).T[mask.T]`.
    """
    parts = [_matrix(block, f"blocks[{j}]") for j, block in enumerate(blocks)]
    if len({part.shape[1] for part in parts}) != 1:
        raise ValueError("blocks must be one or more matrices with the same number of columns.")
    cols = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    return BlockDiagonal(np.vstack(parts), cols, len(parts))


def check_adjoint(
    A: Any,
    shape: tuple[int, ...] | None = None,
    *,
    order: Literal["C", "F"] = "C",
    tolerance: float = 1e-5,
) -> float:
    """Check that `⟨A(X), y⟩ = ⟨X, A*(y)⟩` on random X and y, for any A that `recover` takes.

    Returns the relative mismatch, and raises `ValueError` if it exceeds `tolerance`.
    """
    return measurements.adjoint_mismatch(measurements.as_operator(A, shape, order)[0], tolerance)


def _positions(rows: ArrayLike, cols: ArrayLike, shape: Shape) -> tuple[Ints, Ints]:
    i, j = checks.indices(rows, shape[0], "rows"), checks.indices(cols, shape[1], "cols")
    if i.ndim != 1 or i.shape != j.shape:
        raise ValueError(
            f"rows and cols must be vectors of one length, not {i.shape} and {j.shape}."
        )
    return i, j


def _matrix(value: ArrayLike, name: str) -> Floats:
    array = checks.number_array(value, name)
    if array.ndim != 2 or not array.shape[1]:
        raise ValueError(f"{name} must be a matrix, but its shape is {array.shape}.")
    return array


def _basis(transform: Any, name: str) -> tuple[int, Basis]:
    if isinstance(transform, np.ndarray) or not hasattr(transform, "T"):
        transform = _matrix(transform, name)
    length, kind = transform.shape[0], checks.number_kind(transform.dtype, name)
    basis = Basis(
        lambda x: np.asarray(transform @ x),
        lambda x: np.asarray(transform.T @ x.conj()).conj(),
        kind,
    )
    probe = np.random.default_rng(0).standard_normal((length, 2))
    square = transform.shape[1] == length
    if not square or not np.allclose(basis.inverse(basis.forward(probe)), probe, atol=1e-5):
        raise ValueError(f"{name} must be square and orthogonal; use rank_one or block_diagonal.")
    return length, basis
