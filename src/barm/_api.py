"""`complete`, `recover` and `separate`."""

import warnings
from dataclasses import replace
from typing import Any, Literal

from barm._matrices import inputs, solving
from barm._matrices.result import Recovery
from barm._matrices.run import Callback, Run
from barm._solvers.methods import Request
from barm._stacks.layout import is_array_of_its_own
from barm._support.hermitian import Structure
from barm._support.status import RecoveryWarning


def complete(
    X: Any,
    *,
    weights: Any = None,
    outliers: bool = True,
    structure: Structure | None = None,
    rank: int | None = None,
    noise: float | Literal["auto"] = "auto",
    method: str = "auto",
    learn_scales: bool = False,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Recover a low-rank matrix from some of its entries.

    Parameters
    ----------
    X
        An array or a frame (pandas, Polars, pyarrow or Dask) with NaN in the gaps, a masked array,
        or a SciPy sparse matrix whose stored entries (explicit zeros too) are the observations. It
        may be complex, and is never modified. With three or more axes it is a stack of frames,
        which run along its first axis, or a DataArray's time dimension. The result's arrays have
        the form of X: a DataArray's coordinates are kept, and a Dask array's are lazy.
    weights
        Known relative precisions, shaped like X: an entry's noise variance is `noise / weight`.
        Zero makes it a gap.
    outliers
        Find wild entries, set them aside and name them in the result, and learn noise that differs
        by row or column. False keeps plain least squares.
    structure
        "hermitian" if the matrix equals its conjugate transpose (symmetric, when real), or "psd" if
        it has no negative eigenvalue either. An entry then counts for its mirror image too.
    rank
        Never needed. When given, the result has this rank; with `noise=0` it is the least-squares
        fit of this rank.
    noise
        The noise variance in the data's units squared, 0 for exact constraints, or "auto" to learn
        it. Exact data give the exact answer under "auto".
    method
        "auto" is the tuned path, and "factored" the same without its fall-back to the full form.
        "symmetric" and "column" are the paper's two algorithms. Its baselines are "nuclear",
        "irls0", "irnn" (or "irnn-lp", "-scad", "-log", "-mcp", "-etp"), "vsbl", "pcp", and
        "niht", "altmin" and "gnmr", which need the rank.
    learn_scales
        With `method="column"`, also learn the paper's column scales ν.
    max_iter, time_limit
        End the run after this many iterations or seconds, and return the estimate so far.
    callback
        Called with a `Progress` after each iteration. Return True to end the run.
    progress
        Show a progress bar on standard error.

    Warns
    -----
    RecoveryWarning
        If the run did not converge, or some of the answer is a guess.
    """
    request = solving.request(method, rank, noise, learn_scales, outliers, structure)
    return _entries(X, weights, request, Run.of(max_iter, time_limit, callback, progress))


def recover(
    A: Any,
    b: Any,
    shape: tuple[int, int] | None = None,
    *,
    order: Literal["C", "F"] = "C",
    weights: Any = None,
    outliers: bool = True,
    structure: Structure | None = None,
    rank: int | None = None,
    noise: float | Literal["auto"] = "auto",
    method: str = "auto",
    learn_scales: bool = False,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Recover a low-rank n×m matrix X from p linear measurements `b = A(X)`.

    Parameters
    ----------
    A
        A (p, n, m) array; a (p, n*m) array, sparse matrix or `LinearOperator` that acts on
        `X.ravel(order)`; or one of `barm.operators`. Nothing is conjugated.
    b
        The p measurements. X is complex if A or b is.
    shape
        (n, m). It may be left out when A carries it.
    order
        How a two-dimensional A flattens X: "C" by rows, or "F" by columns, as MATLAB does.

    The other arguments are those of `complete`; `weights` has one number for each measurement.
    """
    operator, values = inputs.measurements(A, b, shape, order)
    request = solving.request(method, rank, noise, learn_scales, outliers, structure)
    data = inputs.Data.of(operator, values, weights, method, entries=False)
    result = solving.solve(data, request, Run.of(max_iter, time_limit, callback, progress))
    _warn(result, 3)
    return result


def separate(
    X: Any,
    *,
    weights: Any = None,
    rank: int | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    progress: bool = False,
) -> Recovery:
    """Split a matrix into a low-rank background and a sparse foreground (robust PCA).

    The result's `matrix` is the background, and its `outliers` are the cells of the foreground.
    Where `complete` keeps every direction that helps to fill a gap, this keeps only those that most
    cells share. A video is a stack, or a matrix with a row or a column for each frame.

    The arguments are those of `complete`.
    """
    request = solving.request("auto", rank, "auto", False, True, None)
    run = Run.of(max_iter, time_limit, callback, progress)
    return _entries(X, weights, replace(request, background=True), run)


def _entries(X: Any, weights: Any, request: Request, run: Run) -> Recovery:
    if is_array_of_its_own(X):
        from barm._stacks import solve as stacks

        whole = stacks.solve(X, weights, request, run)
        if not whole.is_lazy:
            _warn(whole, 4)
        return whole
    if inputs.is_padded(X):
        warnings.warn(inputs.PADDING.format(X.format.upper()), RecoveryWarning, stacklevel=3)
    _warn(result := solving.entries(X, weights, request, run), 4)
    return result


def _warn(result: Recovery, depth: int) -> None:
    if result._cautioned or not result.converged:
        warnings.warn(result.advice, RecoveryWarning, stacklevel=depth)
