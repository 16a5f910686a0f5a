"""Rows grouped by their pattern of gaps, so that each pattern is factorised once."""

from collections.abc import Callable
from functools import cached_property, reduce
from typing import TypeVar

import numpy as np

from barm import _kernels as kernels
from barm._kernels import LANES
from barm._support.threads import over_rows
from barm._support.types import Bools, Floats, Ints

_T = TypeVar("_T")
# Doubles of working memory for each chunk; about what the cache holds.
_CHUNK = 150_000


class Sets:
    """For each row, a set of columns. Rows with the same `pattern` number share theirs."""

    def __init__(self, masks: Bools, pattern: Ints) -> None:
        self.pattern, self.sizes = pattern, masks.sum(axis=1)
        starts, offsets = (np.append(0, np.cumsum(count)) for count in (self.sizes, self.sizes**2))
        self.layout = starts, np.ascontiguousarray(np.nonzero(masks)[1]), offsets

    @cached_property
    def diagonals(self) -> tuple[Ints, ...]:
        """The block and the column of each diagonal entry, and its place among all entries."""
        starts, columns, offsets = self.layout
        block = np.repeat(np.arange(len(self.sizes)), self.sizes)
        position = np.arange(starts[-1]) - starts[block]
        return block, columns, offsets[block] + position * (self.sizes[block] + 1)


class Inverses:
    """For each of some `matrices`, the inverses of its blocks that `sets` pick out.

    Arrays that come in and go out have a first axis for those matrices.
    """

    def __init__(self, matrices: Floats, sets: Sets) -> None:
        self._sets, self._shape, longest = sets, matrices.shape, int(sets.sizes.max())
        self._flat = np.empty((len(matrices), sets.layout[2][-1]))
        logs = np.empty((len(matrices), len(sets.sizes)))
        work = np.empty((longest + 1, longest + -longest % LANES))
        kernels.blocks.inverses(matrices, *sets.layout, work, self._flat, logs)
        self.log_determinants = logs[:, sets.pattern]

    def apply(self, x: Floats) -> Floats:
        out = np.zeros(x.shape)
        kernels.blocks.apply(self._flat, *self._sets.layout, self._sets.pattern, x, out)
        return out

    def weighted_sum(self, weights: Floats) -> Floats:
        """The sum over rows of weight times inverse, each in its place in a full matrix."""
        out, firsts = np.zeros(self._shape), np.flatnonzero(np.diff(self._sets.pattern, prepend=-1))
        totals = np.ascontiguousarray(np.add.reduceat(weights, firsts, axis=1))
        kernels.blocks.scatter(self._flat, *self._sets.layout, totals, out)
        return out

    def diagonal(self) -> Floats:
        """That of each row's block, in that row's columns."""
        block, columns, places = self._sets.diagonals
        values = np.zeros((len(self._flat), len(self._sets.sizes), self._shape[1]))
        values[:, block, columns] = self._flat[:, places]
        return values.take(self._sets.pattern, 1)


class Chunk:
    """Some rows of a table, with equal patterns next to each other."""

    def __init__(self, Z: Floats, rows: Ints) -> None:
        self.rows = rows
        self.seen = ~np.isnan(Z[rows])
        self.values = np.ascontiguousarray(np.where(self.seen, Z[rows], 0.0))
        self.counts = self.seen.sum(axis=1)
        self.sparse = self.counts.sum() < 0.4 * self.seen.size
        self._first = np.append(True, np.any(self.seen[1:] != self.seen[:-1], axis=1))
        self._pattern = np.cumsum(self._first) - 1

    @cached_property
    def missing(self) -> Sets:
        return Sets(~self.seen[self._first], self._pattern)

    @cached_property
    def observed(self) -> Sets:
        return Sets(self.seen[self._first], self._pattern)


class Chunks:
    """A table cut into chunks that threads share."""

    def __init__(self, Z: Floats, gaussians: int = 1) -> None:
        self.shape, gaps = Z.shape, np.isnan(Z)
        counts = gaps.sum(axis=1)
        self.counts = Z.shape[1] - counts
        order = np.lexsort((*np.packbits(gaps, axis=1).T, counts))
        weight = np.cumsum(counts[order] ** 2.0 + 4 * Z.shape[1])
        size = max(_CHUNK // gaussians, 2 * Z.shape[1] ** 2)
        parts = np.split(order, np.flatnonzero(np.diff(weight // size)) + 1)
        self._chunks = [Chunk(Z, rows) for rows in parts]
        self._work = 10 * gaussians * weight[-1]

    def fold(self, task: Callable[[Chunk], _T], add: Callable[[_T, _T], _T]) -> _T:
        """Run `task` on every chunk and combine the results, always in the same order."""

        def part(first: int, stop: int) -> _T:
            return reduce(add, map(task, self._chunks[first:stop]))

        return reduce(add, over_rows(part, len(self._chunks), self._work))

    def each(self, task: Callable[[Chunk], None]) -> None:
        self.fold(task, lambda a, b: None)
