"""Bayesian factors of a matrix: run two chains, and gather what they say."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from barm._data.side import SideInformation
from barm._linalg.pattern import Pattern
from barm._linalg.sides import width
from barm._models.factors.chain import Chain, State
from barm._models.factors.summary import Summary, pooled
from barm._models.factors.table import Table
from barm._models.interface import Model, Spread
from barm._models.truncated import clipped
from barm._support import memory
from barm._support.numbers import squares
from barm._support.threads import side_by_side
from barm._support.types import Array, Bools, Cells, Factors, Floats, Pair, is_dense

_FACTORS, _MOST_FACTORS = 24, 60
# The sweeps that warm the chains, that are then thrown away, and that held-out cells judge.
_WARMING, _BURNING, _JUDGED = 13, 14, 8
# Those that take in the held-out cells, and the fewest and the most that make the answer.
_SETTLING, _KEPT = 2, (20, 100)
# The multiply-adds that each chain is given, if they buy more than the fewest sweeps.
_WORK = 1.5e9
# The chains stop when their own noise adds under this share to the squared error.
_SETTLED = 0.04
# Under a limit on time or steps, warming and burning end when these shares of it have gone.
_SHARES = 0.25, 0.35


class Entries(NamedTuple):
    """The cells that have values, some of which may be hidden at first."""

    pattern: Pattern
    weights: Floats | None = None
    robust: bool = True
    noise: float | None = None
    start: Factors | None = None
    """The best fit of one rank."""
    side: SideInformation | None = None

    @classmethod
    def of(cls, matrix: Array) -> "Entries":
        rows, cols = np.nonzero(~np.isnan(matrix))
        return cls(Pattern(rows, cols, (len(matrix), matrix.shape[1])))

    def table(self, values: Array, like: Table | None = None) -> Table:
        """From a whole matrix, or from a value for each entry."""
        pattern, weights = self.pattern, self.weights
        values = values[pattern.rows, pattern.cols] if values.ndim > 1 else values
        values = values.astype(np.result_type(values, float), copy=False)
        if not (known := ~np.isnan(values)).all():
            pattern = Pattern(pattern.rows[known], pattern.cols[known], pattern.shape)
            pattern.kind = self.pattern.kind
            pattern, values = pattern.with_structure(self.pattern.structure), values[known]
            weights = None if weights is None else weights[known]
        return Table.of(pattern, values, weights, self.robust, like)


class Posterior(NamedTuple):
    mean: Factors | Floats
    spread: Spread
    noise: Pair
    """A cell of median weight has its row's number times its column's as its noise variance."""
    diagonal: float
    """What that is multiplied by on the diagonal."""
    outliers: Bools
    """For each entry, whether most draws took it for one."""
    ordered: tuple[bool, bool]
    prior: Pair
    """As `Table.prior`."""
    inside: Floats
    """If values stop at a limit, the share of each cell's noise variance that shows; else empty."""


class MatrixFactors(Model):
    def __init__(self, entries: Entries, used: Callable[[], float], values: Array) -> None:
        """`used` gives the share of the user's limits that has gone."""
        self._entries, self._values, self._used = entries, values, used
        (n, m), table, size = entries.pattern.shape, entries.table(values), entries.pattern.size
        self._dense, rank = is_dense((n, m), size), entries.start.rank if entries.start else 0
        self._dense |= bool(entries.side and len(entries.side.covariates))
        wanted = np.clip(rank + 4, _FACTORS, _MOST_FACTORS)
        columns = width(int(min(wanted, n, m, 2 + 2 * size / (n + m))) + 3)
        memory.require(
            30.0 * size + (50.0 * n * m if self._dense else 40.0 * (n + m) * columns),
            "The posterior",
            "Give a rank, or solve a part of the matrix.",
        )
        self._work = (size + (n + m) * columns / 3) * (columns**2 + 300.0)
        self._work += 300.0 * self._dense * n * m
        typical = 1.0 if entries.weights is None else float(np.median(entries.weights))
        unit = typical * np.prod([np.mean(own**2) for own in table.units])
        settings = {"field": is_dense((n, m), size), "robust": entries.robust}
        noise = entries.noise and entries.noise / unit
        self._chains = [
            Chain(table, columns, seed, entries.side, noise=noise, **settings) for seed in (0, 1)
        ]
        self._summaries: list[Summary] = []
        self._sums: list[Any] = [0, 0, 0, 0]
        """Over the first draws of the gaps: 1, their means, their values, and their squares."""
        self._cells = Cells(np.arange(n), np.arange(m), crossed=True)
        self._relative = np.ones(values.shape)
        if values.ndim == 1:
            hidden = np.isnan(values)
            self._cells = Cells(entries.pattern.rows[hidden], entries.pattern.cols[hidden])
        if entries.weights is not None:
            at = (entries.pattern.rows, entries.pattern.cols) if values.ndim > 1 else ...
            self._relative[at] = typical / entries.weights

    def _each(self, task: Callable[[Any], object], things: list[Any]) -> None:
        side_by_side([partial(task, own) for own in things], 2 * self._work)

    def steps(self) -> Iterator["MatrixFactors | None"]:
        self._each(Chain.warm, chains := self._chains)
        # A slow warming forgets the faults of the first fit. Without time for it, that fit must do.
        hurried = self._used() * _WARMING > _SHARES[0] and not self._entries.side
        start = self._entries.start if hurried else None
        if start:
            self._each(lambda chain: chain.start_from(_within(chain.table, start)), chains)
        for _ in range(_WARMING // 3 if start else _WARMING - 1):
            yield None
            self._each(Chain.warm, chains)
            if self._used() > _SHARES[0]:
                break
        self._each(Chain.begin, chains)
        for sweep in range(-_BURNING, _JUDGED):
            self._each(partial(Chain.sweep, expect=sweep >= 0 or self._used() > 0), chains)
            if judged := (sweep >= 0 or self._used() > _SHARES[1]):
                self._add()
            yield self if judged and (sweep == _JUDGED - 1 or self._used() > _SHARES[1]) else None

    def _add(self) -> None:
        cells = self._cells
        for chain in self._chains:
            mean, draw = (_at(cells, chain.table, own) for own in (chain.expected, chain.state))
            noise = chain.noise * cells.of(*chain.scales) * cells.of(*chain.table.units) ** 2
            if chain.table.bounds:  # The error bars are calibrated on what the answer will state.
                limits = np.sqrt(noise), chain.table.limits
                mean, (draw, shares) = clipped(mean, *limits)[0], clipped(draw, *limits)
                noise *= shares
            if not cells.crossed:
                noise *= np.where(cells.rows == cells.cols, chain.diagonal, 1)
            noise *= self._relative if cells.crossed else self._relative[np.isnan(self._values)]
            more = 1, mean, draw, squares(draw) + noise
            self._sums = [a + b for a, b in zip(self._sums, more, strict=True)]

    def _placed(self, gaps: Array) -> Array:
        if self._cells.crossed:
            return gaps
        found = np.zeros(self._values.shape, gaps.dtype)
        found[np.isnan(self._values)] = gaps
        return found

    @property
    def mean(self) -> Array:
        if not (self._summaries and self._summaries[0].count and self._cells.crossed):
            return self._placed(self._sums[1] / self._sums[0])
        table = self._chains[0].table
        inner = np.mean([own.total / own.count for own in self._summaries], axis=0)
        return np.asarray(inner * np.outer(*table.units) + np.add.outer(*table.centres))

    def variance(self) -> Array:
        if self._summaries:
            return np.asarray(self.posterior.spread.std**2 + self.denoised()[1])
        count, _, total, second = self._sums
        return self._placed(
            np.maximum(second / count - squares(total / count), 1e-12 * second / count)
        )

    def denoised(self) -> tuple[Array, Array]:
        found = self.posterior
        return self.mean, np.outer(*found.noise) * (found.inside if found.inside.size else 1)

    def errors(self, count: int) -> Array:
        cells = self.posterior.spread.cells
        return np.tensordot(
            np.random.default_rng(0).standard_normal((count, len(cells)), "f4"), cells, 1
        )

    def updated(self, values: Array, *, thorough: bool) -> Iterator["MatrixFactors"]:
        table = self._entries.table(values, self._chains[0].table)
        sweeps = int(np.clip(_WORK / self._work, 2 * _KEPT[0], _KEPT[1])) // (
            1 if thorough or self._used() else 3
        )
        for chain in self._chains:
            chain.adopt(table)
        for _ in range(_SETTLING if self._used() < 0.6 else 0):
            self._each(Chain.sweep, self._chains)
        self._summaries = [Summary(chain, sweeps, self._dense) for chain in self._chains]
        gaps = np.isnan(values) if values.ndim > 1 else None
        for sweep in range(1, sweeps + 1):
            self._each(Summary.add, self._summaries)
            yield self
            if sweep >= _KEPT[0] and not sweep % 4 and gaps is not None and self._has_settled(gaps):
                return

    def _has_settled(self, gaps: Bools) -> bool:
        """Whether the two chains' means agree so well that more sweeps could gain little."""
        (one, other), chain = self._summaries, self._chains[0]
        noise = chain.noise * np.outer(*chain.scales)
        variance = (one.squares - squares(one.sums) / one.count) / one.count + noise
        apart = squares((one.total - other.total) / one.count / 2)
        return bool(apart[gaps].sum() <= _SETTLED * variance[gaps].sum())

    def so_far(self) -> Factors:
        chain, summary = self._chains[0], next(iter(self._summaries), None)
        if not (summary and summary.count):
            mean = Factors.of_product(chain.factors[0][:, :-1], chain.factors[1][:, :-1])
        elif summary.dense:
            mean = Factors.of_matrix(summary.total / summary.count)
        else:
            mean = summary.mean
        return _centred(chain.table, mean.scaled(*chain.table.units))

    @cached_property
    def posterior(self) -> Posterior:
        """Once it has been `updated`."""
        table, summaries = self._chains[0].table, self._summaries
        mean, spread = pooled(summaries, table.units)

        def average(part: Callable[[Summary], Any]) -> Floats:
            return np.asarray(np.mean([part(each) / each.count for each in summaries], axis=0))

        rows = average(lambda each: each.noise[0]) * average(lambda each: each.level)
        noise = (
            rows * table.units[0] ** 2,
            average(lambda each: each.noise[1]) * table.units[1] ** 2,
        )
        outliers = average(lambda each: each.outlying) > 0.5
        diagonal = float(average(lambda each: each.diagonal))
        inside = average(lambda each: each.inside) if table.bounds else np.zeros(0)
        mean = (
            _centred(table, mean)
            if isinstance(mean, Factors)
            else mean + np.add.outer(*table.centres)
        )
        return Posterior(
            mean, spread, noise, diagonal, outliers, table.ordered, table.prior(~outliers), inside
        )


def _at(cells: Cells, table: Table, state: State) -> Array:
    """In the given units."""
    draw = cells.of(*state.factors)
    for part in (own for own in (state.field, state.trend) if own.size):
        draw += part.ravel()[cells.flat(table.pattern.shape)]
    rows, cols = table.centres[0][cells.rows], table.centres[1][cells.cols]
    draw *= cells.of(*table.units)
    return np.asarray(draw + (rows[:, None] if cells.crossed else rows) + cols)


def _within(table: Table, fit: Factors) -> Factors:
    """In the table's units, and without its centres."""
    (U, s, V), (rows, cols) = fit, table.centres
    left = np.column_stack([U * s, -rows, np.ones(len(U))]) / table.units[0][:, None]
    right = np.column_stack([V, np.ones(len(V)), -cols]) / table.units[1][:, None]
    return Factors.of_product(left, right)


def _centred(table: Table, mean: Factors) -> Factors:
    """With the table's centres put back."""
    (U, s, V), (rows, cols) = mean, table.centres
    whole = Factors.of_product(
        np.column_stack([U * s, rows, np.ones(len(U))]), np.column_stack([V, np.ones(len(V)), cols])
    )
    return whole.select(whole.s > 1e-14 * whole.s[0])
