"""Units that share a clock, laid side by side, so that each learns from the others at that time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from barm._data.clock import Grid
from barm._select.stacking import shares_by_ratios
from barm._support.monitor import Monitor
from barm._support.types import Array, Bools, Floats, Ints
from barm._tables.columns.coding import Coding
from barm._tables.columns.rows import ArrayRows
from barm._tables.model.calibration import Check
from barm._tables.model.fitted import Fills, Fitted
from barm._tables.model.learning import learn
from barm._tables.order import series
from barm._tables.order.series import Places, Series

# The units must have rows at this share of the times.
_DENSE = 0.3
# Side by side, there must be this many times, and so many for each column. With so many more, that
# is surely better than one unit after another.
_FEWEST_TIMES, _PER_COLUMN, _AMPLE = 48, 0.5, 10
_MOST_COLUMNS = 2000


class Pivot(NamedTuple):
    """Where a table's rows lie in an array of times × units."""

    labels: list[str]
    rows: Ints
    """Those that have a place: their unit is known, and no earlier row has their place."""
    times: Ints
    units: Ints
    first: Ints
    """A row at each of the times."""

    @classmethod
    def of(cls, times: Floats, labels: Array, known: Sequence[str] | None = None) -> "Pivot":
        import pandas as pd

        names = sorted({*labels} - {""}) if known is None else list(known)
        units = pd.Index(names, dtype=object).get_indexer(pd.Index(labels, dtype=object))
        rows = np.flatnonzero(units >= 0)
        _, first, moments = np.unique(times[rows], return_index=True, return_inverse=True)
        own = np.unique(moments * len(names) + units[rows], return_index=True)[1]
        return cls(names, rows[own], moments[own], units[rows[own]], rows[first])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.first), len(self.labels)

    @property
    def dense(self) -> bool:
        return min(self.shape) > 1 and len(self.rows) >= _DENSE * len(self.first) * len(self.labels)

    def suits(self, columns: int, *, surely: bool = False) -> bool:
        times, width = len(self.first), len(self.labels) * columns
        enough = max(_FEWEST_TIMES, (_AMPLE if surely else _PER_COLUMN) * width)
        return bool(self.dense and times >= enough and 0 < width <= _MOST_COLUMNS)

    def spread(self, X: Floats) -> Floats:
        array = np.full((*self.shape, X.shape[1]), np.nan)
        array[self.times, self.units] = X[self.rows]
        return array

    def gathered(self, array: Array, shape: tuple[int, ...], columns: Ints) -> Floats:
        """A table of this shape, with NaN in the cells that have no place."""
        table = np.full(shape, np.nan)
        cells = array.reshape(*self.shape, len(columns))[self.times, self.units]
        table[np.ix_(self.rows, columns)] = cells
        return table


@dataclass(frozen=True, eq=False)
class Panel:
    """The model of a table with a column for each unit and variable."""

    labels: list[str]
    columns: Ints
    """The variables."""
    fitted: Fitted
    series: Series
    weights: Floats
    """For each of the table's columns, beside the model of one unit after another."""

    @classmethod
    def learned(
        cls,
        X: Floats,
        coding: Coding,
        columns: Ints,
        pivot: Pivot,
        clock: tuple[Grid, Floats],
        monitor: Monitor,
    ) -> "Panel | None":
        (grid, times), owners = clock, np.tile(columns, len(pivot.labels))
        arcs = {n: coding.arcs[own] for n, own in enumerate(owners.tolist()) if own in coding.arcs}
        wide = pivot.spread(X[:, columns]).reshape(len(pivot.first), -1)
        with monitor.portion(0.25):
            rows = ArrayRows(wide, np.nan)
            fitted = learn(rows, Coding(coding.levels[owners], arcs), monitor, lean=True)
        places = Places.of(grid, times[pivot.first], None, len(wide))
        fitted, order = series.learned(fitted, wide, grid, places, np.arange(len(owners)), monitor)
        return cls(pivot.labels, columns, fitted, order, np.ones(X.shape[1])) if order else None

    def beside(self, other: Check) -> "Panel | None":
        """With its weights, unless the `other` model is on the whole the better one."""
        ratios = (self.check(other).errors + 1e-300) / (other.errors + 1e-300)
        weights = np.nan_to_num(shares_by_ratios(ratios), nan=1)
        return replace(self, weights=weights) if np.nansum(np.log(ratios)) < 0 else None

    def check(self, other: Check) -> Check:
        """The `other` check of the table, with the errors of this model where it leads."""
        own, found = self.fitted.check, {}
        leads = self.weights[self.columns] >= 0.5
        for name in ("errors", "baseline", "straight"):
            before = getattr(other, name)
            found[name] = np.full(len(other.errors), np.nan) if before is None else before.copy()
            if (errors := getattr(own, name)) is not None:
                errors = np.ma.masked_invalid(errors.reshape(len(self.labels), -1))
                errors[self.fitted.counts.reshape(errors.shape) < 2] = np.ma.masked
                errors = np.sqrt((errors**2).mean(axis=0).filled(np.nan))
                found[name][self.columns[leads]] = errors[leads]
        return other._replace(
            errors=found["errors"], baseline=found["baseline"], straight=found["straight"]
        )


class Pivoted(NamedTuple):
    """A `Panel`, for some rows. It gives NaN where it has nothing to say."""

    panel: Panel
    pivot: Pivot
    places: Places

    @property
    def weight(self) -> Floats:
        return self.panel.weights

    @classmethod
    def of(cls, panel: Panel, times: Floats, on_grid: Floats, labels: Array) -> "Pivoted | None":
        pivot = Pivot.of(times, labels, panel.labels)
        places = Places.of(panel.series.grid, on_grid[pivot.first], None, len(pivot.first))
        return cls(panel, pivot, places) if len(pivot.rows) else None

    def _wide(self, X: Floats) -> Floats:
        return self.pivot.spread(X[:, self.panel.columns]).reshape(len(self.pivot.first), -1)

    def _table(self, wide: Array, X: Floats) -> Floats:
        wide = np.where(self.panel.fitted.counts > 1, wide, np.nan)
        return self.pivot.gathered(wide, X.shape, self.panel.columns)

    def fills(self, X: Floats) -> Fills:
        found = np.full((3, *(wide := self._wide(X)).shape), np.nan)
        for rows, fills in self.panel.series.fills(self.panel.fitted, wide, self.places):
            found[:, rows] = fills
        return Fills(*(self._table(own, X) for own in found))

    def draw(self, X: Floats, random: np.random.Generator) -> Floats:
        panel = self.panel
        return self._table(panel.series.draw(panel.fitted, self._wide(X), self.places, random), X)

    def outliers(self, X: Floats) -> Bools:
        found = self.panel.series.outliers(self.panel.fitted, self._wide(X), self.places)
        return np.asarray(self._table(found, X) == 1)

    def supported(self, X: Floats) -> Floats:
        near = self.panel.series.reaches(self.places, np.any(~np.isnan(self._wide(X)), axis=1))
        return self._table(near[:, None], X)
