"""A table as blocks of rows. Fitting needs only sums over the blocks, and a sample of rows."""

from collections.abc import Callable
from functools import reduce
from typing import Any, Protocol, TypeVar

import numpy as np

from barm._support.checks import is_marker
from barm._support.types import Floats, Ints

_T = TypeVar("_T")
_BLOCK_CELLS = 2**21


class Rows(Protocol):
    """Each block reaches `task` as float64, with NaN in the gaps."""

    def fold(self, task: Callable[[Floats], _T], add: Callable[[_T, _T], _T]) -> _T:
        """Run `task` on every block and combine the results."""

    def take(self, positions: Ints) -> Floats:
        """The rows at these increasing positions."""


def row_slices(shape: tuple[int, ...]) -> list[slice]:
    step = max(1, _BLOCK_CELLS // max(shape[1], 1))
    return [slice(start, start + step) for start in range(0, max(shape[0], 1), step)]


def with_gaps(block: Any, marker: float) -> Floats:
    """A float64 copy in which NaN replaces `marker`."""
    values = np.array(block, dtype=np.float64, order="C")
    values[is_marker(np.asarray(block), marker)] = np.nan
    return values


class ChangedRows:
    """Another table, with `change` applied to each block."""

    def __init__(self, table: Rows, change: Callable[[Floats], Floats]) -> None:
        self._table, self._change = table, change

    def fold(self, task: Callable[[Floats], _T], add: Callable[[_T, _T], _T]) -> _T:
        change = self._change
        return self._table.fold(lambda block: task(change(block)), add)

    def take(self, positions: Ints) -> Floats:
        return self._change(self._table.take(positions))


class ArrayRows:
    def __init__(self, X: Any, marker: float) -> None:
        self._X, self._marker = X, marker

    def fold(self, task: Callable[[Floats], _T], add: Callable[[_T, _T], _T]) -> _T:
        blocks = (with_gaps(self._X[rows], self._marker) for rows in row_slices(self._X.shape))
        return reduce(add, map(task, blocks))

    def take(self, positions: Ints) -> Floats:
        return with_gaps(self._X[positions], self._marker)
