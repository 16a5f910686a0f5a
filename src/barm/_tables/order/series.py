"""Fills for rows in time order. They are laid on an even grid, and filled a window at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from barm._data.clock import DAY, Grid
from barm._data.cycles import periods_of, strength
from barm._data.order import likeness
from barm._models.statespace.model import Clock
from barm._select.race import Race
from barm._select.series import Learned, Plan
from barm._support import memory
from barm._support.monitor import Monitor
from barm._support.threads import serial_blas
from barm._support.types import Array, Bools, Floats, Ints
from barm._tables.columns.groups import numbered
from barm._tables.model.calibration import HeldOut, checked
from barm._tables.model.fitted import Fills, Fitted
from barm._tables.watch import notes

# A window has at most this many rows and cells, and looks this much further on each side.
_WINDOW, _WINDOW_CELLS, _MARGIN = 50_000, 2**21, 400
# The order helps a row that lies within this many steps of another, or within a cycle.
_REACH = 20
# Correlations of neighbouring rows below this many standard errors are put down to chance. With
# fewer rows than this, chance cannot be told from order, and the user's word stands.
_CHANCE, _TELLING = 3.5, 20


class Places(NamedTuple):
    """Where a table's rows lie in time."""

    steps: Floats
    """From the first. Groups follow each other."""
    groups: Ints
    first: int | None
    """The first step's number on the calendar, if the rows have dates."""
    past: bool = False

    @classmethod
    def of(
        cls,
        grid: Grid,
        times: Floats | None,
        labels: Array | None,
        rows: int,
        *,
        past: bool = False,
    ) -> "Places":
        dated = times is not None and grid.step and rows
        first = round(times.min() / grid.step + 1e-3) if times is not None and dated else None
        groups = np.zeros(rows, np.intp) if labels is None else numbered(labels)
        return cls(grid.places(times, labels, rows), groups, first, past)

    def windows(self, width: int, reach: int = 0) -> Iterator["Window"]:
        order, margin = np.argsort(self.steps, kind="stable"), _MARGIN + 2 * reach
        steps, length = self.steps[order], max(min(_WINDOW, _WINDOW_CELLS // width), 4 * margin)
        for start in range(0, int(steps.max(initial=-1)) + 1, length):
            rows = order[slice(*np.searchsorted(steps, [start - margin, start + length + margin]))]
            if (own := (self.steps[rows] >= start) & (self.steps[rows] < start + length)).any():
                slots = np.rint(self.steps[rows]).astype(np.intp)
                starts = (
                    np.bincount(slots - slots[0], np.diff(self.groups[rows], prepend=-1) != 0) > 0
                )
                first = None if self.first is None else self.first + int(slots[0])
                yield Window(rows, own, slots - slots[0], Clock(starts, first, self.past))

    def fullest(self, seen: Bools) -> "Window":
        return max(self.windows(seen.shape[1]), key=lambda window: seen[window.rows].sum())


class Window(NamedTuple):
    rows: Ints
    """In the order of time."""
    own: Bools
    """Which of them are not its margin."""
    slots: Ints
    clock: Clock

    def gridded(self, Z: Floats) -> Floats:
        """Rows that share a slot are averaged, and a slot that has none is a row of gaps."""
        sums, counts = np.zeros((2, self.slots[-1] + 1, Z.shape[1]))
        starts = np.flatnonzero(np.diff(self.slots, prepend=-1))
        for total, values in ((sums, np.nan_to_num(Z)), (counts, 1.0 * ~np.isnan(Z))):
            total[self.slots[starts]] = np.add.reduceat(values, starts)
        return np.asarray(sums / np.where(counts, counts, np.nan))

    def table(self, fitted: Fitted, X: Floats) -> Floats:
        """The model's columns on the grid, in the table's units, and without their outliers."""
        wide = fitted.coding.expanded(X[self.rows])[:, fitted.columns.modelled]
        return self.gridded(
            np.where(_outliers(fitted, X[self.rows], self.clock.past), np.nan, wide)
        )


def _outliers(fitted: Fitted, X: Floats, past: bool) -> Bools:
    """Among the model's columns of rows in order. An extreme that lasts is not one."""
    Z = fitted.columns.standardised(fitted.coding.expanded(X))
    steps = np.abs(np.diff(Z, axis=0, prepend=np.nan, append=np.nan))
    lasts = (steps[:-1] if past else np.fmin(steps[1:], steps[:-1])) < 0.3 * np.abs(Z)
    return np.asarray(np.isnan(fitted.believed(X)) & ~np.isnan(Z) & ~lasts)


def _widened(fitted: Fitted, values: Array, others: Floats | float) -> Floats:
    """With the columns that are not modelled."""
    found = np.tile(others + np.zeros(len(fitted.columns.scale)), (len(values), 1))
    found[:, fitted.columns.modelled] = values
    return found


@dataclass(frozen=True, eq=False)
class Series:
    grid: Grid
    cycles: tuple[int, ...]
    learned: Learned

    def outliers(self, fitted: Fitted, X: Floats, places: Places) -> Bools:
        order, found = np.argsort(places.steps, kind="stable"), np.zeros(X.shape, dtype=bool)
        found[order] = _widened(fitted, _outliers(fitted, X[order], places.past), 0)[
            :, fitted.coding.first
        ]
        return found

    def _estimates(
        self, fitted: Fitted, X: Floats, places: Places, random: np.random.Generator | None = None
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        """The means of the model's columns, or a draw of them; and their deviations."""
        for window in places.windows(len(fitted.numbers), max(self.cycles, default=0)):
            if not np.isnan(X[rows := window.rows[window.own]]).any():
                continue
            with serial_blas():
                mean, variance, model = self.learned.given(window.table(fitted, X), window.clock)
                if random:
                    errors = model.errors(1, int(random.integers(2**31)))[0]
                    mean += errors * np.sqrt(variance / model.rough_variance()) * fitted.numbers
            mean, variance = (own[window.slots[window.own]] for own in (mean, variance))
            mean = _widened(fitted, mean, fitted.columns.centre)
            yield rows, mean, _widened(fitted, np.sqrt(variance), 0)

    def reaches(self, places: Places, seen: Bools) -> Bools:
        """Whether each row lies near enough to one that is `seen` for the order to help."""
        known = np.sort(np.r_[-np.inf, places.steps[seen], np.inf])
        after = np.searchsorted(known, places.steps, "right")
        ahead = np.inf if places.past else known[after] - places.steps
        return np.asarray(
            np.minimum(ahead, places.steps - known[after - 1])
            <= max([_REACH, *(2 * own for own in self.cycles)])
        )

    def fills(self, fitted: Fitted, X: Floats, places: Places) -> Iterator[tuple[Ints, Fills]]:
        for rows, mean, deviation in self._estimates(fitted, X, places):
            yield rows, fitted.decided(mean, deviation)

    def draw(
        self, fitted: Fitted, X: Floats, places: Places, random: np.random.Generator
    ) -> Floats:
        result = X.copy()
        for rows, drawn, _ in self._estimates(fitted, X, places, random):
            result[rows] = fitted.coding.collapsed(drawn)
            for column in fitted.coding.categories:
                result[rows, column] = fitted.drawn_levels(drawn, column, random)
        return result


def daily(fitted: Fitted, X: Floats, grid: Grid, places: Places) -> float:
    """How much of the table a daily cycle explains, on this grid."""
    if not 0 < grid.step <= DAY / 2 or not fitted.columns.modelled.any():
        return 0.0
    window = places.fullest(~np.isnan(X))
    return strength(window.gridded(fitted.believed(X[window.rows])), DAY / grid.step)


def learned(
    fitted: Fitted, X: Floats, grid: Grid, places: Places, variables: Ints, monitor: Monitor
) -> tuple[Fitted, Series | None]:
    """`fitted` with a new check, and the series: none if the order says nothing.

    Only the `variables` judge the candidates. Other columns, such as a year, would mislead.
    """
    if not fitted.columns.modelled.any():
        return fitted, None
    width, (centre, scale) = len(fitted.numbers), fitted.units
    advice = "Use fewer columns, or transpose the table if time runs along its rows."
    memory.require(6.0 * width**2, f"Following {width:,} columns through time", advice)
    window = places.fullest(~np.isnan(X))
    values, starts = window.table(fitted, X), np.flatnonzero(window.clock.starts)
    Z, longest = (values - centre) / scale, np.diff(starts, append=len(values)).max()
    # A cycle that is longer than any group would only be that of their stacking.
    periods = [own for own in periods_of(Z, grid.step) if len(starts) < 2 or 2 * own <= longest]
    chance = min(_CHANCE / np.sqrt(len(window.rows)), 0.5)
    if (
        len(window.rows) >= _TELLING
        and not periods
        and np.abs(likeness(Z[window.slots])).max() < chance
    ):
        return fitted, None
    owners, wanted = fitted.coding.owners[fitted.columns.modelled], np.zeros(Z.shape, dtype=bool)
    wanted[window.slots] = np.isnan(values[window.slots])
    if (tried := np.isin(owners, variables)).any():
        owners = np.where(tried, owners, -1)
    plan = Plan.of(values, periods, window.clock, fitted.floor)
    learned, race, shares = plan.learned(wanted, monitor, notes(monitor), owners)
    return replace(_checked(fitted, race), shares=shares), Series(grid, tuple(periods), learned)


def _checked(fitted: Fitted, race: Race) -> Fitted:
    centre = fitted.columns.centre
    held = np.vstack([cells[cells.any(axis=1)] for cells in race.folds])

    def table(cells: Floats) -> Floats:
        found = np.full(held.shape, np.nan)
        found[held] = cells
        return _widened(fitted, found, np.nan)

    ours, straight = (
        np.where(
            fitted.columns.modelled,
            fitted.in_range(table(race.truth + own * race.held_units)),
            centre,
        )
        for own in (race.misses(), race.entries["interpolation 0"].misses)
    )
    found = HeldOut(
        table(race.truth),
        ours,
        0 * ours,
        np.tile(centre, (len(held), 1)),
        table(race.cells.weights),
    )
    check, other = (
        checked(own, fitted.coding, fitted.columns.modelled)
        for own in (found, found._replace(mean=straight))
    )
    return replace(fitted, check=check._replace(straight=other.errors))
