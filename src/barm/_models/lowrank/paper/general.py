"""Any other operator is used as a dense array."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from barm._models.lowrank.paper.terms import (
    OneSided,
    Posterior,
    cholesky,
    solve,
    spectrum,
    square_root,
)
from barm._support.numbers import is_complex
from barm._support.types import Array, Floats

_LARGE = 1_000_000  # Numbers in a dense operator.
# A direction of Ψ is faint if it adds at most this many times the smallest eigenvalue of Σ_b.
_FAINT = 100.0


class _Split(NamedTuple):
    """With Ψ = F Fᴴ: every Aᵢ F, in parts by precision; Σ_b − λI; and F⁻ᴴ."""

    halves: list[Array]
    covariance: Floats
    inverse_root: Floats


class General(Posterior):
    """The large products all use SciPy's BLAS: its threads and NumPy's slow each other down."""

    def __init__(self, array: Floats, values: Floats, tick: Callable[[], None]) -> None:
        self._values, self._tick = values, tick
        # Indexed by measurement, then by column (or row) of X, then along it.
        self._lines = {False: np.ascontiguousarray(array.transpose(0, 2, 1)), True: array}
        self._last: dict[bool, tuple[Floats, _Split]] = {}

    def one_sided(self, psi: Floats, nu: Floats, lam: float) -> OneSided:
        lines = self._lines[False]
        self._tick()
        half = _along(lines, square_root(psi)) * np.sqrt(nu)[:, None]
        lower = cholesky(_outer(half), lam)
        z, cost = solve(lower, self._values)
        self._tick()
        white = _whiten(lower, lines).transpose(1, 0, 2)
        gemm = scipy.linalg.blas.get_blas_funcs("gemm", (white,))
        grams = np.array([gemm(1.0, line.T, line.T, trans_b=2).conj() for line in white])
        dual = np.einsum("p,pij->ji", z.conj(), lines).conj()
        traces = np.einsum("ijk,jk->i", grams, psi.conj()).real
        return OneSided(dual, np.einsum("i,ijk->jk", nu, grams), traces, cost)

    def information(self, psi: Floats, lam: float, *, rows: bool = False) -> Floats:
        split = self._split(psi, lam, rows)
        lower = cholesky(split.covariance.copy(order="F"), lam)
        self._tick()
        white = [_whiten(lower, half) for half in split.halves]
        stack = np.concatenate(white, axis=2, dtype=white[0].dtype).reshape(-1, len(psi)).T
        upper, root = _rank_update(stack)(1.0, stack), split.inverse_root
        result: Floats = root @ (upper.conj() + np.triu(upper, 1).T) @ root.conj().T
        return result

    def symmetric_mean(self, psi_c: Floats, psi_r: Floats, lam: float) -> Floats:
        covariance = self._split(psi_c, lam, False).covariance
        covariance = covariance + self._split(psi_r, lam, True).covariance
        z = solve(cholesky(covariance / 2, lam), self._values)[0]
        dual = np.einsum("p,pij->ij", z.conj(), self._lines[True]).conj()
        mean: Floats = (psi_c @ dual + dual @ psi_r.T) / 2
        return mean

    @cached_property
    def _powers(self) -> Floats:
        """The eigenvalues of AAᴴ, rising."""
        powers: Floats = scipy.linalg.eigh(_outer(self._lines[True]), eigvals_only=True)
        return np.maximum(powers, 0)

    @cached_property
    def _single(self) -> dict[bool, Array]:
        kind = np.complex64 if is_complex(self._lines[True]) else np.float32
        return {rows: lines.astype(kind) for rows, lines in self._lines.items()}

    def _split(self, psi: Floats, lam: float, rows: bool) -> _Split:
        """Each Ψ is asked for twice: for the mean, and then for its own update.

        Most directions of Ψ are faint, hardly above the smallest eigenvalue of Σ_b. Rounding in
        them cannot matter, so a large operator takes them in single precision, at twice the speed.
        """
        if rows in self._last and self._last[rows][0] is psi:
            return self._last[rows][1]
        self._tick()
        lines, (values, vectors) = self._lines[rows], spectrum(psi)
        values, faint = np.maximum(values, 1e-20 * values[-1]), 0
        if lines.size >= _LARGE:
            least = (lam + self._powers[0] * values[0]) / self._powers[-1]
            faint = int(np.sum(values < _FAINT * least))
        root = vectors * np.sqrt(values)
        halves = [_along(self._single[rows], root[:, :faint])] if faint else []
        halves += [_along(lines, root[:, faint:])] if faint < len(psi) else []
        covariance = sum(
            map(_outer, halves), np.zeros((len(lines), len(lines)), lines.dtype, order="F")
        )
        self._last[rows] = psi, _Split(halves, covariance, vectors / np.sqrt(values))
        return self._last[rows][1]


def _along(lines: Array, matrix: Floats) -> Array:
    """`lines @ matrix`, in the precision of `lines`."""
    gemm = scipy.linalg.blas.get_blas_funcs("gemm", (lines,))
    product: Array = gemm(1.0, matrix.T, lines.reshape(-1, len(matrix)).T).T
    return product.reshape(*lines.shape[:2], -1)


def _outer(half: Array) -> Array:
    """The lower triangle of the inner products between measurements."""
    flat = half.reshape(len(half), -1).T
    lower: Array = _rank_update(half)(1.0, flat, trans=2, lower=True)
    return lower.conj()


def _rank_update(like: Array) -> Any:
    return scipy.linalg.blas.get_blas_funcs("herk" if is_complex(like) else "syrk", (like,))


def _whiten(lower: Floats, half: Array) -> Array:
    """Mix the measurements by the inverse of a Cholesky factor, in the precision of `half`."""
    trsm = scipy.linalg.blas.get_blas_funcs("trsm", (half,))
    white: Array = trsm(1.0, lower, half.reshape(len(half), -1).T, side=1, lower=1, trans_a=1).T
    return white.reshape(half.shape)
