"""Dask arrays and DataFrames. Each block goes through the same code as a table in memory."""

import sys
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from barm._support import checks
from barm._support.frames import Frame, is_frame
from barm._support.types import Array, Floats, Ints
from barm._tables.columns.rows import ArrayRows
from barm._tables.columns.schema import Schema
from barm._tables.front import frames
from barm._tables.front.fill import Filler

Encoder = Callable[[Any], Floats]
_T = TypeVar("_T")
_FAN_IN = 8


def by_rows(X: Any) -> Any:
    """`X` in blocks of whole rows."""
    if X.ndim != 2:
        raise ValueError(f"X must be two-dimensional, but it has {X.ndim} dimensions.")
    return X.rechunk({1: -1}) if not is_frame(X) and X.numblocks[1] > 1 else X


def example(X: Any) -> Any:
    """One row of the same types, with which to check `X`."""
    if not is_frame(X):
        return np.zeros((1, X.shape[1]), X.dtype)
    row = X._meta_nonempty.iloc[:1]
    # Dask cannot say what a column of objects holds, so its first rows do.
    return Frame.of(X.head(100, npartitions=1) if (row.dtypes == "object").any() else row)


def _plain(block: Any) -> Any:
    if is_frame(block):
        return Frame.of(block)
    values = np.ma.filled(block.astype(np.result_type(block.dtype, np.float32), copy=False), np.nan)
    if np.isinf(values).any():
        column = np.isinf(values).any(axis=0).argmax()
        raise ValueError(f"X holds infinity in column {column}; values must be finite.")
    return values


def _unboxed(boxes: Any) -> Any:
    return np.asarray(boxes).flat[0]


def _each(X: Any, task: Callable[[int, Any], Any]) -> list[Any]:
    """`task(number, block)` for every block, delayed. Only its result travels."""
    import dask

    def on_array(block: Any, block_id: Any = None) -> Array:
        box = np.empty((1, 1), dtype=object)
        box[0, 0] = task(block_id[0], _plain(block))
        return box

    def on_frame(block: Any, partition_info: Any = None) -> Any:
        return sys.modules["pandas"].Series(on_array(block, [partition_info["number"]])[0])

    if is_frame(X):
        boxes = X.map_partitions(on_frame, meta=(None, object)).to_delayed()
    else:
        chunks, meta = ((1,) * X.numblocks[0], (1,)), np.empty((0, 0), dtype=object)
        boxes = X.map_blocks(on_array, chunks=chunks, meta=meta).to_delayed()[:, 0]
    return [dask.delayed(_unboxed)(box) for box in boxes]


def reduced(X: Any, task: Callable[[Any], _T], add: Callable[[_T, _T], _T]) -> _T:
    import dask

    parts = _each(X, lambda _, block: task(block))
    while len(parts) > 1:
        groups = (parts[start : start + _FAN_IN] for start in range(0, len(parts), _FAN_IN))
        parts = [dask.delayed(partial(reduce, add))(group) for group in groups]
    result: _T = parts[0].compute()
    return result


class LazyRows:
    def __init__(self, X: Any, encode: Encoder = np.asarray) -> None:
        self._X, self._encode = X, encode

    def fold(self, task: Callable[[Floats], _T], add: Callable[[_T, _T], _T]) -> _T:
        encode = self._encode
        return reduced(self._X, lambda block: ArrayRows(encode(block), np.nan).fold(task, add), add)

    def take(self, positions: Ints) -> Floats:
        import dask

        encode, lengths = self._encode, dask.compute(*_each(self._X, lambda _, block: len(block)))
        starts = np.append(0, np.cumsum(lengths))
        cuts = np.searchsorted(positions, starts)

        def own(number: int, block: Any) -> Floats:
            rows = positions[cuts[number] : cuts[number + 1]] - starts[number]
            return encode(block[rows])

        return np.vstack(dask.compute(*_each(self._X, own)))


def cells(X: Any, compute: Callable[[Any], Any]) -> Any:
    """`compute` on every block."""
    if is_frame(X):
        meta = compute(_plain(X._meta))
        return X.map_partitions(
            lambda block: compute(_plain(block)), meta=meta, enforce_metadata=False
        )
    meta = compute(_plain(np.zeros((0, X.shape[1]), X.dtype)))
    chunks = X.chunks[0], meta.shape[1:]
    return X.map_blocks(lambda block: compute(_plain(block)), chunks=chunks, meta=meta)


def filled(
    X: Any, schema: Schema, encode: Encoder, filler: Filler, added: Sequence[str], marker: float
) -> Any:
    """Every partition must have the same types, whether or not it holds a gap."""
    columns, floats = filler.fitted.columns, set()
    largest = np.abs(columns.centre) + columns.scale * np.sqrt(columns.counts)
    for number, dtype in enumerate(X.dtypes if is_frame(X) else ()):
        gappy = marker == marker or not isinstance(dtype, np.dtype) or dtype == "O"
        if gappy and largest[number] < checks.EXACT:
            floats.add(number)

    def compute(block: Any) -> Any:
        values = encode(block)
        result = frames.filled(block, schema, filler.fill(values), np.isnan(values), added, floats)
        return result if isinstance(block, Frame) else result.astype(block.dtype, copy=False)

    return cells(X, compute)
