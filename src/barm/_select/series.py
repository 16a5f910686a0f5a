"""The race for series side by side, which `complete` and the imputer share, and what it learns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from barm._data import gaps
from barm._data.grid import Lags, Seasons
from barm._data.transform import Transform, steadying_powers
from barm._models.field.model import Prior
from barm._models.interface import Estimate
from barm._models.interpolation import Lines
from barm._models.mixture.gaussian import Mixture
from barm._models.statespace.model import Clock, Series, StateSpace
from barm._select import candidates, holdout, matching
from barm._select.candidates import View, Viewed
from barm._select.race import Note, Race
from barm._select.selection import Combiner, Selection
from barm._select.stacking import Stack
from barm._support.monitor import Monitor
from barm._support.threads import serial_blas
from barm._support.types import Array, Bools, Floats, Ints

DEFAULT, REGRESSIONS = "state-space", ("regression", "lagged")
# This many cells are held out, and this many more for each column.
_ENOUGH, _PER_COLUMN = 200, 100
# Under this many cells, that takes several folds.
_SMALL, _MOST_FOLDS = 1000, 3
# A model that will meet other gaps is tried on runs of each length in this share of the cells.
_RUNS = 0.01
# A regression on nearby rows needs this many of them for each of its columns.
_ROWS_PER_COLUMN = 10


def _seasons(shape: tuple[int, ...], periods: Sequence[int], clock: Clock) -> Seasons:
    return Seasons(shape, 0, tuple(periods), (clock.first or 0) % max(periods, default=1))


@dataclass(frozen=True, eq=False)
class Plan:
    """The `values` have a row for each step of the clock."""

    values: Floats
    periods: Sequence[int]
    clock: Clock
    standard: Transform
    steady: Transform
    floor: Floats
    """The least variance of each standardised column."""

    @classmethod
    def of(
        cls, values: Floats, periods: Sequence[int], clock: Clock, floor: Floats | None = None
    ) -> "Plan":
        """Columns that have a `floor` are codes, and keep their scale."""
        floor = np.zeros(values.shape[1]) if floor is None else floor
        powers = np.where(floor, 1.0, steadying_powers(values))
        standard, steady = (
            Transform.of(values, own, by_column=True, centred=True) for own in (1.0, powers)
        )
        return cls(values, periods, clock, standard, steady, floor)

    def learned(
        self, gaps: Bools, monitor: Monitor, note: Note, owners: Ints | None = None
    ) -> tuple["Learned", Race, dict[str, float]]:
        """For these `gaps` and any others, so runs of several lengths are tried beside them.

        It also gives the race, and the weight of each candidate.
        """
        present = np.flatnonzero((gaps | ~np.isnan(self.values)).any(axis=1))
        wanted, random = gaps.copy(), np.random.default_rng(1)
        longest = len(present) / max(10, 4 * self.clock.starts.sum())  # Well within one series.
        for run in (own for own in (1, 4, 16) if own <= longest):
            for width in (gaps.shape[1], 1):
                picks = random.random((len(present) // run + 1, width)) < _RUNS * (
                    1 if width > 1 else 0.3
                )
                wanted[present] |= np.repeat(picks, run, axis=0)[: len(present)]
        with serial_blas():
            race = self.race(wanted, monitor, note, owners)
            for heat in self.heats(wanted):
                race.run(*heat, share=0.8)
            selection = Selection.of(race, None, rivals=False)
        monitor.hurried |= race.hurried
        return Learned.of(self, selection), race, selection.shares

    def race(self, wanted: Bools, monitor: Monitor, note: Note, owners: Ints | None = None) -> Race:
        """Rows in which nothing is known or `wanted` only keep the others apart.

        Columns with one owner are one cell of a table, and are held out together. Those whose
        owner is −1 need no fills, and are never held out.
        """
        values, seen = self.values, ~np.isnan(self.values)
        present, width = (seen | wanted).any(axis=1), values.shape[1]
        enough, most = _ENOUGH + _PER_COLUMN * width, _MOST_FOLDS if seen.sum() < _SMALL else 1
        tried = np.flatnonzero((owners := np.arange(width) if owners is None else owners) >= 0)
        _, first, own = np.unique(owners[tried], True, True)
        shapes = (each[present][:, tried[first]] for each in (seen, wanted))
        parts = holdout.folds(*shapes, enough=enough, least=0.05, most=most)
        folds, wanted = np.zeros((len(parts), *values.shape), dtype=bool), wanted & (owners >= 0)
        folds[:, np.flatnonzero(present)[:, None], tried] = np.array(parts)[..., own]
        folds = holdout.sparing_series(folds & seen, seen, self.clock.starts)
        classes, units = partial(gaps.depths, past=self.clock.past), self.standard.unit
        weights = matching.matched(self.standard(values), list(folds), wanted, [0])
        settings = classes, np.arange(width), units, holdout.trials, weights
        return Race(values, list(folds), monitor, note, DEFAULT, *settings)

    @property
    def nested(self) -> list[int]:
        """The periods that can be axes of an array."""
        found: list[int] = []
        for period in self.clock.repeated(self.periods):
            if not period % max(found, default=1):
                found.append(period)
        return found

    @property
    def lags(self) -> tuple[int, ...]:
        """One column may lead another. A regression on nearby rows sees that, if it has enough."""
        rows, width = np.count_nonzero(~np.isnan(self.values).all(axis=1)), self.values.shape[1]
        count = min(rows // _ROWS_PER_COLUMN, candidates.MOST_COLUMNS) // width - 1
        if width == 1 or count < 1:
            return ()
        return (1, 2, 3, 4)[:count] if self.clock.past else (1, -1, 2, -2, 4, -4)[: count // 2 * 2]

    def heats(self, wanted: Bools) -> list[candidates.Heat]:
        heats = [
            candidates.lines([0], self.clock.past, self.clock.places),
            candidates.regression(View(self.standard), self.floor),
            [candidates.state_space(self.steady, self.periods, self.clock)],
        ]
        if lags := self.lags:
            view, floor = View(self.steady, Lags(lags)), np.tile(self.floor, 1 + len(lags))
            heats.append([candidates.lagged(view, floor)])
        if self.clock.past or self.clock.starts[1:].any():
            return heats
        seasons, effort = (
            _seasons(self.values.shape, self.nested, self.clock),
            candidates.effort_for(self.values.size),
        )
        arrays = candidates.Arrays(self.values, wanted, self.steady, self.steady, seasons, effort)
        return [*heats, [arrays.field([axis for axis in arrays.short_axes if axis], name="field")]]


@dataclass(frozen=True, eq=False)
class Learned:
    """It fills other rows of the same columns, and learns nothing from them."""

    combiner: Combiner
    standard: Transform
    steady: Transform
    space: StateSpace
    regressions: dict[str, Mixture]
    lags: tuple[int, ...]
    field: Prior | None
    nested: tuple[int, ...]

    @classmethod
    def of(cls, plan: Plan, selection: Selection) -> "Learned":
        inner: dict[str, Any] = {
            n: m.model for n, m in selection.models.items() if isinstance(m, Viewed)
        }
        rows = {name: inner[name].mixture for name in REGRESSIONS if name in inner}
        field = inner["field"].predictor() if "field" in inner else None
        nested = tuple(plan.nested) if field and field.bases else ()
        return cls(
            selection.combiner,
            plan.standard,
            plan.steady,
            inner[DEFAULT].predictor(),
            rows,
            plan.lags,
            field,
            nested,
        )

    @classmethod
    def alone(cls, space: StateSpace, transform: Transform) -> "Learned":
        stack = Stack((DEFAULT,), np.ones((1, gaps.CLASSES, len(space.groups))))
        return cls(Combiner(stack, DEFAULT, DEFAULT), transform, transform, space, {}, (), None, ())

    def given(self, values: Floats, clock: Clock) -> tuple[Floats, Floats, Series]:
        """The means, the variances of new measurements, and the model that draws their errors."""
        T = self.steady(values)
        clock = self.space.phased(T, clock)
        model = Viewed(inner := self.space.given(T, clock), View(self.steady))
        found = {DEFAULT: Estimate(model.mean, model.variance())}
        found["interpolation 0"] = Estimate(self._lines(values, model.mean, clock))
        for name, mixture in self.regressions.items():
            view = View(self.steady, Lags(self.lags)) if name == "lagged" else View(self.standard)
            found[name] = Estimate(view.back(mixture.condition(view(values)).mean, 0.0)[0])
        if self.field:
            # A field returns to the mean that it has learned, and these rows may have another.
            level, shape = inner.mean.mean(axis=0), (-1, *self.field.variances.shape[1:])
            view = View(
                replace(
                    self.steady,
                    origin=self.steady.origin + level * self.steady.unit,
                    top=self.steady.top - level,
                ),
                _seasons(values.shape, self.nested, clock),
            )
            field = self.field.given(
                view(values).reshape(shape), view(model.mean, None).reshape(shape)
            )
            found["field"] = Estimate(Viewed(field, view).mean)
        classes = gaps.depths(np.isnan(values), past=clock.past)
        return *self.combiner(found, classes, np.arange(values.shape[1]), self.standard.unit), inner

    @staticmethod
    def _lines(values: Floats, otherwise: Array, clock: Clock) -> Array:
        seen = ~np.isnan(values)
        known = np.logical_or.accumulate(seen) if clock.past else seen.any(axis=0)
        return np.where(known, Lines(values, 0, clock.past, clock.places).mean, otherwise)
