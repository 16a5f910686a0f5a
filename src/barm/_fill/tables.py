"""A frame or a matrix, filled by an imputer that is set up for it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from barm import _plots
from barm._fill.result import Errors, summary
from barm._support import checks
from barm._support.frames import Frame, is_dask, is_frame
from barm._support.status import RecoveryWarning
from barm._support.types import Array, Floats, Ints
from barm._tables.columns.rows import with_gaps
from barm._tables.columns.schema import Schema
from barm._tables.front import frames
from barm._tables.front.arguments import is_auto
from barm._tables.front.engine import Imputer
from barm._tables.front.roles import Roles
from barm._tables.order.layout import IDENTIFIER, Layout, joined, layout_of


class TableImputer(Imputer):
    """It takes `fill`'s arguments, and fills only the table that it is fitted to."""

    _only_these_rows = _one_table = _knows_its_limits = True
    exclude: Any = ()
    ordered: Any

    @classmethod
    def of(cls, data: Any, settings: dict[str, Any]) -> tuple["TableImputer", Any]:
        """Also gives the table as the imputer takes it, once its layout is known."""
        imputer = cls(**{k: v for k, v in settings.items() if k != "exclude"}, round_whole=True)
        X = Frame.of(data, "data") if is_frame(data) else checks.real_array(data, "data", gaps=True)
        X = data if getattr(data, "dtype", None) == np.float32 and not checks.has_masks(data) else X
        if not min(X.shape):
            raise ValueError(f"There is nothing to fill: the shape of data is {X.shape}.")
        imputer.exclude, imputer.n_features_in_ = settings.get("exclude", ()), X.shape[1]
        if isinstance(X, Frame):
            imputer.feature_names_in_ = np.fromiter(X.labels, object, X.shape[1])
            X = imputer._uncensored(X, reset=True)
        imputer._layout = imputer._whole_layout(X)
        imputer.ordered = "past" if imputer._past else imputer._layout.ordered
        return imputer, X

    def _whole_layout(self, X: Any) -> Layout:
        if not is_auto(self.ordered) and self.ordered not in (False, True, "past"):
            raise ValueError(
                f'ordered must be "auto", True, False or "past", not {self.ordered!r}.'
            )
        columns, passed = frames.columns_of(X, self._marker()), self._positions("exclude")
        units = None if is_auto(self.groups) else self._positions("groups", X)
        dates = self._dates(X, (*(units or ()), *passed)) if isinstance(X, Frame) else None
        ordered = None if is_auto(self.ordered) else bool(self.ordered)
        used = {number: own for number, own in columns.items() if number not in passed}
        found = layout_of(used, len(X), dates, ordered=ordered, units=units)
        passed += [
            number
            for number, own in used.items()
            if own.numbers is not None and IDENTIFIER.fullmatch(own.name)
            if not own.name.lower().endswith("code") or 2 * own.codes.max() > len(X)
            if number not in self._positions("categorical")
        ]
        return found._replace(passed=tuple(passed))

    def _found_layout(self, X: Any) -> Layout:
        return self._layout


@dataclass(frozen=True, eq=False)
class Wide:
    imputer: Imputer
    X: Any

    @property
    def roles(self) -> Roles:
        return replace(self.imputer.schema_, ordered=self.imputer.uses_order_)

    @cached_property
    def values(self) -> Floats:
        return self.imputer._encoder()(self.X)

    def cells(self, name: str, *arguments: Any) -> Array:
        return np.asarray(getattr(self.imputer._filler(self.X), name)(self.values, *arguments))

    @cached_property
    def mean(self) -> Floats:
        return self.cells("fill")

    def _dressed(self, values: Floats) -> Any:
        return self.imputer._dressed(
            self.X, values.copy(), np.isnan(self.values) & ~np.isnan(values)
        )

    def data(self) -> Any:
        return self._dressed(self.mean)

    def std(self) -> Any:
        return frames.like(self.X, self.cells("deviation"))

    def guessed(self) -> Any:
        return frames.like(self.X, self.cells("unsupported"))

    def quantile(self, level: float) -> Any:
        return self._dressed(self.cells("quantile", level))

    def draw(self, random: np.random.Generator) -> Any:
        return self._dressed(self.cells("fill", random))

    def lines(self, wanted: Any = True, roles: Roles | None = None) -> list[str]:
        gaps = np.isnan(self.values) & wanted
        filled = gaps & ~np.isnan(self.mean)
        guessed = int(np.sum(self.cells("unsupported") & filled))
        errors = beside_remedies(self.imputer, filled.sum(axis=0))
        lines = summary(int(filled.sum()), guessed, roles or self.roles, errors)
        if left := int(np.sum(gaps & ~filled)):
            lines.append(
                f"{left:,} gaps were left: their runs are too long, or their columns empty."
            )
        return lines

    def plot(self, path: Path | None) -> Any:
        fills = np.where(np.isnan(self.values), self.mean, np.nan)
        names = self.imputer._all_names(self.X)[: self.X.shape[1]]
        return plot(path, self.imputer, self.X, names, lambda: (fills, self.cells("deviation")))


def beside_remedies(imputer: Imputer, counts: Ints) -> Errors:
    """For each column, what `summary` needs."""
    mean, straight = imputer.baseline_error_, imputer._interpolation_error
    plain = ["the mode" if c in imputer.categories_ else "the mean" for c in range(len(mean))]
    names = np.where(straight < mean, "interpolation", plain).tolist()
    return list(zip(imputer.holdout_error_, np.fmin(mean, straight), names, counts, strict=True))


def plot(
    path: Path | None,
    imputer: Imputer,
    X: Any,
    names: list[str],
    estimate: Callable[[], tuple[Floats, Floats]],
) -> Any:
    """Series are drawn for the unit that has most gaps. `estimate` gives fills and deviations."""
    if not imputer.uses_order_:
        some = X[:: len(X) // 100_000 + 1]
        values = imputer._encoder()(some := some.compute() if is_dask(some) else some)
        errors, drawn = (imputer.holdout_error_, imputer.baseline_error_), None
        if len(some) == len(X) and not is_dask(X):
            drawn = values, imputer._filler(X).fill(values, np.random.default_rng(0))
        return _plots.plot_imputation(
            path, np.isnan(values), len(X), names, *errors, list(imputer.categories_), drawn
        )
    numbers = [c for c, own in enumerate(imputer._schema.levels) if own is None]
    values, line, clock = imputer._encoder()(X), imputer._timeline(X), imputer._clock(X)
    gaps = np.isnan(values[line.rows]).sum(axis=1)
    rows = line.rows[line.groups == np.bincount(line.groups, gaps).argmax()]
    labels = imputer._context(X).labels
    unit = "" if labels is None else f"\n{labels[rows[0]]}".replace("\x1f", ", ")
    places = clock and (
        clock.counts if clock.counts is not None else (1e3 * clock.times).astype("M8[ms]")
    )
    parts = (own[rows][:, numbers] for own in (values, *estimate()))
    titles = [names[c] + unit for c in numbers]
    return _plots.plot_series(path, titles, None if places is None else places[rows], *parts)


@dataclass(frozen=True, eq=False)
class Long:
    """A table with one value in each row. It is filled as its pivot."""

    wide: Wide
    X: Frame
    value: int
    places: tuple[Ints, Ints]
    """Those of each row's value, in the pivot."""
    variable: str

    @classmethod
    def of(cls, reader: TableImputer, X: Frame, settings: dict[str, Any]) -> "Long":
        import pandas as pd

        layout, clock = reader._layout, reader._clock(X)
        columns, names = frames.columns_of(X, reader._marker()), reader._all_names(X)
        assert layout.variable is not None and layout.value is not None
        keys = {names[c]: columns[c].codes for c in layout.units}
        when = [pd.factorize(clock.times)[0]] if clock and layout.ordered else []
        rows, cols = joined([*keys.values(), *when]), columns[layout.variable].codes
        first, kinds = (np.unique(own, return_index=True)[1] for own in (rows, cols))
        labels, units = (
            frames.cells_of(X, layout.variable),
            tuple(range(len(kinds), len(kinds) + len(keys))),
        )

        def spread(values: Floats, otherwise: Any) -> Floats:
            table: Floats = np.zeros((len(first), len(kinds) + len(keys))) + otherwise
            table[rows, cols] = values
            return table

        table = pd.DataFrame(spread(with_gaps(X.numbers(layout.value), reader._marker()), np.nan))
        for place, number in zip(units, layout.units, strict=True):
            table[place] = np.array(frames.cells_of(X, number), object)[first]
        table.columns = [*(str(labels[row]) for row in kinds), *keys]
        pivot = Frame.of(table)
        given = settings | {
            "groups": units * layout.ordered,
            "exclude": units,
            "ordered": reader.ordered,
        }
        imputer, _ = TableImputer.of(table, given)
        if side := reader._sides()[layout.value]:
            imputer.censored, imputer._stated = (
                "auto",
                side * (np.arange(table.shape[1]) < len(kinds)),
            )
            own = np.full(len(X), np.nan) if X.limits is None else X.limits[:, layout.value]
            pivot = replace(pivot, limits=spread(own, side * np.inf))
        pivot.memo["clock"] = clock and clock.of_rows(first)
        imputer.fit(pivot)
        imputer.schema_ = replace(
            imputer.schema_,
            clock=tuple(names[c] for c in clock.columns if c < len(names)) if clock else (),
            unused=(),
        )
        return cls(Wide(imputer, pivot), X, layout.value, (rows, cols), names[layout.variable])

    @property
    def roles(self) -> Roles:
        return replace(self.wide.roles, variable=self.variable)

    def _column(self, pivot: Array) -> Array:
        table = np.zeros(self.X.shape, pivot.dtype)
        table[:, self.value] = pivot[self.places]
        return table

    def _dressed(self, values: Floats) -> Any:
        for column, levels in self.wide.imputer.categories_.items():
            values[:, column] = np.append(levels, np.nan)[
                np.nan_to_num(values[:, column], nan=-1).astype(int)
            ]
        gaps = self._column(np.isnan(self.wide.values) & ~np.isnan(values))
        schema = Schema(tuple(None if c == self.value else () for c in range(self.X.shape[1])))
        return frames.filled(self.X, schema, self._column(values), gaps, ())

    def data(self) -> Any:
        return self._dressed(self.wide.mean.copy())

    def std(self) -> Any:
        return frames.like(self.X, self._column(self.wide.cells("deviation")))

    def guessed(self) -> Any:
        return frames.like(self.X, self._column(self.wide.cells("unsupported")))

    def quantile(self, level: float) -> Any:
        return self._dressed(self.wide.cells("quantile", level))

    def draw(self, random: np.random.Generator) -> Any:
        return self._dressed(self.wide.cells("fill", random))

    def lines(self) -> list[str]:
        listed = np.zeros(self.wide.values.shape, dtype=bool)
        listed[self.places] = True
        return self.wide.lines(listed, self.roles)

    def plot(self, path: Path | None) -> Any:
        return self.wide.plot(path)


def filled(data: Any, settings: dict[str, Any]) -> Wide | Long:
    imputer, X = TableImputer.of(data, settings)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No values in column|The rows seem", RecoveryWarning)
        if imputer._layout.variable is not None:
            return Long.of(imputer, X, settings)
        return Wide(imputer.fit(X), X)
