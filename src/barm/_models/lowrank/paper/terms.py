"""What the paper's updates need, and the factorisations that both ways of computing it share."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy

from barm._support.numbers import dot
from barm._support.types import Floats


class OneSided(NamedTuple):
    """Terms under the prior diag(ν) ⊗ Ψ, for which Σ_b = λI + Σᵢ νᵢ Aᵢ Ψ Aᵢᴴ."""

    dual: Floats
    """Aᴴ Σ_b⁻¹ b, with a column for each column of X."""
    information: Floats
    """Σᵢ νᵢ Aᵢᴴ Σ_b⁻¹ Aᵢ."""
    traces: Floats
    """tr(Ψ Aᵢᴴ Σ_b⁻¹ Aᵢ) for each i."""
    cost: float
    """The paper's cost, bᴴ Σ_b⁻¹ b + log|Σ_b|."""


class TwoSided(Protocol):
    """What the symmetric form needs."""

    def information(self, psi: Floats, lam: float, *, rows: bool = False) -> Floats:
        """`OneSided.information` with every νᵢ at 1."""

    def symmetric_mean(self, psi_c: Floats, psi_r: Floats, lam: float) -> Floats:
        """The posterior mean under the prior ½(Ψr ⊗ I + I ⊗ Ψc)."""


class Posterior(TwoSided, Protocol):
    def one_sided(self, psi: Floats, nu: Floats, lam: float) -> OneSided:
        """The terms for a prior on the columns of X."""


def lapack(name: str, *arrays: Floats) -> Any:
    return scipy.linalg.get_lapack_funcs(name, arrays)


def spectrum(psi: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues of Ψ, rising, and its eigenvectors."""
    values, vectors = scipy.linalg.eigh(psi, driver="evd", check_finite=False)
    return np.maximum(values, 0), vectors


def square_root(psi: Floats) -> Floats:
    """F with Ψ = F Fᴴ and orthogonal columns."""
    values, vectors = spectrum(psi)
    root: Floats = vectors * np.sqrt(values)
    return root


def cholesky(covariance: Floats, lam: float) -> Floats:
    """The lower factor of `covariance + λI`, with λ raised to rounding level if it is below."""
    floor = 1e-15 * np.trace(covariance).real
    covariance.flat[:: len(covariance) + 1] += max(lam, floor)
    lower, failed = lapack("potrf", covariance)(covariance, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The covariance of the measurements is not positive definite.")
    return np.asarray(lower)


def solve(lower: Floats, b: Floats) -> tuple[Floats, float]:
    """Σ_b⁻¹ b and the cost, from the Cholesky factor of Σ_b."""
    z = lapack("potrs", lower, b)(lower, b, lower=True)[0]
    return z, dot(b, z) + 2 * float(np.log(lower.diagonal().real).sum())
