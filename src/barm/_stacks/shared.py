"""A Dask matrix of which few cells are seen. Its blocks share one set of factors.

A tile of it would hold too few entries in each line to fix that line's factors. So the entries are
gathered and solved together. If they are too many for that, the entries of some rows are, which
gives the rank and the noise. Sweeps over all the blocks then refine the columns' factors.
"""

import sys
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from barm._engines import route
from barm._inputs.layout import Layout
from barm._inputs.measurements import Data
from barm._inputs.request import Request
from barm._inputs.task import Task
from barm._results.recovery import Recovery
from barm._stacks import sweeps
from barm._support import checks
from barm._support.monitor import Monitor
from barm._support.types import Array, Cells, Ints

# So many entries are solved at once, in under 2 GB.
GATHERED = 10_000_000


def _entries(block: Any) -> Any:
    values = checks.number_array(block, "X", gaps=True)
    seen = ~np.isnan(values)
    return sparse.coo_array((values[seen], np.nonzero(seen)), shape=values.shape)


def _count(block: Any) -> Array:
    gaps = np.ma.getmaskarray(block) | np.isnan(np.ma.getdata(block))
    return np.array([[gaps.size - np.count_nonzero(gaps)]])


def entry_count(values: Any) -> int:
    return int(values.map_blocks(_count, chunks=(1, 1), dtype=np.intp).sum().compute())


def bands(values: Any) -> list[Any]:
    """For each row of chunks, its entries as a delayed sparse matrix. Zeros are entries too."""
    delayed = sys.modules["dask"].delayed
    rows = values.to_delayed().tolist()
    return [delayed(sparse.hstack)([*map(delayed(_entries), row)], "csr") for row in rows]


def solve(values: Any, count: int, request: Request, monitor: Monitor) -> Recovery:
    """`count` is that of the entries."""
    dask, step = sys.modules["dask"], -(-count // GATHERED)
    turned = step > 1 and values.shape[0] < values.shape[1]
    values = values.T if turned else values
    core = sparse.vstack(dask.compute(*bands(values[::step])), "csr")
    with monitor.portion(1 if step == 1 else 0.5):
        found = route.solve(Task.of(Data.of_entries(core, None, request.method), request), monitor)
    if step == 1:
        return found
    return sweeps.refined(found, core, bands(values), monitor, turned=turned)


class Lazy(Recovery):
    """A result that is known by its factors. Its dense arrays are lazy, in the input's form."""

    def __init__(self, result: Recovery, layout: Layout) -> None:
        vars(self).update(vars(result), _whole=result, _layout=layout)

    _whole: Recovery
    _layout: Layout

    @cached_property
    def _delayed(self) -> Any:
        return sys.modules["dask"].delayed(self._whole, traverse=False)

    def _lazy(self, compute: Callable[[Recovery, Cells], Array], kind: Any) -> Any:
        array, chunks = sys.modules["dask.array"], self._layout.chunks
        rows, cols = (array.arange(sum(own), chunks=(own,)) for own in chunks)
        given = self._delayed, None, rows, "i", cols, "j"
        return array.blockwise(
            partial(_tiles, compute, kind), "ij", *given, meta=np.zeros((0, 0), kind)
        )

    @cached_property
    def matrix(self) -> Any:
        return self._layout.dressed(self._lazy(Recovery._values, self._kind))

    @cached_property
    def std(self) -> Any:
        return self._layout.dressed(self._lazy(Recovery._std, float))

    @cached_property
    def predictive_std(self) -> Any:
        return self._layout.dressed(self._lazy(_predictive_std, float))

    @cached_property
    def determined(self) -> Any:
        return self._layout.dressed(self._lazy(_determined, bool), attributes=False)

    def sample(self, n_draws: int, *, noise: bool = False, random_state: Any = None) -> Any:
        """The draws are made in memory."""
        draws = self._whole.sample(n_draws, noise=noise, random_state=random_state)
        return sys.modules["dask.array"].from_array(draws, (1, *self._layout.chunks), name=False)


def _predictive_std(result: Recovery, cells: Cells) -> Array:
    return np.hypot(result._std(cells), result._noise.std(cells))


def _determined(result: Recovery, cells: Cells) -> Array:
    return result._errors.determined(cells)


def _tiles(
    compute: Callable[[Recovery, Cells], Array], kind: Any, result: Recovery, rows: Ints, cols: Ints
) -> Array:
    return result._tiled(partial(compute, result), kind, rows, cols)
