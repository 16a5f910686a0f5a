"""Solve a stack, a DataArray or a Dask array, a tile at a time."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from barm._engines import arrays, route
from barm._inputs.layout import Layout, Placed, is_lazy
from barm._inputs.measurements import Data
from barm._inputs.request import Request
from barm._inputs.run import Run
from barm._inputs.task import Grid, Task
from barm._results.recovery import Recovery
from barm._stacks import shared, tiles
from barm._stacks.piece import Piece
from barm._stacks.result import Tiled
from barm._stacks.tiles import Plan, Tile
from barm._support import checks, memory
from barm._support.monitor import Monitor
from barm._support.progress import progress_bar
from barm._support.threads import side_by_side
from barm._support.types import Array, Floats, Ints, is_dense

_T = TypeVar("_T")
# In tiles' worth of cells: the most of a field, or of another Dask array, that is solved whole.
_WHOLE_FIELD, _WHOLE_MATRIX = 4, 24
# What a stack in memory takes, in doubles for each cell.
DOUBLES = 16
_FEW_LAYERS = 8
# What the tiles share may take one part in so many of the user's limits.
_LEARNING = 3


@dataclass(frozen=True)
class _Job:
    """Solves one tile, as a matrix of frames × the cells that some frame shows."""

    request: Request
    cells: int
    places: tuple[Ints, ...]
    fill_unseen: bool

    def __call__(self, monitor: Monitor, *arguments: Any) -> Piece:
        piece, task = self._posed(*arguments)
        return replace(piece, recovery=route.solve(task, monitor)) if task else piece

    def shared(self, monitor: Monitor, *arguments: Any) -> arrays.Shared | None:
        task = self._posed(*arguments)[1]
        return arrays.shared(task, monitor) if task else None

    def _posed(
        self, tile: Tile, values: Any, weights: Any, usual: Floats, common: Any = None
    ) -> tuple[Piece, Task | None]:
        values = checks.number_array(values, "X", gaps=True)
        table, seen = values.reshape(len(values), -1), ~np.isnan(values)
        solved, usual = seen.reshape(table.shape).any(axis=0), usual.reshape(2, -1)
        solved |= self.fill_unseen and solved.any()
        piece, grid = Piece(tile, seen, solved, None, usual), None
        if not solved.any():
            return piece, None
        places = [own[part] for own, part in zip(self.places, tile.whole, strict=True)]
        uneven = any(np.any(np.diff(own) != 1) for own in places)
        if values.ndim > 2 or uneven or min(values.shape) == 1:
            even = tuple(own - own.min() for own in places)
            grid = Grid(values.shape, solved, usual[1, solved].real, self.cells, even, common)
        if values.ndim > 2:
            weights = None if weights is None else weights.reshape(table.shape)[:, solved]
        part = table if solved.all() else table[:, solved]
        return piece, Task.of(
            Data.of_entries(part, weights, self.request.method), self.request, grid
        )


def solve(X: Any, weights: Any, request: Request, run: Run, *, fill_unseen: bool) -> Recovery:
    layout, values = Layout.of(X)
    if not isinstance(X, Placed) and (count := _few_entries(values, weights, request, run)):
        with run.monitor() as monitor:
            return shared.Lazy(shared.solve(values, count, request, monitor), layout)
    # A matrix keeps its empty columns, and a single frame has no others to say what is land.
    fill_unseen = fill_unseen or values.ndim == 2 or len(values) == 1
    weights = None if weights is None else layout.beside(weights, "weights")
    if values.ndim > 2 and weights is not None:
        values = _without_weightless(values, weights)
    plan = _plan(values, request)
    if len(plan.tiles) == 1 or not is_lazy(values):
        advice = "Give it as a Dask array, with no rank and no structure."
        memory.require((DOUBLES - 1) * values.size, f"An array of shape {layout.shape}", advice)
        if is_lazy(values):  # `Layout.of` has checked any other.
            values = checks.number_array(values.compute(), "X", gaps=True)
        weights = _loaded(weights)
    count = len(plan.tiles)
    if is_lazy(values) and run.callback:
        raise ValueError("callback does not apply to a Dask array whose tiles are solved later.")
    with progress_bar(run.progress and count > 1, "Reading") as advance:
        advance("the mean of each cell")
        usual = _usual(values, fill_unseen)
    job = _Job(request, values.size, layout.places, fill_unseen)

    def arguments(tile: Tile) -> tuple[Any, ...]:
        known = weights if weights is None or count == 1 else weights[tile.whole]
        return tile, values[tile.whole], known, usual[:, *tile.whole[1:]]

    sharing = count > 1 and run.max_iter is None and _is_a_field(values, request)
    first = arguments(_fullest(plan.tiles, usual)) if sharing else ()
    if is_lazy(values):
        each = partial(_apart, job, run.share(count))
        learn = partial(_apart, job.shared, run.share(_LEARNING))
        shared_model = _delayed(learn, first, lambda found: found) if first else None
        tasks = [partial(_delayed, each, (*arguments(tile), shared_model)) for tile in plan.tiles]
        return Tiled(layout, plan, tasks, values.dtype.kind == "c")
    pieces = []
    with run.monitor() as monitor:
        with monitor.portion(1 / _LEARNING):
            shared_model = job.shared(monitor.aside(), *first) if first else None
        if count > 1 and run == Run():  # Nobody watches or limits them, so threads can share them.
            apart = [partial(_apart, job, run, *arguments(own), shared_model) for own in plan.tiles]
            return Tiled.of(layout, plan, side_by_side(apart, 1e3 * values.size))
        for number, tile in enumerate(plan.tiles):
            with monitor.portion(1 / (count - number)):
                pieces.append(job(monitor, *arguments(tile), shared_model))
    return Tiled.of(layout, plan, pieces)


def _fullest(tiles: list[Tile], usual: Floats) -> Tile:
    """The middle one of those that have about the least land."""
    shown = np.array([np.mean(~np.isnan(usual[0][tile.whole[1:]])) for tile in tiles])
    best = np.flatnonzero(shown >= 0.9 * shown.max())
    return tiles[int(best[len(best) // 2])]


def _is_a_field(values: Any, request: Request) -> bool:
    return request.free and not request.background and values.ndim > 2 and values.dtype.kind != "c"


def _few_entries(values: Any, weights: Any, request: Request, run: Run) -> int:
    """How many a Dask matrix has, if it is too large to load and they are too few for tiles."""
    large = is_lazy(values) and values.ndim == 2 and values.size > _WHOLE_MATRIX * tiles.CELLS
    if (
        not large
        or weights is not None
        or is_dense(values.shape, count := shared.entry_count(values))
    ):
        return 0
    plain = request.plain and values.dtype.kind != "c" and not run.callback
    return count * (plain or count <= shared.GATHERED)


def _plan(values: Any, request: Request) -> Plan:
    """A stack that may get a field has tiles with margins. Any other is cut only if it is lazy."""
    if _is_a_field(values, request):
        return Plan.of(values.shape, most=_WHOLE_FIELD * tiles.CELLS, field=True)
    divisible = not (request.rank or request.structure) and request.method == "auto"
    most = _WHOLE_MATRIX * tiles.CELLS if divisible and is_lazy(values) else math.inf
    return Plan.of(values.shape, most=most, field=False)


def _without_weightless(values: Any, weights: Any) -> Any:
    if is_lazy(values):
        values = values.map_blocks(_gaps_as_nan, meta=np.zeros(0, np.result_type(values, float)))
    return np.where(weights == 0, np.nan, values)


def _apart(job: Callable[..., _T], run: Run, *arguments: Any) -> _T:
    """A tile that a worker solves has a monitor of its own."""
    with run.monitor() as monitor:
        return job(monitor, *arguments)


def _loaded(values: Any) -> Any:
    return values.compute() if is_lazy(values) else values


def _tile(job: Callable[..., _T], use: Callable[[_T], Any], *arguments: Any) -> Any:
    with memory.reusing():
        return use(job(*(own.read() if isinstance(own, _Unshared) else own for own in arguments)))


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


def _delayed(job: Callable[..., _T], arguments: tuple[Any, ...], use: Callable[[_T], Any]) -> Any:
    """One task solves a tile and uses the answer, so that only plain arrays ever travel."""
    tile, *others = arguments
    others = [_Unshared(each) if _is_cheap(each) else each for each in others]
    return sys.modules["dask"].delayed(partial(_tile, job, use, tile))(*others)


def _gaps_as_nan(block: Array) -> Array:
    return np.asarray(np.ma.filled(block.astype(np.result_type(block.dtype, float)), np.nan))


def _usual(values: Any, fill_unseen: bool) -> Floats:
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
        if fill_unseen:
            whole = np.nanmean(variances) + np.nanvar(means)
            means, variances = (
                np.where(counts, means, np.nanmean(means)),
                np.where(counts, variances, whole),
            )
        # The typical one is a median, so that a single giant cannot widen all the others.
        deviations = np.sqrt(np.maximum(variances, max(np.nanmedian(variances), 0)))
        return np.asarray(unit * np.stack([means, deviations]))
