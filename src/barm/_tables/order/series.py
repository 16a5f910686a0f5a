"""Fills for rows in time order: the table's own, moved towards those of an autoregression.

The first is better in long gaps and where the order means nothing, and the second in short ones.
How far to move, and the error to expect, are learned on held-out gaps shaped like the real ones.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from barm._statistics.cycles import cycles
from barm._statistics.holdout import like_gaps
from barm._statistics.interpolation import linear
from barm._support.threads import serial_blas
from barm._support.types import Bools, Floats, Ints
from barm._tables.columns.marginals import Warp
from barm._tables.columns.rows import ArrayRows
from barm._tables.model.calibration import HeldOut, checked
from barm._tables.model.fitted import Fills, Fitted
from barm._tables.model.learning import learn
from barm._tables.model.selection import column_means
from barm._tables.order import dynamics
from barm._tables.order.dynamics import Dynamics

# Rows are filled a window at a time, and the model is learned on the fullest one.
_WINDOW, _WINDOW_CELLS, _MARGIN = 20_000, 2**21, 200
# The share of the cells that is held out: more in a short record, so as to have this many.
_HELD, _MOST_HELD, _ENOUGH, _FEWEST_HELD = 0.12, 0.25, 60, 6
_FARTHEST, _REACH = 200.0, 20
# What is learned for one column is pooled with the others as if by this many more cells.
_POOLED = 100.0
# Correlations of neighbouring rows below this many standard errors are put down to chance.
_CHANCE = 3.5
TERMS = 7


class _Views(NamedTuple):
    """Of a window's rows, in the model's standardised columns."""

    table: Floats
    deviation: Floats
    """The table's."""
    moved: Floats
    """The autoregression's fill, less the table's."""
    depth: Floats
    """How deep a cell lies in its gap: ab / (a + b), for the distances to either end."""
    seen: Floats
    """The share of its row that is observed."""
    slope: Floats
    """How much the warp stretches errors at that fill."""

    def terms(self, cells: Bools) -> Floats:
        depth, seen = np.log(2 * self.depth[cells]), self.seen[cells]
        rest = np.log(self.deviation[cells] + 1e-3), np.log(self.slope[cells])
        return np.column_stack(
            [np.ones(len(seen)), depth, np.minimum(depth, 1.5), seen, seen * depth, *rest]
        )


def _depth(gaps: Bools) -> Floats:
    place = np.arange(len(gaps), dtype=np.float64)[:, None]
    before = place - np.maximum.accumulate(np.where(gaps, -_FARTHEST, place))
    after = np.minimum.accumulate(np.where(gaps, len(gaps) + _FARTHEST, place)[::-1])[::-1] - place
    return np.asarray(np.clip(before * after / np.maximum(before + after, 1), 0.25, _FARTHEST))


def _gridded(Z: Floats, places: Ints) -> Floats:
    """Rows that share a place are averaged, and a place that has none is a row of gaps."""
    sums, counts = np.zeros((2, places[-1] - places[0] + 1, Z.shape[1]))
    starts = np.flatnonzero(np.diff(places, prepend=places[0] - 1))
    for total, values in ((sums, np.nan_to_num(Z)), (counts, 1.0 * ~np.isnan(Z))):
        total[places[starts] - places[0]] = np.add.reduceat(values, starts)
    return np.asarray(sums / np.where(counts, counts, np.nan))


def _standard(fitted: Fitted, Z: Floats, by: Fitted | None = None) -> tuple[Floats, Floats]:
    """The table model's estimate, or that `by` another, in the standard units of `fitted`."""
    mean, deviation = (by or fitted).predicted(Z, deviations=True)
    used = fitted.columns.modelled
    return fitted.columns.standardised(mean), deviation[:, used] / fitted.columns.scale[used]


def _windows(places: Ints, width: int, reach: int) -> Iterator[tuple[Ints, Bools]]:
    """Each window's rows in order, and which of them are its own rather than its margin."""
    order, margin = np.argsort(places, kind="stable"), _MARGIN + 2 * reach
    ordered, length = places[order], max(min(_WINDOW, _WINDOW_CELLS // width), 4 * margin)
    for start in range(0, int(ordered.max(initial=-1)) + 1, length):
        rows = order[slice(*np.searchsorted(ordered, [start - margin, start + length + margin]))]
        if (own := (places[rows] >= start) & (places[rows] < start + length)).any():
            yield rows, own


@dataclass(frozen=True, eq=False)
class Series:
    step: float
    """The seconds between rows; 0 if they had no dates."""
    cycles: Ints
    warp: Warp
    dynamics: Dynamics
    trust: Floats
    """How far to move: coefficients of the terms, then one for each column."""
    spread: Floats
    """The same for the logarithm of the error."""

    def _views(self, fitted: Fitted, Z: Floats, places: Ints) -> _Views:
        (table, deviation), own = _standard(fitted, Z), places - places[0]
        T = self.warp.forward(_gridded(Z, places))
        start = np.nan_to_num(self.warp.forward(_gridded(table, places)))
        latent = self.dynamics.completed(T, start)[own].astype(np.float64)
        low, fill, high = (self.warp.back(latent + shift) for shift in (-0.3, 0, 0.3))
        seen = np.broadcast_to(np.mean(~np.isnan(T), axis=1, keepdims=True)[own], Z.shape)
        slope = np.clip((high - low) / 0.6, 1e-2, 1e2)
        return _Views(table, deviation, fill - table, _depth(np.isnan(T))[own], seen, slope)

    def _blended(self, fitted: Fitted, views: _Views, gaps: Bools) -> tuple[Floats, Floats]:
        """The means and raw deviations of the model's columns, in the table's units."""
        terms, column = views.terms(gaps), np.nonzero(gaps)[1]
        trust, spread = (
            terms @ own[:TERMS] + own[TERMS:][column] for own in (self.trust, self.spread)
        )
        mean, deviation = views.table.copy(), np.zeros(gaps.shape)
        mean[gaps] += np.clip(trust, 0, 1) * views.moved[gaps]
        deviation[gaps] = np.exp(np.minimum(spread, 1.5))
        columns = fitted.columns
        return fitted.in_range(columns.centre + columns.spread(mean)), columns.spread(deviation)

    def _estimates(
        self, fitted: Fitted, X: Floats, places: Ints
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        for rows, own in _windows(places, len(self.warp.knots), int(self.dynamics.lags.max())):
            if np.isnan(X[rows[own]]).any():
                Z = fitted.believed(X[rows])
                with serial_blas(Z.size):
                    mean, deviation = self._blended(
                        fitted, self._views(fitted, Z, places[rows]), np.isnan(Z)
                    )
                yield rows[own], mean[own], deviation[own]

    def reaches(self, places: Ints, seen: Bools) -> Bools:
        """Whether each row lies near enough to one that is `seen` for the order to help."""
        known = np.sort(np.r_[-np.inf, places[seen], np.inf])
        after = np.searchsorted(known, places)
        distances = np.minimum(known[after] - places, places - known[after - 1])
        return np.asarray(distances <= max(_REACH, self.dynamics.lags.max()))

    def fills(self, fitted: Fitted, X: Floats, places: Ints) -> Iterator[tuple[Ints, Fills]]:
        for rows, mean, deviation in self._estimates(fitted, X, places):
            yield rows, fitted.decided(mean, deviation)

    def draw(self, fitted: Fitted, X: Floats, places: Ints, random: np.random.Generator) -> Floats:
        """The fills, plus errors of the learned size, correlated in time and across columns."""
        result, coding = X.copy(), fitted.coding
        memory = float(np.clip(np.median(self.dynamics.own[0]), 0, 0.95))
        mixing = np.linalg.inv(self.dynamics.root)
        for rows, mean, deviation in self._estimates(fitted, X, places):
            own = places[rows] - places[rows[0]]
            noise = random.standard_normal((own[-1] + 101, len(mixing))) @ (
                mixing / np.linalg.norm(mixing, axis=0)
            )
            noise = scipy.signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)[
                100 + own
            ]
            mean[:, fitted.columns.modelled] += (
                fitted.check.calibration
                * (deviation * ~coding.dummies)[:, fitted.columns.modelled]
                * noise
            )
            values = fitted.in_range(mean)[:, coding.first]
            result[rows] = np.where(fitted.ranges.whole, values.round(), values)
            for column in coding.categories:
                result[rows, column] = fitted.drawn_levels(mean, column, random)
        return result


def _regression(terms: Floats, column: Ints, width: int, weights: Floats, values: Floats) -> Floats:
    """Weighted ridge regression on the terms and on an effect for each column."""
    weights = weights / (weights.mean() or 1.0)
    across = np.array([np.bincount(column, weights * own, width) for own in (*terms.T, values)])
    own = np.bincount(column, weights, width) + _POOLED
    design, gain = np.column_stack([terms, values]), across[:-1] / own
    sums = (terms.T * weights) @ design - gain @ across.T
    found = np.linalg.solve(sums[:, :-1] + np.diag([1e-3] + [5.0] * (TERMS - 1)), sums[:, -1])
    return np.append(found, (across[-1] - found @ across[:-1]) / own)


class Stacked(NamedTuple):
    """What must be known of rows that belong to groups."""

    longest: int
    """The rows of the longest. A longer cycle would only be that of the stacking."""
    without: Callable[[Bools], Floats]
    """The table, if these cells had no say in their groups' levels."""


def learned(
    fitted: Fitted, X: Floats, places: Ints, step: float, stacked: Stacked | None = None
) -> tuple[Fitted, Series | None]:
    """`fitted` with a new check, and the series: none if the order says nothing, or too little."""
    if not (width := int(fitted.columns.modelled.sum())):
        return fitted, None
    rows = max(
        (own for own, _ in _windows(places, width, 0)), key=lambda r: np.sum(~np.isnan(X[r]))
    )
    hidden = np.zeros(X.shape, dtype=bool)
    gaps = np.isnan(X[rows])
    share = np.clip(_ENOUGH / np.sum(~gaps), _HELD, _MOST_HELD)
    hidden[rows] = like_gaps(gaps, share, np.random.default_rng(0))
    X = stacked.without(hidden) if stacked else X
    X, hidden, places = X[rows], hidden[rows], places[rows] - places[rows[0]]
    Z, owners = fitted.believed(X), fitted.coding.owners[fitted.columns.modelled]
    held = hidden[:, owners] & ~np.isnan(Z)
    if held.sum() < _FEWEST_HELD or places[-1] < 10:
        return fitted, None
    training, warp = np.where(held, np.nan, Z), Warp.learned(Z, fitted.numbers)
    periods = cycles(grid := warp.forward(_gridded(Z, places)))
    periods = [period for period in periods if not stacked or 2 * period <= stacked.longest]
    if not periods and not np.any(np.abs(_likeness(grid)) > _CHANCE / np.sqrt(len(grid))):
        return fitted, None
    rest = np.where(hidden, np.nan, X)
    unseen = learn(ArrayRows(rest, np.nan), fitted.coding, lean=True)

    def dynamics_of(values: Floats, fills: Floats) -> Dynamics:
        T, start = (warp.forward(_gridded(own, places)) for own in (values, fills))
        return Dynamics.learned(T, np.nan_to_num(start), dynamics.lags_for(periods, len(T)))

    with serial_blas(Z.size):
        table, deviation = _standard(fitted, unseen.believed(rest), unseen)
        blank = np.zeros(TERMS + width)
        series = Series(
            step, np.array(periods, np.intp), warp, dynamics_of(training, table), blank, blank
        )
        views = series._views(fitted, training, places)
        views = views._replace(
            table=table, deviation=deviation, moved=views.moved + views.table - table
        )
        series = _weighed(series, views, held, Z)
        mean, spread = series._blended(fitted, views, held)
        series = replace(series, dynamics=dynamics_of(Z, _standard(fitted, Z)[0]))
    columns, some = fitted.columns, held.any(axis=1)
    truth = np.where(
        columns.modelled, columns.centre + columns.spread(np.where(held, Z, np.nan)), np.nan
    )
    found = HeldOut(
        truth[some], mean[some], spread[some], np.broadcast_to(columns.centre, truth[some].shape)
    )
    straight = np.nan_to_num(linear(training, 0, places))
    rival = found._replace(mean=(columns.centre + columns.spread(straight))[some])
    check, other = (checked(own, fitted.coding, columns.modelled) for own in (found, rival))
    return replace(fitted, check=check._replace(straight=other.errors)), series


def _weighed(series: Series, views: _Views, held: Bools, Z: Floats) -> Series:
    """Least squares for the trust, and a gamma regression for the size of what then remains."""
    terms, column, width = views.terms(held), np.nonzero(held)[1], Z.shape[1]
    missed, moved = (Z - views.table)[held], views.moved[held]
    moved = np.where(np.abs(moved) < 1e-9, 1e-9, moved)

    def predicted(found: Floats) -> Floats:
        return np.asarray(terms @ found[:TERMS] + found[TERMS:][column])

    logs = np.full(len(missed), np.log(np.mean(np.abs(missed)) + 1e-12))
    for _ in range(6):
        trust = _regression(terms, column, width, moved**2 * np.exp(-logs), missed / moved)
        errors = np.abs(missed - np.clip(predicted(trust), 0, 1) * moved) * np.sqrt(np.pi / 2)
        working = logs + np.minimum(errors * np.exp(-logs), 8) - 1
        spread = _regression(terms, column, width, np.ones(len(logs)), working)
        logs = predicted(spread)
    return replace(series, trust=trust, spread=spread)


def _likeness(X: Floats) -> Floats:
    """Each column's correlation with itself a row later, and towards 0 if it has few such pairs."""
    apart = X - column_means(X)
    products = apart[1:] * apart[:-1]
    pairs = np.sum(~np.isnan(products), axis=0)
    correlations = column_means(products) / (column_means(apart**2) + 1e-300)
    return np.asarray(correlations * np.sqrt(pairs / len(X)))


def neighbours_are_alike(X: Floats) -> bool:
    """Whether, in most columns, a row is much more like the next than like any other."""
    return len(X) >= 30 and bool(
        np.median(_likeness(X / (column_means(np.abs(X)) + 1e-300))) > 0.45
    )
