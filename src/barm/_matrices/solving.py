"""Solve one matrix: check the arguments, scale the data, call the solver, and report."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from barm._matrices import inputs, naming, sampled, symmetry
from barm._matrices.diagnosis import Answer, diagnose
from barm._matrices.result import Recovery
from barm._matrices.run import Run
from barm._operators import structured
from barm._operators.base import Operator, Reduction
from barm._solvers import methods
from barm._solvers.factored import fixed_rank
from barm._solvers.monitor import Halt, Monitor, Step
from barm._solvers.problem import Problem
from barm._solvers.rounding import Rounding, rounding_of
from barm._support import checks
from barm._support.frames import labels_of
from barm._support.hermitian import STRUCTURES
from barm._support.numbers import largest
from barm._support.types import Factors, Floats


def request(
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
        if method not in ("auto", "factored"):
            raise ValueError(f'method="{method}" takes no structure; use "auto".')
    rank = None if rank is None else checks.count(rank, "rank")
    learned = isinstance(noise, str) and noise == "auto"
    variance = None if learned else checks.non_negative(noise, "noise", '"auto" or ')
    return methods.Request(method, rank, variance, learn_scales, bool(outliers), structure)


def entries(X: Any, weights: Any, request: methods.Request, run: Run) -> Recovery:
    operator, values = inputs.observed_entries(X)
    labels = labels_of(X)
    data = inputs.Data.of(operator, values, weights, request.method, entries=True, labels=labels)
    return solve(data, request, run)


def solve(data: inputs.Data, request: methods.Request, run: Run) -> Recovery:
    operator, values, shape = data.operator, data.values, data.operator.shape
    if request.structure and shape[0] != shape[1]:
        raise ValueError(
            f'structure="{request.structure}" needs a square matrix, but the shape is {shape}.'
        )
    if request.rank and request.rank > min(shape):
        raise ValueError(f"rank is {request.rank}, more than a matrix of shape {shape} can have.")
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

    def shown(step: Step, estimate: Factors) -> Factors:
        return restored(estimate if step.stage in sampled.STAGES else reduction.lift(estimate))

    with run.monitor(shown) as monitor, reduced.threads():
        picture = cache(partial(sampled.is_picture, operator, reduction, monitor))
        scaled = replace(scaled, picture=picture)
        found = _answer(operator, reduction, whole, known, scaled, monitor)

    named = (
        np.arange(len(values))[reduction.order][found.aside] if len(found.aside) else found.aside
    )
    named = np.unique(named)
    named = named[np.lexsort([axis[named] for axis in data.positions[::-1]])]
    estimate, cautions = restored(found.estimate), found.warnings + symmetry.contradiction(whole)
    notes = *naming.advice(values[named]), *symmetry.advice(reduction, estimate, structure)
    advice = " ".join([found.status.message, *cautions, *found.notes, *notes])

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
        _cautioned=bool(cautions),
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
) -> Answer:
    """A fit of one rank, if the solver finds one that can stand; else the sampled posterior."""
    try:
        solution, halted = methods.solve(whole, request, monitor), None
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
