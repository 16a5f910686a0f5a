"""Solve a stack, a DataArray or a Dask array, a tile at a time."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from barm._matrices import solving
from barm._matrices.result import Recovery
from barm._matrices.run import Run
from barm._solvers.methods import Request
from barm._stacks import field, tiles
from barm._stacks.layout import Layout, is_lazy
from barm._stacks.piece import Piece
from barm._stacks.result import Tiled
from barm._stacks.tiles import Plan, Tile
from barm._support import checks, memory
from barm._support.progress import progress_bar
from barm._support.types import Array, Floats

# In tiles' worth of cells: the most of a field, or of another Dask array, that is solved whole.
_WHOLE_FIELD, _WHOLE_MATRIX = 2, 12
# What a stack in memory takes, in doubles for each cell.
DOUBLES = 16
_FEW_LAYERS = 8


@dataclass(frozen=True)
class _Job:
    request: Request
    run: Run
    field: bool
    cells: int

    def __call__(self, tile: Tile, values: Any, weights: Any, usual: Floats) -> Piece:
        values = checks.number_array(values, "X", gaps=True)
        table, seen = values.reshape(len(values), -1), ~np.isnan(values)
        solved = seen.reshape(table.shape).any(axis=0)
        solved |= values.ndim == 2 and solved.any()  # A matrix keeps its empty columns.
        if values.ndim > 2 and weights is not None:
            weights = weights.reshape(table.shape)[:, solved]

        def as_matrix(run: Run) -> Recovery:
            part = table if solved.all() else table[:, solved]
            return solving.entries(part, weights, self.request, run)

        if not solved.any():
            result = None
        elif self.field:
            result = field.solve(
                values, as_matrix, self.run, usual[1], self.request.outliers, self.cells
            )
        else:
            result = as_matrix(self.run)
        return Piece(tile, seen, solved, result, usual.reshape(2, -1))


def solve(X: Any, weights: Any, request: Request, run: Run) -> Tiled:
    """A stack gets a field, unless an argument asks for one of the matrix's own solvers."""
    divisible = not (request.rank or request.structure) and request.method == "auto"
    plain = divisible and request.noise is None and not request.background
    layout, values = Layout.of(X)
    weights = None if weights is None else layout.beside(weights, "weights")
    as_field = plain and values.ndim > 2 and values.dtype.kind != "c" and weights is None
    most = (
        _WHOLE_FIELD if as_field else _WHOLE_MATRIX if divisible and is_lazy(values) else math.inf
    )
    plan = Plan.of(values.shape, most=most * tiles.CELLS, field=as_field)
    if len(plan.tiles) == 1 or not is_lazy(values):
        advice = "Give it as a Dask array, with no rank and no structure."
        memory.require((DOUBLES - 1) * values.size, f"An array of shape {layout.shape}", advice)
        if is_lazy(values):  # `Layout.of` has checked any other.
            values = checks.number_array(values.compute(), "X", gaps=True)
        weights = _loaded(weights)
    if (count := len(plan.tiles)) > 1 and run.callback:
        raise ValueError("callback does not apply to an array that is large enough to be tiled.")
    with progress_bar(run.progress and count > 1, "Reading") as advance:
        advance("the mean of each cell")
        usual = _usual(values)
    limit = run.time_limit and run.time_limit / count
    each = replace(run, time_limit=limit, progress=run.progress and count == 1)
    job = _Job(request, each, as_field, values.size)

    def arguments(tile: Tile) -> tuple[Any, ...]:
        known = weights if weights is None or count == 1 else weights[tile.whole]
        return tile, values[tile.whole], known, usual[:, *tile.whole[1:]]

    if is_lazy(values):
        tasks = [partial(_delayed, job, arguments(tile)) for tile in plan.tiles]
        return Tiled(layout, plan, tasks, values.dtype.kind == "c")
    pieces = []
    with progress_bar(run.progress and count > 1, "Solving", count) as advance:
        for number, tile in enumerate(plan.tiles, start=1):
            pieces.append(job(*arguments(tile)))
            advance(f"tile {number} of {count}")
    return Tiled.of(layout, plan, pieces)


def _loaded(values: Any) -> Any:
    return values.compute() if is_lazy(values) else values


def _tile(job: _Job, use: Callable[[Piece], Any], *arguments: Any) -> Any:
    return use(job(*(each.read() if isinstance(each, _Unshared) else each for each in arguments)))


class _Unshared:
    """A part of a Dask array that its tile reads for itself.

    Chunks that tiles shared would wait in the workers' memory until the last had been solved.
    """

    def __init__(self, array: Any) -> None:
        self._array = sys.modules["dask"].optimize(array)[0]

    def read(self) -> Any:
        return self._array.compute(scheduler="synchronous")


def _is_cheap(array: Any) -> bool:
    """Whether making it again is little more than reading it, and needs nothing from a cluster."""
    if not is_lazy(array) or len(array.dask.layers) > _FEW_LAYERS:
        return False
    return "distributed" not in sys.modules or not sys.modules["distributed"].futures_of(array)


def _delayed(job: _Job, arguments: tuple[Any, ...], use: Callable[[Piece], Any]) -> Any:
    """One task solves a tile and uses the answer, so that only plain arrays ever travel."""
    tile, *arrays = arguments
    arrays = [_Unshared(each) if _is_cheap(each) else each for each in arrays]
    return sys.modules["dask"].delayed(partial(_tile, job, use, tile))(*arrays)


def _gaps_as_nan(block: Array) -> Array:
    return np.asarray(np.ma.filled(block.astype(np.result_type(block.dtype, float)), np.nan))


def _usual(values: Any) -> Floats:
    """The mean of each cell, and a deviation that is at least the typical one; NaN on land."""
    if is_lazy(values):
        values = values.map_blocks(_gaps_as_nan, meta=np.zeros(0, np.result_type(values, float)))
    seen = ~np.isnan(values)
    kept = np.where(seen, values, 0)
    unit = float(_loaded(abs(kept[tuple(slice(8) for _ in values.shape)]).max())) or 1.0
    kept = kept / unit if np.isfinite(unit) else kept  # So that squares cannot overflow.
    with np.errstate(over="ignore", invalid="ignore"):
        sums = np.stack([seen.sum(axis=0), kept.sum(axis=0), (abs(kept) ** 2).sum(axis=0)])
        counts, totals, squares = _loaded(sums)
        if not counts.any():
            raise ValueError(f"X has no observed entries (its shape is {values.shape}).")
        if not np.isfinite(totals).all():
            raise ValueError("X holds infinity; values must be finite.")
        means = totals / np.where(counts, counts, np.nan)
        variances = (squares / np.where(counts, counts, np.nan) - abs(means) ** 2).real
        if values.ndim == 2:
            whole = np.nanmean(variances) + np.nanvar(means)
            means, variances = (
                np.where(counts, means, np.nanmean(means)),
                np.where(counts, variances, whole),
            )
        deviations = np.sqrt(np.maximum(variances, max(np.nanmean(variances), 0)))
        return np.asarray(unit * np.stack([means, deviations]))
