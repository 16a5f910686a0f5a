"""`complete`, `recover` and `separate`."""

import warnings
from dataclasses import replace
from typing import Any, Literal

from barm._engines import published, route
from barm._inputs import measurements
from barm._inputs.layout import is_array_of_its_own, with_its_clock
from barm._inputs.measurements import Data
from barm._inputs.request import Request
from barm._inputs.run import Callback, Run
from barm._inputs.side import side_information
from barm._inputs.task import Task
from barm._linalg.base import Operator
from barm._results.recovery import Recovery
from barm._support import checks
from barm._support.hermitian import STRUCTURES, Structure
from barm._support.monitor import Monitor
from barm._support.status import RecoveryWarning

METHODS = ("auto", *published.METHODS)


def complete(
    X: Any,
    *,
    weights: Any = None,
    row_features: Any = None,
    column_features: Any = None,
    covariates: Any = None,
    fill_unseen: bool = False,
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
        the form of X: a DataArray's coordinates are kept, and a Dask array's are lazy. With one
        axis it is a series. If a pandas series or frame has an index of dates, they give the
        distances between its rows.
    weights
        Known relative precisions, shaped like X: an entry's noise variance is `noise / weight`.
        Zero makes it a gap.
    row_features, column_features
        What is known of each row, or of each column, of a matrix: an array or a frame with a row
        for each. Frames are matched with X by label, and may hold categories and gaps. The data say
        how much each feature counts, and a line that has features and no entries is predicted.
    covariates
        An array that broadcasts to the shape of X, or a list of them. Each has one slope.
    fill_unseen
        In a stack, also fill the cells that no frame shows. By default they are taken for land,
        and stay NaN.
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
        "auto" is the tuned path. "symmetric" and "column" are the paper's two algorithms. Its
        baselines are "nuclear", "irls0", "irnn" (or "irnn-lp", "-scad", "-log", "-mcp", "-etp"),
        "vsbl", "pcp", and "niht", "altmin" and "gnmr", which need the rank.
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
    request = _request(method, rank, noise, learn_scales, outliers, structure)
    run = Run.of(max_iter, time_limit, callback, progress)
    known, fill_unseen = (
        (row_features, column_features, covariates),
        checks.flag(fill_unseen, "fill_unseen"),
    )
    return _entries(X, weights, request, run, known, fill_unseen=fill_unseen)


def recover(
    A: Any,
    b: Any,
    shape: tuple[int, ...] | None = None,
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
        (n, m). It may be left out when A carries it. With three or more axes, X is a film whose
        frames run along the first, and neighbouring cells within a frame are used. The result's
        `matrix` and `std` then have this shape, and its `factors` are of frames × cells.
    order
        How a two-dimensional A flattens X: "C" by rows, or "F" by columns, as MATLAB does.

    The other arguments are those of `complete`; `weights` has one number for each measurement.
    """
    operator, axes = measurements.as_operator(A, shape, order)
    values = measurements.measured_values(A, operator, b)
    if isinstance(A, Operator) and (caution := A.caution(values)):
        warnings.warn(caution, RecoveryWarning, stacklevel=2)
    request = _request(method, rank, noise, learn_scales, outliers, structure)
    request = replace(request, axes=axes if len(axes) > 2 else ())
    data = Data.of(operator, values, weights, method, entries=False)
    result = _solve(data, request, Run.of(max_iter, time_limit, callback, progress))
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
    request = _request("auto", rank, "auto", False, True, None)
    run = Run.of(max_iter, time_limit, callback, progress)
    return _entries(X, weights, replace(request, background=True), run)


def _request(
    method: str, rank: Any, noise: Any, learn_scales: bool, outliers: Any, structure: Any
) -> Request:
    outliers = checks.flag(outliers, "outliers")
    checks.choice(method, METHODS, "method")
    if learn_scales and method != "column":
        raise ValueError('learn_scales applies only to method="column".')
    if structure is not None:
        checks.choice(structure, STRUCTURES, "structure")
        if method in published.METHODS:
            raise ValueError(f'method="{method}" takes no structure; use "auto".')
    rank = None if rank is None else checks.count(rank, "rank")
    learned = isinstance(noise, str) and noise == "auto"
    variance = None if learned else checks.non_negative(noise, "noise", '"auto" or ')
    return Request(method, rank, variance, learn_scales, outliers, structure)


def solved(
    X: Any, monitor: Monitor, row_features: Any = None, *, fill_unseen: bool = True
) -> Recovery:
    """`complete` within the time that is left. The caller says what is worth a warning."""
    run = Run.of(None, monitor.seconds_left, None, False)
    with warnings.catch_warnings(action="ignore", category=RecoveryWarning):
        return _entries(
            X, None, Request(), run, (row_features, None, None), fill_unseen=fill_unseen
        )


def _solve(data: Data, request: Request, run: Run) -> Recovery:
    with run.monitor() as monitor:
        return route.solve(Task.of(data, request), monitor)


def _entries(
    X: Any,
    weights: Any,
    request: Request,
    run: Run,
    known: tuple[Any, Any, Any] = (None, None, None),
    *,
    fill_unseen: bool = False,
) -> Recovery:
    """`known` has the features of the rows and of the columns, and the covariates."""
    informed = any(own is not None for own in known)
    if informed and (is_array_of_its_own(X) or not request.free):
        raise ValueError(
            "Features and covariates need a plain matrix, and no rank, structure, method or "
            "noise=0."
        )
    X = with_its_clock(X) if request.free and not (request.background or informed) else X
    if is_array_of_its_own(X):
        from barm._stacks import solve as stacks

        whole = stacks.solve(X, weights, request, run, fill_unseen=fill_unseen)
        if not getattr(whole, "is_lazy", False):
            _warn(whole, 4)
        return whole
    if measurements.is_padded(X):
        warnings.warn(measurements.PADDING.format(X.format.upper()), RecoveryWarning, stacklevel=3)
    data = Data.of_entries(X, weights, request.method)
    if informed:
        checks.require_real(data.values.dtype, "With features or covariates, X")
        side = side_information(X, data.operator.shape, *known)
        request = replace(request, side=side if any(side.informs) or len(side.covariates) else None)
    _warn(result := _solve(data, request, run), 4)
    return result


def _warn(result: Recovery, depth: int) -> None:
    if result._cautioned or not result.converged:
        warnings.warn(result.advice, RecoveryWarning, stacklevel=depth)
