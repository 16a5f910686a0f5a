"""The factorisation behind every operator's direct solver."""

from collections.abc import Callable

import numpy as np

from barm._support.types import Floats

# A factor of this order takes 130 MB, and under a second.
MOST_UNKNOWNS = 4000
# How many multiply-adds BLAS does while the sparse kernels do one (benchmarks/scale.py, `kernel`).
BLAS_SPEED = 8


def cholesky_solver(
    lower: Floats, ridge: Floats, *, band: bool = False
) -> Callable[[Floats], Floats]:
    """Solves with a semidefinite matrix, given as its lower triangle, plus a diagonal.

    With `band`, each row of `lower` holds only the last few cells up to the diagonal. Where
    rounding makes the sum indefinite, the diagonal is raised until it is not.
    """
    from scipy.linalg import lapack

    rows = np.arange(len(lower))
    diagonal = rows, (np.full(len(rows), -1) if band else rows)
    own = lower[diagonal]
    for shift in np.geomspace(1e-15, 10, 9):
        matrix = lower.copy()
        matrix[diagonal] += ridge.ravel() + shift * (np.abs(own) + own.mean())
        if band:
            factor, failed = lapack.dpbtrf(matrix.T, overwrite_ab=True)
        else:
            factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
        if not failed:
            break
    else:
        raise np.linalg.LinAlgError("A step's system is not finite.")
    solve = lapack.dpbtrs if band else lapack.dpotrs
    return lambda x: solve(factor, x.ravel())[0].reshape(x.shape)
