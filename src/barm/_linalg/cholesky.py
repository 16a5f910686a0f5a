"""The factorisation behind every operator's direct solver."""

from collections.abc import Callable
from contextlib import nullcontext, suppress

import numpy as np

from barm._support.threads import serial_blas
from barm._support.types import Array, Floats

# A factor of this order takes 130 MB, and under a second.
MOST_UNKNOWNS = 4000
# How many multiply-adds BLAS does while the sparse kernels do one (benchmarks/scale.py, `kernel`).
BLAS_SPEED = 8
# NumPy solves so few unknowns at once, and spares a small table the import of SciPy's LAPACK.
_FEW = 32
# A smaller system is factorised on one thread.
_SHARED = 1500


def _small_solver(root: Array) -> Callable[[Floats], Floats]:
    """Elimination on an upper triangle is back substitution, so turn the lower one round."""
    turned, solve = root[::-1, ::-1].copy(), np.linalg.solve
    return lambda x: solve(root.conj().T, solve(turned, x.ravel()[::-1])[::-1]).reshape(x.shape)


def cholesky_solver(
    lower: Floats, ridge: Floats, *, band: bool = False
) -> Callable[[Floats], Floats]:
    """Solves with a semidefinite matrix, given as its lower triangle, plus a diagonal.

    With `band`, each row of `lower` holds only the last few cells up to the diagonal. Where
    rounding makes the sum indefinite, the diagonal is raised until it is not.
    """
    rows = np.arange(len(lower))
    diagonal = rows, (np.full(len(rows), -1) if band else rows)
    own = lower[diagonal].real
    for shift in np.geomspace(1e-15, 10, 9):
        matrix = lower.copy()
        matrix[diagonal] += ridge.ravel() + shift * (np.abs(own) + own.mean())
        if len(lower) <= _FEW and not band:
            with suppress(np.linalg.LinAlgError):
                return _small_solver(np.linalg.cholesky(matrix))
            continue
        from scipy.linalg import get_lapack_funcs

        names = ("pbtrf", "pbtrs") if band else ("potrf", "potrs")
        factorise, solve = get_lapack_funcs(names, (matrix,))
        options = {"overwrite_ab": True} if band else {"overwrite_a": True, "clean": False}
        # SciPy's BLAS has threads of its own, which would wait for the cores beside NumPy's.
        with serial_blas() if len(lower) < _SHARED else nullcontext():
            factor, failed = factorise(matrix.T, **options)
        if not failed:
            break
    else:
        raise np.linalg.LinAlgError("A step's system is not finite.")
    # LAPACK was given the transpose, which is the conjugate.
    return lambda x: solve(factor, x.ravel().conj())[0].reshape(x.shape).conj()
