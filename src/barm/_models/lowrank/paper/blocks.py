"""For completion, Σ_b has one small block a column, so neither A nor a p×p matrix is formed."""

from collections.abc import Callable

import numpy as np

from barm._linalg.cg import conjugate_gradients
from barm._linalg.pattern import Pattern
from barm._models.lowrank.paper.terms import OneSided, Posterior, cholesky, lapack, solve, spectrum
from barm._support.numbers import dot, squares
from barm._support.types import Floats


class Blocks(Posterior):
    def __init__(self, pattern: Pattern, values: Floats, tick: Callable[[], None]) -> None:
        self._pattern, self._values, self._tick = pattern, values, tick
        self.shape, self._mean = pattern.shape, np.zeros(pattern.shape, values.dtype)

    def information(self, psi: Floats, lam: float, *, rows: bool = False) -> Floats:
        return self.one_sided(psi, np.ones(self.shape[not rows]), lam, rows=rows).information

    def one_sided(self, psi: Floats, nu: Floats, lam: float, *, rows: bool = False) -> OneSided:
        pattern, n = self._pattern, len(psi)
        side = pattern.by_row if rows else pattern.by_column
        values = self._values if rows else self._values[pattern.column_order]
        dual, information = np.zeros((n, len(nu)), psi.dtype), np.zeros(n * n, psi.dtype)
        traces, cost, invert = np.zeros(len(nu)), 0.0, lapack("trtri", psi)
        for i in np.flatnonzero(side.counts):
            self._tick()
            span = slice(side.starts[i], side.starts[i + 1])
            seen = side.index[span].astype(np.intp)
            block = n * seen[:, None] + seen
            prior = psi.take(block)
            lower = cholesky(nu[i] * prior, lam)
            z, block_cost = solve(lower, values[span])
            half = invert(lower, lower=True)[0]
            inverse = half.conj().T @ half
            np.add.at(dual[:, i], seen, z)
            np.add.at(information, block.ravel(), nu[i] * inverse.ravel())
            traces[i] = dot(prior, inverse)
            cost += block_cost
        return OneSided(dual, information.reshape(n, n), traces, cost)

    def symmetric_mean(self, psi_c: Floats, psi_r: Floats, lam: float) -> Floats:
        """The two sides couple all entries, so this is one warm-started iterative solve.

        It is solved for X and not for Σ_b⁻¹ b. The prior's precision is nearly a multiple of a
        projector, so the steps needed depend on the pattern, and hardly on the spectrum of X.
        """
        (a, U), (c, V) = spectrum(psi_c), spectrum(psi_r)
        prior = np.maximum((a[:, None] + c) / 2, 1e-3 * lam)
        weight = self._pattern.adjoint(np.full(self._pattern.size, 1 / lam))
        diagonal = weight + squares(U) @ (1 / prior) @ squares(V).T

        def precision(X: Floats) -> Floats:
            return U @ (U.conj().T @ X @ V.conj() / prior) @ V.T + weight * X

        # The observed entries go first, so that what remains is measured against the gaps alone.
        target = self._pattern.adjoint(self._values / lam)
        X = self._mean + (weight > 0) * (target - precision(self._mean)) / diagonal
        self._mean = X + conjugate_gradients(
            precision,
            target - precision(X),
            lambda residual: residual / diagonal,
            max_steps=2000,
            tick=self._tick,
            min_steps=min(100_000 // X.size, 64),  # A small system is solved to rounding error.
            gain_tolerance=0.1,
        )
        return self._mean
