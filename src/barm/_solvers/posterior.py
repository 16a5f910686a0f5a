"""The terms of the paper's updates that involve the covariance Σ_b of the measurements.

Each is computed in two ways. For completion Σ_b is block diagonal, with one small block a column,
so neither A nor any p×p matrix is formed. Any other operator is used as a dense array.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import blas, eigh, lapack

from barm import _memory
from barm._operators.pattern import Pattern
from barm._operators.sides import Side
from barm._solvers.cg import conjugate_gradients
from barm._solvers.problem import Problem
from barm._types import Floats, Ints, Shape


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

    def symmetric_mean(self, psi_c: Floats, psi_r: Floats, lam: float, accuracy: float) -> Floats:
        """The posterior mean under the prior ½(Ψr ⊗ I + I ⊗ Ψc)."""


class Posterior(TwoSided, Protocol):
    shape: Shape

    def one_sided(self, psi: Floats, nu: Floats, lam: float, *, rows: bool = False) -> OneSided:
        """The terms for a prior on the columns of X, or with `rows` on the columns of Xᵀ."""

    def row_mean(self, psi: Floats, lam: float) -> Floats:
        """The posterior mean alone, when each row of X has the prior N(0, Ψ)."""

    def information(self, psi: Floats, lam: float, *, rows: bool = False) -> Floats:
        return self.one_sided(psi, np.ones(self.shape[not rows]), lam, rows=rows).information


def posterior_for(problem: Problem, tick: Callable[[], None]) -> Posterior:
    if isinstance(problem.operator, Pattern):
        return _Blocks(problem.operator, problem.values, tick)
    return _General(problem.operator.as_array(), problem.values, tick)


def require_memory(problem: Problem, method: str) -> None:
    """Refuse a problem on which a method that works with dense matrices cannot fit."""
    (n, m), sides = problem.shape, {"column": (1, 0), "irls0": (0, 1), "symmetric": (1, 1)}
    doubles = 10.0 * (n * m + np.dot(sides.get(method, (0, 0)), (float(n * n), float(m * m))))
    if method in (*sides, "altmin") and not isinstance(problem.operator, Pattern):
        doubles += 5.0 * problem.size * (n * m + problem.size)
    advice = 'Use method="auto", whose memory follows the measurements.'
    _memory.require(doubles, f'method="{method}"', advice)


def square_root(psi: Floats) -> Floats:
    """F with Ψ = F Fᵀ and orthogonal columns."""
    values, vectors = eigh(psi, driver="evd", check_finite=False)
    root: Floats = vectors * np.sqrt(np.maximum(values, 0))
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
        self.shape, self._z = pattern.shape, np.zeros(pattern.size)

    def _blocks(self, side: Side, psi: Floats) -> Iterator[tuple[slice, Ints, Floats]]:
        """For each line with entries: where its values are, their positions, and their prior."""
        for i in np.flatnonzero(side.counts):
            self._tick()
            span = slice(side.starts[i], side.starts[i + 1])
            seen = side.index[span].astype(np.intp)
            yield span, seen, psi.take(len(psi) * seen[:, None] + seen)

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

    def row_mean(self, psi: Floats, lam: float) -> Floats:
        z = np.zeros(self._pattern.size)
        for span, _, prior in self._blocks(self._pattern.by_row, psi):
            z[span] = lapack.dpotrs(_cholesky(prior, lam), self._values[span], lower=True)[0]
        return self._pattern.adjoint(z) @ psi

    def symmetric_mean(self, psi_c: Floats, psi_r: Floats, lam: float, accuracy: float) -> Floats:
        """The two sides couple all entries, so this is one warm-started iterative solve."""
        pattern = self._pattern

        def mean(z: Floats) -> Floats:
            dual = pattern.adjoint(z)
            return (psi_c @ dual + dual @ psi_r) / 2

        def covariance(z: Floats) -> Floats:
            return pattern(mean(z)) + lam * z

        self._z += conjugate_gradients(
            covariance,
            self._values - covariance(self._z),
            min_steps=50,  # Enough to solve a small or early system to rounding error.
            max_steps=5000,
            tick=self._tick,
            residual_tolerance=accuracy * float(np.linalg.norm(self._values)),
        )
        return mean(self._z)


class _General(Posterior):
    """The large products all use SciPy's BLAS: its threads and NumPy's slow each other down."""

    def __init__(self, array: Floats, values: Floats, tick: Callable[[], None]) -> None:
        self.shape, self._values, self._tick = (array.shape[1], array.shape[2]), values, tick
        # Indexed by measurement, then by column (or row) of X, then along it.
        self._lines = {False: np.ascontiguousarray(array.transpose(0, 2, 1)), True: array}
        self._last: dict[bool, tuple[Floats, Floats, Floats]] = {}

    def _covariance(self, psi: Floats, nu: Floats, rows: bool) -> Floats:
        """The lower triangle of Σᵢ νᵢ Aᵢ Ψ Aᵢᵀ. The symmetric form asks for each one twice."""
        last = self._last.get(rows)
        if last is None or last[0] is not psi or not np.array_equal(last[1], nu):
            self._tick()
            lines = self._lines[rows]
            half = blas.dgemm(1.0, square_root(psi).T, lines.reshape(-1, len(psi)).T).T
            half = half.reshape(lines.shape) * np.sqrt(nu)[:, None]
            covariance = blas.dsyrk(1.0, half.reshape(len(lines), -1).T, trans=True, lower=True)
            last = self._last[rows] = psi, nu.copy(), covariance
        return last[2].copy(order="F")

    def one_sided(self, psi: Floats, nu: Floats, lam: float, *, rows: bool = False) -> OneSided:
        lines = self._lines[rows]
        flat = lines.reshape(len(lines), -1)
        lower = _cholesky(self._covariance(psi, nu, rows), lam)
        z, cost = _solve(lower, self._values)
        self._tick()
        white = blas.dtrsm(1.0, lower, flat.T, side=True, lower=True, trans_a=True).T
        white = white.reshape(lines.shape).transpose(1, 0, 2)
        grams = np.array([blas.dgemm(1.0, line.T, line.T, trans_b=True) for line in white])
        dual = np.einsum("p,pij->ji", z, lines)
        traces = np.einsum("ijk,jk->i", grams, psi)
        return OneSided(dual, np.einsum("i,ijk->jk", nu, grams), traces, cost)

    def row_mean(self, psi: Floats, lam: float) -> Floats:
        lower = _cholesky(self._covariance(psi, np.ones(self.shape[0]), rows=True), lam)
        mean: Floats = (
            np.einsum("p,pij->ij", _solve(lower, self._values)[0], self._lines[True]) @ psi
        )
        return mean

    def symmetric_mean(self, psi_c: Floats, psi_r: Floats, lam: float, accuracy: float) -> Floats:
        covariance = self._covariance(psi_c, np.ones(len(psi_r)), rows=False)
        covariance += self._covariance(psi_r, np.ones(len(psi_c)), rows=True)
        z = _solve(_cholesky(covariance / 2, lam), self._values)[0]
        dual = np.einsum("p,pij->ij", z, self._lines[True])
        mean: Floats = (psi_c @ dual + dual @ psi_r) / 2
        return mean
