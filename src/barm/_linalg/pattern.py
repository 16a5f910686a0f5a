"""The operator of matrix completion. Its time and memory follow the observed entries."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from barm._kernels import LANES
from barm._linalg import plain_side, single_precision
from barm._linalg.base import Backprojection, LinearSystem, Operator, Whitening
from barm._linalg.cholesky import MOST_UNKNOWNS
from barm._linalg.elimination import Elimination
from barm._linalg.sides import padded, sorted_by, width
from barm._support.hermitian import Structure
from barm._support.numbers import is_complex, sums
from barm._support.threads import over_rows, serial_blas
from barm._support.types import Array, Bools, Floats, Ints, Pair, Shape

# With fewer lines on the shorter side, a full factorisation takes about a millisecond anyway.
_LEAST_BANDED = 64
# Among this many entries, popular lines do no harm if a random walk along the entries forgets its
# start this fast. On a band or on blocks the factor is near 1.
_AMPLE_ENTRIES, _MIXED = 20_000, 0.4
# Entries for each degree of freedom, beyond which one line's error hardly passes to another.
_RICH = 10
_BAND_PROBES = 200


class _SparseMatrix:
    """Values on a pattern, in the order of its rows."""

    def __init__(self, pattern: "Pattern", values: Floats, side: int = 0) -> None:
        self._pattern, self._values, self._side = pattern, values, side

    def __matmul__(self, other: Floats, /) -> Floats:
        side = self._pattern.sides[self._side]
        factor = padded(other.conj(), self._values)
        product = side.multiply(self._values.astype(factor.dtype, copy=False), factor)
        return product[:, : other.shape[1]]

    @cached_property
    def T(self) -> "_SparseMatrix":
        assert not self._side
        return _SparseMatrix(self._pattern, self._values[self._pattern.column_order], 1)


def _stacked(blocks: Floats) -> Floats:
    """Square blocks as the kernels take them: padded, and one under another."""
    rank = blocks.shape[1]
    out = np.zeros((len(blocks), width(rank), width(rank)), blocks.dtype)
    over_rows(lambda a, b: np.copyto(out[a:b, :rank, :rank], blocks[a:b]), len(out), 8 * out.size)
    return out.reshape(-1, width(rank))


class Pattern(Operator):
    """Entries `(rows[e], cols[e])`, sorted by row and then by column. An entry may repeat.

    If there is a `scale`, each entry is measured times its own number in it. With a `structure`,
    every entry is listed on both sides of the diagonal, so a row holds all that is known of it.
    """

    scale: Floats | None = None

    def __init__(self, rows: Array | None, cols: Array, shape: Shape, counts: Ints | None = None):
        """`counts`, of the entries in each row, can stand in for `rows`."""
        self.shape, self.size = shape, len(cols)
        if counts is None:
            assert rows is not None
            counts = np.bincount(rows, minlength=shape[0])
        self.by_row = plain_side.side_for(counts, cols, shape[1])
        self.by_column = self.by_row.transposed(shape[1])
        self.sides = self.by_row, self.by_column
        self.eliminated = int(shape[0] < shape[1])
        # What takes eight bytes an entry is made on demand, once for all scales of the pattern.
        self._lists: dict[str, Ints] = {}

    def _listed(self, name: str, make: Callable[[], Ints]) -> Ints:
        if name not in self._lists:
            self._lists[name] = make()
        return self._lists[name]

    @property
    def rows(self) -> Ints:
        return self._listed("rows", lambda: np.repeat(np.arange(self.shape[0]), self.by_row.counts))

    @property
    def cols(self) -> Ints:
        return self._listed("cols", lambda: self.by_row.index.astype(np.intp))

    @property
    def column_order(self) -> Ints:
        return self._listed("order", lambda: sorted_by(self.by_row.index, self.by_column.counts))

    @property
    def is_large(self) -> bool:
        return self.size >= single_precision.LEAST_ENTRIES

    def __call__(self, matrix: Floats) -> Floats:
        return self._scaled(matrix[self.rows, self.cols])

    def adjoint(self, values: Floats) -> Floats:
        n, m = self.shape
        return sums(self._flat, self._scaled(values), n * m).reshape(n, m)

    @cached_property
    def _flat(self) -> Ints:
        return self.rows * self.shape[1] + self.cols

    def _scaled(self, values: Floats) -> Floats:
        return values if self.scale is None else values * self.scale

    def unscaled(self, values: Floats) -> Floats:
        """The entries that these measurements are of."""
        return values if self.scale is None else values / self.scale

    def scaled(self, scale: Floats) -> "Pattern":
        return self._with_scale(self._scaled(scale))

    @property
    def bare(self) -> "Pattern":
        """The same entries with no scale."""
        return self if self.scale is None else self._with_scale(None)

    def with_structure(self, structure: Structure | None) -> "Pattern":
        """Neither of two tied factors can be solved for alone, so none is `eliminated`."""
        if structure == self.structure:
            return self
        other = copy(self)
        other.structure, other.eliminated = structure, None if structure else 0
        return other

    @property
    def free(self) -> "Pattern":
        return self.with_structure(None)

    def paired(self, chosen: Floats | Bools) -> Any:
        if not self.structure:
            return chosen
        keys = np.minimum(self._flat, self.cols * self.shape[1] + self.rows)
        _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
        return chosen[first[cell]]

    def _with_scale(self, scale: Floats | None) -> "Pattern":
        other = copy(self)
        vars(other).pop("gain", None)
        other.scale, weights = scale, None if scale is None else scale**2
        other.by_row = self.by_row.weighted(weights)
        other.by_column = self.by_column.weighted(
            None if weights is None else weights[self.column_order]
        )
        other.sides = other.by_row, other.by_column
        return other

    def whiten(self, values: Floats) -> Whitening:
        """Replace repeats of an entry with their mean."""
        if not self.by_row.has_repeats:
            return Whitening(self, values, 0.0)
        first = np.ones(self.size, dtype=bool)
        first[1:] = (self.rows[1:] != self.rows[:-1]) | (self.cols[1:] != self.cols[:-1])
        group, scale = np.cumsum(first) - 1, self.by_row.scale
        totals = np.bincount(group, scale**2)
        means = sums(group, scale * values, len(totals)) / totals
        conflict, merged = (
            float(np.linalg.norm(values - scale * means[group])),
            self.bare.subset(first),
        )
        if self.scale is None:
            return Whitening(merged, means, conflict)
        return Whitening(merged.scaled(np.sqrt(totals)), means * np.sqrt(totals), conflict)

    def subset(self, keep: Bools | Ints) -> "Pattern":
        assert keep.dtype == bool
        counts = np.diff(np.append(0, np.cumsum(keep))[self.by_row.starts])
        part = Pattern(None, self.by_row.index[keep], self.shape, counts)
        part.kind = self.kind
        part = part.with_structure(self.structure)
        return part if self.scale is None else part.scaled(self.scale[keep])

    def threads(self) -> AbstractContextManager[None]:
        return serial_blas(self.size)

    def measure(self, left: Floats, right: Floats) -> Floats:
        return self._scaled(self.by_row.sample(padded(left, right), padded(right, left)))

    def residual(self, values: Floats, left: Floats, right: Floats) -> Floats:
        if self.scale is not None or not values.dtype == left.dtype == right.dtype:
            return super().residual(values, left, right)
        return self.by_row.sample(padded(-left), padded(right), values)

    def spread(self, values: Floats, *, roughly: bool = False) -> Backprojection:
        if roughly and self.is_large and not is_complex(values):
            return single_precision.RoughMatrix(self.by_row, self._scaled(values), self.shape[1])
        return _SparseMatrix(self, self._scaled(values))

    def backproject(self, values: Floats) -> tuple[Backprojection, Floats, Floats]:
        values = self._scaled(values)
        return self.bare.spread(values, roughly=True), *self.by_row.energies(values, self.shape[1])

    @cached_property
    def gain(self) -> float:
        total = self.size if self.scale is None else float(self.scale @ self.scale)
        return total / (self.shape[0] * self.shape[1])

    @cached_property
    def structured(self) -> bool:
        """Whether the pattern has bands, blocks or popular lines that a uniform one would not.

        Less its mean, a uniform pattern has the largest singular value of a random matrix. With
        under six entries a line it is a loose web itself, and behaves as a band does.
        """
        n, m = self.shape
        density = self.size / (n * m)
        if self.size < 3 * (n + m) and density < 0.5:
            return True
        if self._mixes:
            return False
        uniform = np.sqrt(density * max(1 - density, 0)) * (np.sqrt(n) + np.sqrt(m))
        return bool(self._second_singular_value(balanced=False) > 1.25 * uniform + 1e-9)

    @cached_property
    def _mixes(self) -> bool:
        return self.size > _AMPLE_ENTRIES and self._second_singular_value(balanced=True) < _MIXED

    def is_rich(self, rank: int) -> bool:
        """Whether entries are so many and so well spread that each line may be judged alone."""
        return not self.structure and self.size > _RICH * rank * sum(self.shape) and self._mixes

    def _second_singular_value(self, *, balanced: bool) -> float:
        """Of the pattern less its mean; if `balanced`, over the roots of the counts."""
        (n, m), ones = self.shape, self.bare.spread(np.ones(self.size), roughly=True)
        rows, cols = (
            np.maximum(side.counts, 1.0)[:, None] ** (balanced / 2) for side in self.sides
        )
        mean = 1 / self.size if balanced else self.size / (n * m)
        x = np.random.default_rng(0).standard_normal((m, 1))
        for _ in range(5):
            x /= np.linalg.norm(x) or 1.0
            y = ones @ (x / cols) / rows - mean * rows * np.vdot(cols, x)
            x = ones.T @ (y / rows) / cols - mean * cols * np.vdot(rows, y)
        return float(np.linalg.norm(y))

    def freedoms(self) -> Ints:
        """A row or column with fewer entries than the rank can fit only those it has."""
        top, counts = min(self.shape), np.concatenate([side.counts for side in self.sides])
        longer = len(counts) - np.cumsum(np.bincount(np.minimum(counts, top), minlength=top))[:top]
        ranks = np.arange(top + 1)
        found = np.append(0, np.cumsum(longer)) - ranks**2
        if self.structure and self.kind is float:
            # Twice the symmetric count, in which the diagonal is listed only once.
            found[1:] += ranks[1:] - len(np.unique(self.rows[self.rows == self.cols]))
        return np.asarray(found)

    def workspace(self, rank: int) -> float:
        numbers = sum(self.shape) * width(rank) * (width(rank) / 2 + 12.0) + 2.0 * self.size
        return numbers * (2 if self.kind is complex else 1)

    @property
    def _elimination(self) -> Elimination:
        if self.eliminated:
            return Elimination(self.by_column, self.by_row, -1)
        return Elimination(self.by_row, self.by_column, 1)

    def step_system(self, U: Floats, V: Floats, ridges: Pair) -> LinearSystem:
        return self._elimination.step_system(U, V, ridges)

    def rough_step_system(self, U: Floats, V: Floats, ridges: Pair) -> LinearSystem | None:
        if not self.is_large or U.shape[1] > single_precision.MOST_RANK or is_complex(U):
            return None
        return self._elimination.rough_step_system(U, V, ridges)

    def product_work(self, rank: int) -> float:
        return 4.0 * self.size * max(rank, LANES)

    @cached_property
    def band(self) -> tuple[Ints, int]:
        """An order of the shorter side's lines, and how many a longer side's line spans in it."""
        long, length = self._elimination.long, min(self.shape)
        if length < _LEAST_BANDED or 2 * long.counts.max() > length:
            return np.arange(length), length
        # The lines that one line meets lie within two spans, and a wide band saves nothing.
        short = self._elimination.short
        near = short.index[short.starts[length // 2] : short.starts[length // 2 + 1]][:_BAND_PROBES]
        met = [long.index[long.starts[line] : long.starts[line + 1]] for line in near.tolist()]
        if met and len(np.unique(np.concatenate(met))) > MOST_UNKNOWNS:
            return np.arange(length), length
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        lines = reverse_cuthill_mckee(self.graph()).astype(np.intp)
        first = 0 if self.eliminated else self.shape[0]
        order = lines[(lines >= first) & (lines < first + length)] - first
        places, starts = np.argsort(order)[long.index], long.starts[:-1][long.counts > 0]
        span = np.max(np.maximum.reduceat(places, starts) - np.minimum.reduceat(places, starts)) + 1
        return order, int(span) if 2 * span < length else length

    def graph(self) -> Any:
        """A sparse matrix that links each row to its columns, which are numbered after the rows."""
        from scipy.sparse import csr_array

        n, m = self.shape
        starts = np.concatenate([self.by_row.starts, self.size + self.by_column.starts[1:]])
        others = np.concatenate([self.cols + n, self.by_column.index])
        return csr_array((np.ones(len(others), dtype=bool), others, starts), shape=(n + m, n + m))

    def direct_work(self, rank: int) -> float:
        return self._elimination.direct_work(rank, self.band[1])

    def direct_solver(self, U: Floats, V: Floats, ridges: Pair) -> Callable[[Pair], Pair]:
        return self._elimination.direct_solver(U, V, ridges, self.band)

    def line_covariances(self, U: Floats, V: Floats, ridges: Pair) -> Pair:
        rank = U.shape[1]
        rows, cols = (
            side.inverse_grams(padded(other), ridge).reshape(len(side.counts), -1, width(rank))
            for side, other, ridge in zip(self.sides, (V, U), ridges, strict=True)
        )
        return rows[:, :rank, :rank].conj(), cols[:, :rank, :rank].conj()

    def leverages(self, U: Floats, V: Floats, covariances: Pair) -> Pair:
        """How far each entry's row would follow it if the columns stayed, and the reverse."""
        found = []
        for side, other, blocks in zip(self.sides, (V, U), covariances, strict=True):
            found.append(side.quadratic_forms(padded(other), _stacked(blocks)))
        by_column = np.empty(self.size)
        by_column[self.column_order] = found[1]
        return found[0], by_column

    def refit(self, factor: Floats, values: Floats, ridge: Floats) -> Floats:
        values = values[self.column_order] if self.eliminated else values
        return self._elimination.long.regress_stably(values, factor, ridge)
