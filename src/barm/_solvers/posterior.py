"""The terms of the paper's updates that involve the covariance Σ_b of the measurements.

Each is computed in two ways. For completion Σ_b is block diagonal, with one small block a column,
so neither A nor any p×p matrix is formed. Any other operator is used as a dense array.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import blas, eigh, lapack

from barm import _memory
from barm._operators.pattern import Pattern
from barm._operators.sides import Side
from barm._solvers.cg import conjugate_gradients
from barm._solvers.problem import Problem
from barm._types import Array, Floats, Ints

_LARGE = 1_000_000  # Numbers in a dense operator.
_FAINT = 100.0


class OneSided(NamedTuple):
    """Terms under the prior diag(ν) ⊗ Ψ, for which Σ_b = λI + Σᵢ νᵢ Aᵢ Ψ Aᵢᵀ."""

    dual: Floats
    """Aᵀ Σ_b⁻¹ b, with a column for each column of X."""
    information: Floats
    """Σᵢ νᵢ Aᵢᵀ Σ_b⁻¹ Aᵢ."""
    traces: Floats
    """tr(Ψ Aᵢᵀ Σ_b⁻¹ Aᵢ) for each i."""
    cost: float
    """The paper's cost, bᵀ Σ_b⁻¹ b + log|Σ_b|."""


class TwoSided(Protocol):
    """What the symmetric form needs."""

    def information(self, psi: Floats, lam: float, *, rows: bool = False) -> Floats:
        """`OneSided.information` with every νᵢ at 1."""

    def symmetric_mean(self, psi_c: Floats, psi_r: Floats, lam: float) -> Floats:
        """The posterior mean under the prior ½(Ψr ⊗ I + I ⊗ Ψc)."""


class Posterior(TwoSided, Protocol):
    def one_sided(self, psi: Floats, nu: Floats, lam: float) -> OneSided:
        """The terms for a prior on the columns of X."""


class _Split(NamedTuple):
    """With Ψ = F Fᵀ: every Aᵢ F, in parts by precision; Σ_b − λI; and F⁻ᵀ."""

    halves: list[Array]
    covariance: Floats
    inverse_root: Floats


def posterior_for(problem: Problem, tick: Callable[[], None]) -> Posterior:
    if isinstance(problem.operator, Pattern):
        return _Blocks(problem.operator, problem.values, tick)
    return _General(problem.operator.as_array(), problem.values, tick)


def require_memory(problem: Problem, method: str) -> None:
    """Refuse a problem on which a method that works with dense matrices cannot fit."""
    (n, m), sides = problem.shape, {"column": (1, 0), "symmetric": (1, 1)}
    doubles = 10.0 * (n * m + np.dot(sides.get(method, (0, 0)), (float(n * n), float(m * m))))
    if method in (*sides, "altmin", "irls0") and not isinstance(problem.operator, Pattern):
        doubles += 6.0 * problem.size * (n * m + problem.size)
    advice = 'Use method="auto", whose memory follows the measurements.'
    _memory.require(doubles, f'method="{method}"', advice)


def _spectrum(psi: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of Ψ, rising, and its eigenvectors."""
    values, vectors = eigh(psi, driver="evd", check_finite=False)
    return np.maximum(values, 0), vectors


def square_root(psi: Floats) -> Floats:
    """F with Ψ = F Fᵀ and orthogonal columns."""
    values, vectors = _spectrum(psi)
    root: Floats = vectors * np.sqrt(values)
    return root


def _cholesky(covariance: Floats, lam: float) -> Floats:
    """The lower factor of `covariance + λI`, with λ raised to rounding level if it is below."""
    floor = 1e-15 * np.trace(covariance)
    covariance.flat[:: len(covariance) + 1] += max(lam, floor)
    lower: Floats
    lower, failed = lapack.dpotrf(covariance, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The covariance of the measurements is not positive definite.")
    return lower


def _solve(lower: Floats, b: Floats) -> tuple[Floats, float]:
    """Σ_b⁻¹ b and the cost, from the Cholesky factor of Σ_b."""
    z = lapack.dpotrs(lower, b, lower=True)[0]
    return z, float(b @ z + 2 * np.log(lower.diagonal()).sum())


class _Blocks(Posterior):
    def __init__(self, pattern: Pattern, values: Floats, tick: Callable[[], None]) -> None:
        self._pattern, self._values, self._tick = pattern, values, tick
        self.shape, self._mean = pattern.shape, np.zeros(pattern.shape)

    def _blocks(self, side: Side, psi: Floats) -> Iterator[tuple[slice, Ints, Floats]]:
        """For each line with entries: where its values are, their positions, and their prior."""
        for i in np.flatnonzero(side.counts):
            self._tick()
            span = slice(side.starts[i], side.starts[i + 1])
            seen = side.index[span].astype(np.intp)
            yield span, seen, psi.take(len(psi) * seen[:, None] + seen)

    def information(self, psi: Floats, lam: float, *, rows: bool = False) -> Floats:
        return self.one_sided(psi, np.ones(self.shape[not rows]), lam, rows=rows).information

    def one_sided(self, psi: Floats, nu: Floats, lam: float, *, rows: bool = False) -> OneSided:
        pattern, n = self._pattern, len(psi)
        side = pattern.by_row if rows else pattern.by_column
        values = self._values if rows else self._values[pattern.column_order]
        dual, information, traces = np.zeros((n, len(nu))), np.zeros(n * n), np.zeros(len(nu))
        cost = 0.0
        for i, (span, seen, prior) in zip(
            np.flatnonzero(side.counts), self._blocks(side, psi), strict=True
        ):
            lower = _cholesky(nu[i] * prior, lam)
            z, block_cost = _solve(lower, values[span])
            half = lapack.dtrtri(lower, lower=True)[0]
            inverse = half.T @ half
            np.add.at(dual[:, i], seen, z)
            np.add.at(information, (n * seen[:, None] + seen).ravel(), nu[i] * inverse.ravel())
            traces[i] = np.vdot(prior, inverse)
            cost += block_cost
        return OneSided(dual, information.reshape(n, n), traces, cost)

    def symmetric_mean(self, psi_c: Floats, psi_r: Floats, lam: float) -> Floats:
        """The two sides couple all entries, so this is one warm-started iterative solve.

        It is solved for X and not for Σ_b⁻¹ b. The prior's precision is nearly a multiple of a
        projector, so the steps needed depend on the pattern, and hardly on the spectrum of X.
        """
        (a, U), (c, V) = _spectrum(psi_c), _spectrum(psi_r)
        prior = np.maximum((a[:, None] + c) / 2, 1e-3 * lam)
        weight = self._pattern.adjoint(np.full(self._pattern.size, 1 / lam))
        diagonal = weight + U**2 @ (1 / prior) @ (V**2).T

        def precision(X: Floats) -> Floats:
            return U @ (U.T @ X @ V / prior) @ V.T + weight * X

        # The observed entries go first, so that what remains is measured against the gaps alone.
        target = self._pattern.adjoint(self._values / lam)
        X = self._mean + (weight > 0) * (target - precision(self._mean)) / diagonal
        self._mean = X + conjugate_gradients(
            precision,
            target - precision(X),
            lambda residual: residual / diagonal,
            max_steps=2000,
            tick=self._tick,
            min_steps=100_000 // X.size,  # A small system is solved to rounding error.
            gain_tolerance=0.1,
        )
        return self._mean


class _General(Posterior):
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
        lower = _cholesky(_outer(half), lam)
        z, cost = _solve(lower, self._values)
        self._tick()
        white = _whiten(lower, lines).transpose(1, 0, 2)
        grams = np.array([blas.dgemm(1.0, line.T, line.T, trans_b=True) for line in white])
        dual = np.einsum("p,pij->ji", z, lines)
        traces = np.einsum("ijk,jk->i", grams, psi)
        return OneSided(dual, np.einsum("i,ijk->jk", nu, grams), traces, cost)

    def information(self, psi: Floats, lam: float, *, rows: bool = False) -> Floats:
        split = self._split(psi, lam, rows)
        lower = _cholesky(split.covariance.copy(order="F"), lam)
        self._tick()
        white = [_whiten(lower, half) for half in split.halves]
        stack = np.concatenate(white, axis=2, dtype=white[0].dtype).reshape(-1, len(psi)).T
        upper = blas.get_blas_funcs("syrk", (stack,))(1.0, stack)
        result: Floats = split.inverse_root @ (upper + np.triu(upper, 1).T) @ split.inverse_root.T
        return result

    def symmetric_mean(self, psi_c: Floats, psi_r: Floats, lam: float) -> Floats:
        covariance = self._split(psi_c, lam, False).covariance
        covariance = covariance + self._split(psi_r, lam, True).covariance
        z = _solve(_cholesky(covariance / 2, lam), self._values)[0]
        dual = np.einsum("p,pij->ij", z, self._lines[True])
        mean: Floats = (psi_c @ dual + dual @ psi_r) / 2
        return mean

    @cached_property
    def _powers(self) -> Floats:
        """The eigenvalues of AAᵀ, rising."""
        return np.maximum(eigh(_outer(self._lines[True]), eigvals_only=True), 0)

    @cached_property
    def _single(self) -> dict[bool, Array]:
        return {rows: lines.astype(np.float32) for rows, lines in self._lines.items()}

    def _split(self, psi: Floats, lam: float, rows: bool) -> _Split:
        """Each Ψ is asked for twice: for the mean, and then for its own update.

        Most directions of Ψ are faint, hardly above the smallest eigenvalue of Σ_b. Rounding in
        them cannot matter, so a large operator takes them in single precision, at twice the speed.
        """
        if rows in self._last and self._last[rows][0] is psi:
            return self._last[rows][1]
        self._tick()
        lines, (values, vectors) = self._lines[rows], _spectrum(psi)
        values, faint = np.maximum(values, 1e-20 * values[-1]), 0
        if lines.size >= _LARGE:
            least = (lam + self._powers[0] * values[0]) / self._powers[-1]
            faint = int(np.sum(values < _FAINT * least))
        root = vectors * np.sqrt(values)
        halves = [_along(self._single[rows], root[:, :faint])] if faint else []
        halves += [_along(lines, root[:, faint:])] if faint < len(psi) else []
        covariance = sum(map(_outer, halves), np.zeros((len(lines), len(lines)), order="F"))
        self._last[rows] = psi, _Split(halves, covariance, vectors / np.sqrt(values))
        return self._last[rows][1]


def _along(lines: Array, matrix: Floats) -> Array:
    """`lines @ matrix`, in the precision of `lines`."""
    gemm = blas.get_blas_funcs("gemm", (lines,))
    product: Array = gemm(1.0, matrix.T, lines.reshape(-1, len(matrix)).T).T
    return product.reshape(*lines.shape[:2], -1)


def _outer(half: Array) -> Array:
    """The lower triangle of the inner products between measurements."""
    syrk = blas.get_blas_funcs("syrk", (half,))
    lower: Array = syrk(1.0, half.reshape(len(half), -1).T, trans=True, lower=True)
    return lower


def _whiten(lower: Floats, half: Array) -> Array:
    """Mix the measurements by the inverse of a Cholesky factor, in the precision of `half`."""
    trsm = blas.get_blas_funcs("trsm", (half,))
    white: Array = trsm(1.0, lower, half.reshape(len(half), -1).T, side=1, lower=1, trans_a=1).T
    return white.reshape(half.shape)
