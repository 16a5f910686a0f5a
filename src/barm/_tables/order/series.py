"""Fills for rows in time order: the table's own, moved by the model of time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from barm._engines.arrays import views
from barm._engines.arrays.timing import Timing, Window
from barm._solvers.monitor import Monitor
from barm._statistics.cycles import by_the_clock, strength
from barm._statistics.order import likeness
from barm._support import memory
from barm._support.threads import serial_blas
from barm._support.types import Bools, Floats, Ints
from barm._tables.columns.rows import ArrayRows
from barm._tables.model.calibration import HeldOut, checked
from barm._tables.model.fitted import Fills, Fitted
from barm._tables.model.learning import learn
from barm._tables.order.grid import DAY, Grid
from barm._tables.watch import notes

_REACH = 20
# The autoregression holds this many matrices of columns × columns at a time.
_SQUARES = 6.0
# Correlations of neighbouring rows below this many standard errors are put down to chance. With
# fewer rows than this, chance cannot be told from order, and the user's word stands.
_CHANCE, _TELLING = 3.5, 20


def _standard(fitted: Fitted, Z: Floats, by: Fitted | None = None) -> tuple[Floats, Floats]:
    """The table model's estimate, or that `by` another, in the standard units of `fitted`."""
    mean, deviation = (by or fitted).predicted(Z, deviations=True)
    used = fitted.columns.modelled
    return fitted.columns.standardised(mean), deviation[:, used] / fitted.columns.scale[used]


def _believed(fitted: Fitted, X: Floats) -> Floats:
    """Standardised rows in order, without their typos. An extreme that lasts is not one."""
    Z, believed = fitted.columns.standardised(fitted.coding.expanded(X)), fitted.believed(X)
    steps = np.abs(np.diff(Z, axis=0, prepend=np.nan, append=np.nan))
    return np.where(np.fmin(steps[1:], steps[:-1]) < 0.3 * np.abs(Z), Z, believed)


def _window(fitted: Fitted, Z: Floats, places: Floats) -> Window:
    return Window(Z, places, fitted.coding.owners[fitted.columns.modelled], fitted.numbers)


@dataclass(frozen=True, eq=False)
class Series:
    grid: Grid
    timing: Timing

    def _believed(self, fitted: Fitted, X: Floats) -> Floats:
        return fitted.believed(X) if self.grid.loose else _believed(fitted, X)

    def outliers(self, fitted: Fitted, X: Floats, places: Floats) -> Bools:
        found, order = fitted.outliers(X), np.argsort(places, kind="stable")
        gone = np.zeros((len(X), len(fitted.columns.scale)), dtype=bool)
        gone[np.ix_(order, fitted.columns.modelled)] = np.isnan(self._believed(fitted, X[order]))
        return np.asarray(found & gone[:, fitted.coding.first])

    def _estimates(
        self, fitted: Fitted, X: Floats, places: Floats, monitor: Monitor
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        """The means and raw deviations of the model's columns, in the table's units."""
        timing, columns = self.timing, fitted.columns
        for rows, own in views.windows(places, len(fitted.numbers), timing.dynamics.lags.max()):
            if np.isnan(X[rows[own]]).any():
                window = _window(fitted, Z := self._believed(fitted, X[rows]), places[rows])
                with serial_blas():
                    found = timing.estimate(window, _standard(fitted, Z), monitor, notes(monitor))
                mean, deviation = (columns.spread(each[own]) for each in found)
                yield rows[own], fitted.in_range(columns.centre + mean), deviation

    def reaches(self, places: Floats, seen: Bools) -> Bools:
        """Whether each row lies near enough to one that is `seen` for the order to help."""
        known = np.sort(np.r_[-np.inf, places[seen], np.inf])
        after = np.searchsorted(known, places)
        distances = np.minimum(known[after] - places, places - known[after - 1])
        return np.asarray(distances <= max(_REACH, self.timing.dynamics.lags.max()))

    def fills(
        self, fitted: Fitted, X: Floats, places: Floats, monitor: Monitor
    ) -> Iterator[tuple[Ints, Fills]]:
        for rows, mean, deviation in self._estimates(fitted, X, places, monitor):
            yield rows, fitted.decided(mean, deviation)

    def draw(
        self,
        fitted: Fitted,
        X: Floats,
        places: Floats,
        monitor: Monitor,
        random: np.random.Generator,
    ) -> Floats:
        """The fills, plus errors of the learned size."""
        result, coding, used = X.copy(), fitted.coding, fitted.columns.modelled
        for rows, mean, deviation in self._estimates(fitted, X, places, monitor):
            own = views.slots(places[rows])
            noise = self.timing.noise(own[-1] + 1, random)[own]
            mean[:, used] += (
                fitted.check.calibration * (deviation * ~coding.dummies)[:, used] * noise
            )
            values = coding.collapsed(fitted.in_range(mean))
            result[rows] = np.where(fitted.ranges.whole, values.round(), values)
            for column in coding.categories:
                result[rows, column] = fitted.drawn_levels(mean, column, random)
        return result


class Stacked(NamedTuple):
    """What must be known of rows that belong to groups."""

    longest: float
    """The steps of the longest. A longer cycle would only be that of the stacking."""
    without: Callable[[Bools], Floats]
    """The table, if these cells had no say in their groups' levels."""


def daily(fitted: Fitted, X: Floats, grid: Grid, places: Floats) -> float:
    """How much of the table a daily cycle explains, on this grid."""
    if not 0 < grid.step <= DAY / 2 or not fitted.columns.modelled.any():
        return 0.0
    rows = views.fullest(places, ~np.isnan(X))
    return strength(
        views.gridded(fitted.believed(X[rows]), views.slots(places[rows])), DAY / grid.step
    )


def learned(
    fitted: Fitted, X: Floats, grid: Grid, places: Floats, stacked: Stacked | None, monitor: Monitor
) -> tuple[Fitted, Series | None]:
    """`fitted` with a new check, and the series: none if the order says nothing."""
    if not (columns := fitted.columns).modelled.any():
        return fitted, None
    width = len(fitted.numbers)
    memory.require(
        _SQUARES * width**2,
        f"Following {width:,} columns through time",
        "Use fewer columns, or transpose the table if time runs along its rows.",
    )
    rows = views.fullest(places, ~np.isnan(X))
    window = _window(fitted, _believed(fitted, X[rows]), places[rows])

    def hidden(held: Bools) -> Bools:
        cells = np.zeros(X.shape, dtype=bool)
        cells[np.ix_(rows, window.owners)] = held
        return cells

    if stacked:
        X = stacked.without(hidden(views.held_out(np.isnan(window.Z), window.owners)))
        Z = columns.standardised(fitted.coding.expanded(X[rows]))
        window = window._replace(Z=np.where(np.isnan(window.Z), np.nan, Z))
    periods = by_the_clock(views.gridded(window.Z, views.slots(window.places)), grid.step)
    periods = [period for period in periods if not stacked or 2 * period <= stacked.longest]
    chance = min(_CHANCE / np.sqrt(len(rows)), 0.5)
    if len(rows) >= _TELLING and not periods and np.abs(likeness(window.Z)).max() < chance:
        return fitted, None

    def base(held: Bools) -> tuple[Floats, Floats]:
        rest = np.where(hidden(held), np.nan, X)[rows]
        with monitor.portion(0.3):
            unseen = learn(ArrayRows(rest, np.nan), fitted.coding, monitor, lean=True)
        return _standard(fitted, unseen.believed(rest), unseen)

    with serial_blas():
        timing, trial = Timing.learned(window, periods, base, monitor, notes(monitor))
    # A short log is held out several times, so a row is listed again whenever it comes again.
    listed = np.cumsum(np.diff(trial.cells[0], prepend=-1) != 0) - 1

    def table(values: Floats, centre: Floats | float = columns.centre) -> Floats:
        standard = np.full((listed.max(initial=-1) + 1, window.Z.shape[1]), np.nan)
        standard[listed, trial.cells[1]] = values
        return np.where(columns.modelled, centre + columns.spread(standard), np.nan)

    truth, plain = table(window.Z[trial.cells]), table(0 * trial.mean)
    found = HeldOut(truth, fitted.in_range(table(trial.mean)), table(trial.deviation, 0), plain)
    rival = found._replace(mean=table(trial.straight))
    check, other = (checked(own, fitted.coding, columns.modelled) for own in (found, rival))
    return replace(fitted, check=check._replace(straight=other.errors)), Series(grid, timing)
