"""Nuclear norm minimisation (Candès and Recht 2009), by ADMM with a self-adjusting step."""

from collections.abc import Iterator

import numpy as np

from barm._linalg.cg import conjugate_gradients
from barm._models.lowrank.problem import Problem
from barm._models.lowrank.proximal import shrink_spectrum
from barm._support.types import Factors


def nuclear(problem: Problem, rank: int | None, noise: float) -> Iterator[Factors]:
    """With noise it minimises ½‖b − A(X)‖² + τ‖X‖*, where τ is the spectral norm of that noise."""
    problem = problem if noise else problem.whitened
    A, b = problem.operator, problem.values
    tau = np.sqrt(noise * A.gain) * np.sqrt(problem.shape).sum()
    X, dual = np.zeros((2, *problem.shape), problem.kind)
    step = 0.1 * float(np.linalg.norm(A.adjoint(b), 2)) / A.gain
    for count in range(1, 10**9):
        Z, ridge = X - step * dual, tau / step
        Z += A.adjoint(
            conjugate_gradients(
                lambda y, ridge=ridge: A(A.adjoint(y)) + ridge * y,  # type: ignore[misc]
                b - A(Z),
                max_steps=500,
                residual_tolerance=1e-11 * problem.norm,
            )
        )
        estimate = shrink_spectrum(Factors.of_matrix(Z + step * dual), step)
        previous, X = X, estimate.dense()
        dual += (Z - X) / step
        yield estimate
        size = np.linalg.norm(Z) + 1e-12 * step
        apart, moved = np.linalg.norm(Z - X) / size, np.linalg.norm(X - previous) / size
        if max(apart, moved) < 1e-7:
            return
        if count % 10 == 0 and count < 1000:  # Balance the two residuals (Boyd et al. 2011).
            moved = np.linalg.norm(X - previous) / step / np.linalg.norm(dual)
            step *= 0.5 if apart > 3 * moved else 2 if moved > 3 * apart else 1
