"""`complete`, `recover` and `separate`: check the arguments, scale the data, solve, and report."""

import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import cache, partial
from typing import Any, Literal

import numpy as np

from barm._matrices import inputs, naming, sampled, symmetry
from barm._matrices.diagnosis import Answer, diagnose
from barm._matrices.result import Recovery
from barm._operators import structured
from barm._operators.base import Operator, Reduction
from barm._solvers import methods
from barm._solvers.factored import fixed_rank
from barm._solvers.monitor import Halt, Monitor, Step
from barm._solvers.problem import Problem, Solution
from barm._solvers.rounding import Rounding, rounding_of
from barm._support import checks
from barm._support.frames import labels_of
from barm._support.hermitian import STRUCTURES, Structure
from barm._support.numbers import largest
from barm._support.progress import progress_bar
from barm._support.status import RecoveryWarning
from barm._support.types import Factors, Floats, Numbers


@dataclass(frozen=True, kw_only=True)
class Progress(Step):
    """What a callback receives: the `Step` just taken, and the estimate after it."""

    _estimate: Callable[[], Factors] = field(repr=False, compare=False)

    @property
    def factors(self) -> tuple[Numbers, Floats, Numbers]:
        U, s, V = self._estimate()
        return U, s, V.T

    @property
    def matrix(self) -> Numbers:
        return self._estimate().dense()


Callback = Callable[[Progress], object]
Solver = Callable[[Problem, methods.Request, Monitor], Solution]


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
        may be complex, and is never modified.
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
    operator, values = inputs.observed_entries(X)
    if inputs.is_padded(X):
        warnings.warn(inputs.PADDING.format(X.format.upper()), RecoveryWarning, stacklevel=2)
    request = _request(operator, method, rank, noise, learn_scales, outliers, structure)
    data = inputs.Data.of(operator, values, weights, method, entries=True, labels=labels_of(X))
    return _solve(data, request, max_iter, time_limit, callback, progress)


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
    request = _request(operator, method, rank, noise, learn_scales, outliers, structure)
    data = inputs.Data.of(operator, values, weights, method, entries=False)
    return _solve(data, request, max_iter, time_limit, callback, progress)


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
    cells share. For a video, give each frame a row, or a column.

    The arguments are those of `complete`.
    """
    operator, values = inputs.observed_entries(X)
    if inputs.is_padded(X):
        warnings.warn(inputs.PADDING.format(X.format.upper()), RecoveryWarning, stacklevel=2)
    request = _request(operator, "auto", rank, "auto", False, True, None)
    data = inputs.Data.of(operator, values, weights, "auto", entries=True, labels=labels_of(X))
    return _solve(data, request, max_iter, time_limit, callback, progress, _background)


def _background(problem: Problem, request: methods.Request, monitor: Monitor) -> Solution:
    from barm._solvers.background import background

    return background(problem, monitor, request.wish)


def _request(
    operator: Operator,
    method: str,
    rank: Any,
    noise: Any,
    learn_scales: bool,
    outliers: Any,
    structure: Any,
) -> methods.Request:
    if not isinstance(outliers, bool | np.bool_):
        raise ValueError(f"outliers must be True or False, not {outliers!r:.60}.")
    checks.choice(method, methods.METHODS, "method")
    if learn_scales and method != "column":
        raise ValueError('learn_scales applies only to method="column".')
    if structure is not None:
        checks.choice(structure, STRUCTURES, "structure")
        if operator.shape[0] != operator.shape[1]:
            raise ValueError(
                f'structure="{structure}" needs a square matrix, but the shape is {operator.shape}.'
            )
        if method not in ("auto", "factored"):
            raise ValueError(f'method="{method}" takes no structure; use "auto".')
    if rank is not None and (rank := checks.count(rank, "rank")) > min(operator.shape):
        raise ValueError(f"rank is {rank}, more than a matrix of shape {operator.shape} can have.")
    learned = isinstance(noise, str) and noise == "auto"
    variance = None if learned else checks.non_negative(noise, "noise", '"auto" or ')
    return methods.Request(method, rank, variance, learn_scales, bool(outliers), structure)


def _solve(
    data: inputs.Data,
    request: methods.Request,
    max_iter: int | None,
    time_limit: float | None,
    callback: Callback | None,
    progress: bool,
    solver: Solver = methods.solve,
) -> Recovery:
    max_iter = None if max_iter is None else checks.count(max_iter, "max_iter")
    time_limit = None if time_limit is None else checks.non_negative(time_limit, "time_limit")
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be callable, not {callback!r}.")

    operator, values = data.operator, data.values
    scale = largest(values) or 1.0
    # The solvers see the largest weight as 1, and a noise variance for that weight.
    heaviest = 1.0 if data.weights is None else float(data.weights.max())
    structure = request.structure
    reduction = (
        structured.reduce(operator, values / scale, structure)
        if structure
        else operator.reduce(values / scale)
    )
    reduced = reduction.operator
    if not reduced.gain > 0:
        raise ValueError("A measures nothing: its coefficients are all zero, or not finite.")
    known = (
        None
        if data.weights is None
        else np.maximum(data.weights[reduction.order] / heaviest, 1e-100)
    )
    rounding = Rounding()
    if request.noise is None:
        rounding = rounding_of(reduced, values[reduction.order], scale)
    whole = Problem(reduced, reduction.values, rounding=rounding).weighted(known)
    scaled = replace(
        request,
        rank=request.rank and min(request.rank, *whole.shape),
        noise=request.noise and max(min(request.noise / heaviest / scale / scale, 1e100), 1e-100),
    )

    def restored(estimate: Factors) -> Factors:
        return estimate._replace(s=estimate.s * scale)

    with progress_bar(progress, "Solving") as advance, reduced.threads():

        def observe(step: Step, estimate: Callable[[], Factors]) -> bool:
            where = f"step {step.iteration} ({step.stage})"
            advance(f"{where}: rank {step.rank}, residual {step.residual:.1e}")
            shown = (lambda given: given) if step.stage in sampled.STAGES else reduction.lift
            answer = callback and callback(
                Progress(**asdict(step), _estimate=lambda: restored(shown(estimate())))
            )
            return isinstance(answer, bool | np.bool_) and bool(answer)

        monitor = Monitor(max_iter, time_limit, observe if callback or progress else None)
        picture = cache(partial(sampled.is_picture, operator, reduction, monitor))
        scaled = replace(scaled, picture=picture)
        found = _answer(operator, reduction, whole, known, scaled, monitor, solver)

    named = (
        np.arange(len(values))[reduction.order][found.aside] if len(found.aside) else found.aside
    )
    named = np.unique(named)
    named = named[np.lexsort([axis[named] for axis in data.positions[::-1]])]
    estimate, cautions = restored(found.estimate), found.warnings + symmetry.contradiction(whole)
    notes = *naming.advice(values[named]), *symmetry.advice(reduction, estimate, structure)
    advice = " ".join([found.status.message, *cautions, *found.notes, *notes])

    if cautions or not found.status.converged:
        warnings.warn(advice, RecoveryWarning, stacklevel=3)
    U, s, V = fixed_rank.padded(estimate, request.rank or estimate.rank, hermitian=bool(structure))
    return Recovery(
        factors=(np.ascontiguousarray(U), s, np.ascontiguousarray(V).T),
        noise=found.noise * heaviest * scale * scale if request.noise is None else request.noise,
        status=found.status,
        advice=advice,
        method=request.method,
        structure=structure,
        history=tuple(monitor.history),
        n_measurements=operator.size,
        residual=found.residual,
        expected_error=found.error * scale or None,
        undetermined_rows=found.undetermined[0],
        undetermined_columns=found.undetermined[1],
        thin_rows=found.thin[0],
        thin_columns=found.thin[1],
        outliers=tuple(axis[named].astype(np.intp) for axis in data.positions),
        _uncertainty=replace(found.uncertainty, unit=scale, hermitian=bool(structure)),
        _cell_noise=found.cell_noise._replace(rows=found.cell_noise.rows * scale),
    )


def _answer(
    given: Operator,
    reduction: Reduction,
    whole: Problem,
    weights: Floats | None,
    request: methods.Request,
    monitor: Monitor,
    solver: Solver,
) -> Answer:
    """A fit of one rank, if the solver finds one that can stand; else the sampled posterior."""
    try:
        solution, halted = solver(whole, request, monitor), None
    except Halt as halt:
        latest = monitor.latest or Factors.zero(whole.shape)
        solution, halted = whole.unfinished(latest, request.noise), halt.status
    if solution.unsampled:
        return sampled.answer(given, reduction, weights, solution, request.wish, monitor)
    kept = whole.admitted(solution.estimate.leading(request.rank or whole.size))
    solution = replace(solution, estimate=kept)
    try:
        return diagnose(whole, reduction, solution, halted, request.rank, monitor.aside())
    except Halt as halt:  # There was no time for error bars, so nothing is vouched for.
        solution = replace(solution, settled=False)
        return diagnose(whole, reduction, solution, halt.status, request.rank, monitor)
