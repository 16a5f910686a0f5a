"""Run two chains, and gather what they say."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from barm._engines.gibbs.chain import Chain
from barm._engines.gibbs.check import Check, Widening
from barm._engines.gibbs.summary import Summary, pooled
from barm._engines.gibbs.table import Table
from barm._operators.pattern import Pattern
from barm._operators.sides import width
from barm._results.drawn import Spread
from barm._solvers.monitor import Halt, Monitor
from barm._solvers.problem import Wish
from barm._statistics import lines
from barm._support import memory
from barm._support.numbers import energy
from barm._support.status import Status
from barm._support.threads import serial_blas, side_by_side
from barm._support.types import Bools, Factors, Floats, Ints, Pair, is_dense

_FACTORS, _MOST_FACTORS = 24, 60
_WARMING, _HURRIED_WARMING, _FEWEST_SWEEPS, _MOST_SWEEPS = 15, 4, 60, 150
# The sweeps in which the chains take in the entries that were held out.
_SETTLING = 4
# The multiply-adds that each chain is given, if they buy more than the fewest sweeps.
_WORK = 2.5e9
# A smaller sweep is mostly Python, which two threads would only take turns at.
_SHARED = 5e6
# Under a limit on time or steps, warming and burning end when these shares of it have gone.
_WARM_SHARE, _BURN_SHARE = 0.25, 0.5


class Posterior(NamedTuple):
    mean: Factors
    spread: Spread
    noise: Pair
    """A cell of median weight has its row's number times its column's as its noise variance."""
    diagonal: float
    """What that is multiplied by on the diagonal."""
    wild: Bools
    """For each measurement, whether most draws took it for an outlier."""
    ordered: tuple[bool, bool]
    prior: Pair
    """As `Table.prior`."""
    inside: Floats
    """If values stop at a limit, the share of each cell's noise variance that shows; else empty."""
    halted: Status | None
    """The limit that ended the sampling early, if any."""
    widening: Widening

    def transposed(self, order: Ints) -> "Posterior":
        """`order` gives each measurement's place among those of the transposed matrix."""
        std, cells, left, right = self.spread
        wild = np.empty_like(self.wild)
        wild[order] = self.wild
        return self._replace(
            mean=self.mean.T,
            spread=Spread(np.ascontiguousarray(std.T), np.ascontiguousarray(cells.mT), right, left),
            noise=self.noise[::-1],
            wild=wild,
            ordered=self.ordered[::-1],
            prior=self.prior[::-1],
            inside=self.inside.T,
        )


def sample(
    operator: Pattern,
    values: Floats,
    weights: Floats | None,
    start: Factors,
    wish: Wish,
    monitor: Monitor,
) -> Posterior:
    """`start` is the best fit of one rank."""
    with monitor.portion(1.0):
        if not _lies_on_its_side(operator, values):
            return _sample(operator, values, weights, start, wish, monitor)
        order = operator.column_order
        turned = Pattern(
            None, operator.rows[order], operator.shape[::-1], operator.by_column.counts
        )
        turned.kind, weights = operator.kind, None if weights is None else weights[order]
        with monitor.lifted(lambda mean: mean.T):
            return _sample(turned, values[order], weights, start.T, wish, monitor).transposed(order)


def _lies_on_its_side(pattern: Pattern, values: Floats) -> bool:
    """The sampler takes every matrix one way round, so that transposing changes nothing."""
    n, m = pattern.shape
    if n != m or pattern.structure:
        return n < m
    rows, cols = (
        np.std(lines.medians(pattern, side, values - np.median(values))) for side in (0, 1)
    )
    return bool(rows > cols)


def _sample(
    operator: Pattern,
    values: Floats,
    weights: Floats | None,
    start: Factors,
    wish: Wish,
    monitor: Monitor,
) -> Posterior:
    (n, m), table = operator.shape, Table.of(operator, values, weights, wish.robust)
    dense, size = is_dense((n, m), table.pattern.size), table.pattern.size
    wanted = np.clip(start.rank + 4, _FACTORS, _MOST_FACTORS)
    columns = width(int(min(wanted, n, m, 2 + 2 * operator.size / (n + m))) + 3)
    memory.require(
        30.0 * size + (50.0 * n * m if dense else 40.0 * (n + m) * columns),
        "The posterior",
        "Give a rank, or solve a part of the matrix.",
    )
    work = (size + (n + m) * columns / 3) * (columns**2 + 300.0) + 300.0 * dense * n * m
    sweeps = int(np.clip(_WORK / work, _FEWEST_SWEEPS, _MOST_SWEEPS))
    typical = 1.0 if weights is None else float(np.median(weights))
    noise = wish.noise and wish.noise / typical / np.prod([np.mean(u**2) for u in table.units])
    chains = [
        Chain(table, columns, seed, field=dense, robust=wish.robust, noise=noise) for seed in (0, 1)
    ]
    summaries = [Summary(chain, sweeps - sweeps // 3, dense) for chain in chains]

    check = Check(table, dense)
    for chain in chains if check.held.any() else ():
        chain.hide(check.held)

    def step(stage: str, task: Callable[[int], object]) -> None:
        monitor.tick(work)
        side_by_side([partial(task, 0), partial(task, 1)], work * (work > _SHARED))
        misfit = np.sqrt(energy(chains[0].residual[~chains[0].wild]) / (energy(table.values) or 1))
        monitor.note(stage, columns - 1, misfit, partial(_so_far, table, chains[0], summaries[0]))

    def kept(number: int) -> None:
        chains[number].sweep()
        summaries[number].add()

    with serial_blas():
        step("warm", lambda number: chains[number].warm())
        # A slow warming forgets the faults of the first fit. Without time for it, that fit must do.
        hurried = monitor.used * _WARMING > _WARM_SHARE
        for chain in chains if hurried else ():
            chain.start_from(_within(table, start))
        for _ in range(_HURRIED_WARMING if hurried else _WARMING - 1):
            step("warm", lambda number: chains[number].warm())
            if monitor.used > _WARM_SHARE:
                break
        for chain in chains:
            chain.begin()
        for sweep in range(sweeps // 3):
            step("burn", lambda number: chains[number].sweep())
            for chain in chains if sweep >= sweeps // 9 else ():
                check.add(chain)
            if monitor.used > _BURN_SHARE:
                break
        for chain in chains if check.held.any() else ():
            chain.hide(np.zeros_like(check.held))
        for _ in range(_SETTLING * check.held.any()):
            step("burn", lambda number: chains[number].sweep())
            if monitor.used > _BURN_SHARE:
                break
        halted = None
        try:
            for _ in range(sweeps - sweeps // 3):
                step("sample", kept)
        except Halt as halt:
            if (halted := halt.status) is Status.STOPPED or min(s.count for s in summaries) < 2:
                raise
        mean, spread = pooled(summaries, table.units)

    def average(part: Callable[[Summary], Any]) -> Floats:
        return np.asarray(np.mean([part(each) / each.count for each in summaries], axis=0))

    rows = average(lambda each: each.noise[0]) * average(lambda each: each.level)
    scales = rows * table.units[0] ** 2, average(lambda each: each.noise[1]) * table.units[1] ** 2
    wild = average(lambda each: each.wild) > 0.5
    diagonal = float(average(lambda each: each.diagonal))
    inside = average(lambda each: each.inside) if table.bounds else np.zeros(0)
    prior = table.prior(~wild)
    mean = _centred(table, mean)
    ordered, widening = table.ordered, check.widening(wild)
    return Posterior(mean, spread, scales, diagonal, wild, ordered, prior, inside, halted, widening)


def _so_far(table: Table, chain: Chain, summary: Summary) -> Factors:
    if not summary.count:
        mean = Factors.of_product(chain.factors[0][:, :-1], chain.factors[1][:, :-1])
    elif summary.dense:
        mean = Factors.of_matrix(summary.first + summary.total / summary.count)
    else:
        mean = summary.mean
    return _centred(table, mean.scaled(*table.units))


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
