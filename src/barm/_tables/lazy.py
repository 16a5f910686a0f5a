"""Dask arrays and DataFrames. Each block goes through the same code as a table in memory."""

import sys
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from barm._support.types import Array, Floats, Ints
from barm._tables import frames
from barm._tables.fill import Filler
from barm._tables.rows import ArrayRows, with_gaps

_T = TypeVar("_T")
_FAN_IN = 8


def is_lazy(X: Any) -> bool:
    return "dask" in sys.modules and bool(sys.modules["dask"].is_dask_collection(X))


def _is_frame(X: Any) -> bool:
    return hasattr(X, "columns")


def by_rows(X: Any) -> tuple[Any, Any]:
    """`X` in blocks of whole rows, and one row of the same type with which to check it."""
    if X.ndim != 2:
        raise ValueError(f"X must be two-dimensional, but it has {X.ndim} dimensions.")
    if _is_frame(X):
        return X, X._meta_nonempty.iloc[:1]
    return X.rechunk({1: -1}) if X.numblocks[1] > 1 else X, np.zeros((1, X.shape[1]), X.dtype)


def _values(block: Any) -> Array:
    if _is_frame(block):
        return np.asarray(block.to_numpy(np.float64, na_value=np.nan))
    return np.ma.filled(block.astype(np.result_type(block.dtype, np.float32), copy=False), np.nan)


def _finite(block: Any) -> Array:
    if np.isinf(values := _values(block)).any():
        raise ValueError("X holds infinity; values must be finite.")
    return values


def _unboxed(boxes: Any) -> Any:
    return np.asarray(boxes).flat[0]


class LazyRows:
    """Reading a block and summarising it are one task, so only the summaries travel."""

    def __init__(self, X: Any, marker: float) -> None:
        self._X, self._marker = X, marker

    def _each(self, task: Callable[[int, Array], Any]) -> list[Any]:
        """`task(number, block)` for every block, delayed."""
        import dask

        def on_array(block: Any, block_id: Any = None) -> Array:
            box = np.empty((1, 1), dtype=object)
            box[0, 0] = task(block_id[0], _values(block))
            return box

        def on_frame(block: Any, partition_info: Any = None) -> Any:
            return sys.modules["pandas"].Series(on_array(block, [partition_info["number"]])[0])

        X = self._X
        if _is_frame(X):
            boxes = X.map_partitions(on_frame, meta=(None, object)).to_delayed()
        else:
            chunks, meta = ((1,) * X.numblocks[0], (1,)), np.empty((0, 0), dtype=object)
            boxes = X.map_blocks(on_array, chunks=chunks, meta=meta).to_delayed()[:, 0]
        return [dask.delayed(_unboxed)(box) for box in boxes]

    def fold(self, task: Callable[[Floats], _T], add: Callable[[_T, _T], _T]) -> _T:
        import dask

        marker = self._marker
        parts = self._each(lambda _, block: ArrayRows(block, marker).fold(task, add))
        while len(parts) > 1:
            groups = (parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN))
            parts = [dask.delayed(partial(reduce, add))(group) for group in groups]
        result: _T = parts[0].compute()
        return result

    def take(self, positions: Ints) -> Floats:
        import dask

        marker, lengths = self._marker, dask.compute(*self._each(lambda _, block: len(block)))
        starts = np.append(0, np.cumsum(lengths))
        cuts = np.searchsorted(positions, starts)

        def own(number: int, block: Array) -> Floats:
            return with_gaps(
                block[positions[cuts[number] : cuts[number + 1]] - starts[number]], marker
            )

        return np.vstack(dask.compute(*self._each(own)))


def cells(X: Any, compute: Callable[[Array], Array]) -> Any:
    """`compute` on every block, under the labels of X."""

    def block_result(block: Any) -> Any:
        return frames.like(block, compute(_finite(block)))

    meta = block_result(X._meta if _is_frame(X) else np.zeros((0, X.shape[1]), X.dtype))
    return (
        X.map_partitions(block_result, meta=meta)
        if _is_frame(X)
        else X.map_blocks(block_result, meta=meta)
    )


def filled(X: Any, filler: Filler, added: Sequence[str]) -> Any:
    if not _is_frame(X):
        meta = filler.fill(_values(np.zeros((0, X.shape[1]), X.dtype)))
        chunks = X.chunks[0], meta.shape[1:]
        return X.map_blocks(lambda block: filler.fill(_finite(block)), chunks=chunks, meta=meta)

    def block_result(block: Any) -> Any:
        values = _finite(block)
        return frames.filled(block, filler.fill(values), filler.gaps(values), added)

    # Every partition must have the same types, whether or not it happens to hold a gap.
    columns = filler.fitted.columns
    gappy = X.dtypes[columns.counts < columns.rows].items()
    X = X.astype({name: frames.float_type(kind) for name, kind in gappy})
    return X.map_partitions(block_result, meta=block_result(X._meta))
