"""The factorisation behind every operator's direct solver."""

from collections.abc import Callable

import numpy as np

from barm._support.types import Floats

# A factor of this order takes 130 MB, and under a second.
MOST_UNKNOWNS = 4000
# How many multiply-adds BLAS does while the sparse kernels do one (benchmarks/scale.py, `kernel`).
BLAS_SPEED = 8


def cholesky_solver(lower: Floats, ridge: Floats) -> Callable[[Floats], Floats]:
    """Solves with a semidefinite matrix, given as its lower triangle, plus a diagonal.

    Where rounding makes the sum indefinite, the diagonal is raised until it is not.
    """
    from scipy.linalg import lapack

    own = lower.diagonal()
    for shift in np.geomspace(1e-15, 10, 9):
        matrix = lower.copy()
        np.fill_diagonal(matrix, own + ridge.ravel() + shift * (np.abs(own) + own.mean()))
        factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
        if not failed:
            return lambda x: lapack.dpotrs(factor, x.ravel())[0].reshape(x.shape)  # noqa: B023
    raise np.linalg.LinAlgError("A step's system is not finite.")
