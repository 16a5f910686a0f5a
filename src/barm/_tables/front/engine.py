"""The imputer's methods, without scikit-learn, which takes longer to import than a small fit."""

import operator
import warnings
from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from barm._data.clock import Grid
from barm._support import archive, checks
from barm._support.frames import Frame, is_dask
from barm._support.monitor import Monitor
from barm._support.status import RecoveryWarning
from barm._support.types import Array, Bools, Floats
from barm._tables.columns import angles, groups, units
from barm._tables.columns.censoring import SIDES
from barm._tables.columns.preparation import Context, Preparation
from barm._tables.columns.rows import ArrayRows, Rows
from barm._tables.columns.schema import MOST_LEVELS, Schema
from barm._tables.front import frames, lazy, series_storage, storage
from barm._tables.front.arguments import Arguments
from barm._tables.front.fill import Filler, Order, Time
from barm._tables.model.fitted import Fitted
from barm._tables.model.learning import learn
from barm._tables.order import clock, series
from barm._tables.order.rules import Rules
from barm._tables.order.timeline import Timeline

# How many rows are looked at for a sign that they are in different units.
_SAMPLED = 2000
HURRIED = "The time limit cut the fit short, so the fills may be worse than they could be."


class Imputer(Arguments):
    """`BARMImputer` documents it. Alone, it takes arrays of numbers that need no checking."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the model from `X`, which may have gaps. `y` is ignored."""
        X = self._checked(X, reset=True)
        self._bounds()
        if self.ordered not in (False, True, "past"):
            raise ValueError(f'ordered must be True, False or "past", not {self.ordered!r}.')
        for name in ("ordered", "censored", "groups", "max_gap", "circular"):
            self._refuse_lazy(X, name, self._uses(name))
        self._schema = self._learned_schema(X)
        self._schema = schema = replace(self._schema, arcs=self._arcs(X))
        self._check_dates(X)
        rows: Rows
        if is_dask(X):
            rows = lazy.LazyRows(X, self._encoder())
            self._preparation = Preparation.none(X.shape[1])
        else:
            rows, self._gappy = self._prepared_rows(X)
        with self._run().monitor() as monitor:
            monitor.halts = False
            fitted, order = self._models(X, rows, monitor)
        if is_dask(X):
            self._gappy = fitted.counts < fitted.columns.rows
        self._adopt(fitted, order)
        self._rules = Rules.none(X.shape[1])
        if self.ordered:
            self._rules = Rules.learned(self._encoder()(X), schema.straight, self._timeline(X))
        cautions = self._unfilled_categories(X) + [HURRIED] * (monitor.hurried)
        for name in self._names()[self._seeming_angles(X)] if self.ordered else ():
            cautions.append(f"{name} looks like an angle. If it is one, pass circular=[{name!r}].")
        if len(self.empty_columns_):
            names = ", ".join(self._names()[self.empty_columns_])
            fill = f"the fill there is empty_value={self.empty_value}"
            cautions.append(f"No values in column {names}, so {fill}.")
        for caution in cautions + (
            [units.ADVICE] if not is_dask(X) and self._has_row_units(X) else []
        ):
            warnings.warn(caution, RecoveryWarning, stacklevel=2)
        return self

    def _arcs(self, X: Any) -> dict[int, angles.Arc]:
        periods = self._periods()
        for number in periods:
            if self._schema.levels[number] is not None:
                raise ValueError(f"{self._names()[number]} holds no numbers, so it is no angle.")
        least = np.fmin.reduce(self._encoder()(X)) if periods else np.zeros(0)
        return {number: angles.Arc.of(least[number], own) for number, own in periods.items()}

    def _seeming_angles(self, X: Any) -> list[int]:
        """The columns that were not declared to be angles, but look like them."""
        some, names = self._encoder()(X[: 10 * _SAMPLED]), self._names()
        own = np.flatnonzero(self._schema.straight).tolist()
        return [number for number in own if angles.seems_circular(some[:, number], names[number])]

    def _unfilled_categories(self, X: Any) -> list[str]:
        """Cautions about text that repeats, as a category does, but has too many levels."""
        levels = self._schema.levels
        full = {
            n for n, own in enumerate(levels) if own is not None and len(own) % MOST_LEVELS == 0
        }
        cautions = []
        for number in sorted(full - set(self._positions("groups"))) * isinstance(X, Frame):
            if (cells := X.column(number)).null_count() and frames.kind(cells) != "other":
                known, count = len(cells) - cells.null_count(), cells.drop_nulls().n_unique()
                result = f"only the commonest {MOST_LEVELS} are used as fills"
                result = result if levels[number] else "its gaps are left"
                if MOST_LEVELS < count <= known / 2:
                    cautions.append(
                        f"Column {self._names()[number]} has {count:,} different values, which are "
                        f"too many for a category, so {result}."
                    )
        return cautions

    def _timeline(self, X: Any) -> Timeline:
        return Timeline.of(self._times(X), self._context(X).labels, len(X))

    def _prepared_rows(self, X: Any) -> tuple[Rows, Bools]:
        """The table as its model is to see it, and which of its columns have gaps."""
        plain = self._schema.numeric and not isinstance(X, Frame)
        rows = ArrayRows(X, self._marker()) if plain else ArrayRows(self._encoder()(X), np.nan)
        gappy: Bools = rows.fold(lambda block: np.any(np.isnan(block), axis=0), operator.or_)
        context, sides = self._full_context(X), self._sides()
        whole = context.labels is not None or sides.any() or len(X) <= max(_SAMPLED, X.shape[1])
        some = rows.take(np.arange(0, len(X), 1 if whole else len(X) // (5 * _SAMPLED) + 1))
        self._preparation = found = Preparation.learned(
            some, self._schema.straight, sides, context, ordered=bool(self.ordered)
        )
        if found.changes:
            rows = ArrayRows(found.forward(some, context).table, np.nan)
        return rows, gappy

    def _models(self, X: Any, rows: Rows, monitor: Monitor) -> tuple[Fitted, series.Series | None]:
        coding = self._schema.coding
        if self.ordered:
            with monitor.portion(0.25):
                fitted = learn(rows, coding, monitor, lean=True)
            grid = self._grid(X, fitted, table := rows.take(np.arange(len(X))))
            fitted, order = series.learned(fitted, table, grid, self._places(X, grid), monitor)
            if order:
                return fitted, order
        return learn(rows, coding, monitor), None

    def _grid(self, X: Any, fitted: Fitted, table: Floats) -> Grid:
        """People keep to the clock on the wall, and the sun does not. The data must say which."""
        times, local = self._times(X), self._times(X, wall=True)
        if times is None or local is None or not np.ptp(np.nan_to_num(local - times)):
            return Grid.of(times)
        grids = Grid.of(times), Grid.of(local, wall=True)
        return max(grids, key=lambda grid: series.daily(fitted, table, grid, self._places(X, grid)))

    def _context(self, X: Any) -> Context:
        keys = [frames.cells_of(X, number) for number in self._positions("groups")]
        return Context(groups.labels_of(keys) if keys else None, getattr(X, "limits", None))

    def _full_context(self, X: Any) -> Context:
        if self._past:  # A group's level and a row's neighbours would come from later rows too.
            return self._context(X)._replace(labels=None)
        return self._context(X)._replace(sequence=self._timeline(X).rows if self.ordered else None)

    def _places(self, X: Any, grid: Grid) -> series.Places:
        times, labels = self._times(X, wall=grid.wall), self._context(X).labels
        steps = grid.places(times, labels, len(X))
        first = (
            round(times.min() / grid.step + 1e-3)
            if times is not None and grid.step and len(X)
            else None
        )
        groups = (
            np.zeros(len(X), np.intp)
            if labels is None
            else np.unique(labels, return_inverse=True)[1]
        )
        return series.Places(steps, groups, first, self._past)

    def _has_row_units(self, X: Any) -> bool:
        if self.ordered or self._preparation.changes:
            return False
        some = self._encoder()(X[:: len(X) // _SAMPLED + 1])
        numbers = (self._fitted.counts > 0) & self._schema.straight
        return units.rows_differ(some[:, numbers]) and units.fills_are_outlying(
            some[:, numbers], self._fitted.fills(some).values[:, numbers]
        )

    def transform(self, X: Any) -> Any:
        """`X` with its gaps filled. Without order or groups, a row's result is its own alone."""
        if is_dask(X := self._checked(X)):
            filler = self._filler(X)
            return lazy.filled(
                X, self._schema, self._encoder(), filler, self._added(), self._marker()
            )
        self._check_dates(X)
        return self._tables(X, [None])[0]

    def transform_std(self, X: Any) -> Any:
        """The standard deviation of each fill: 0 in observed cells, NaN where it is unknown.

        It is calibrated so that ±1.645 of it covered 90% of held-out cells. A category has none.
        """
        return self._cells(X, Filler.deviation)

    def transform_proba(self, X: Any) -> Any:
        """The probability that each category's fill is right: 1 if observed, NaN for numbers."""
        return self._cells(X, Filler.probability)

    def sample(self, X: Any, n_draws: int = 5, *, random_state: Any = None) -> list[Any]:
        """Tables like that of `transform`, with gaps drawn at random, for multiple imputation.

        Each comes from its own draw of the model, so they can be pooled by Rubin's rules.
        """
        if is_dask(X):
            raise ValueError("sample needs a table in memory; call it on each partition.")
        random = np.random.default_rng(random_state)
        return self._tables(self._checked(X), [random] * checks.count(n_draws, "n_draws"))

    def unsupported(self, X: Any) -> Any:
        """True for each gap that is filled with no evidence.

        Its row or column is all but empty, or its column was never seen with those in its row.
        """
        return self._cells(X, Filler.unsupported)

    def outliers(self, X: Any) -> Any:
        """True for each observed cell that looks like a typo, given its row and its column's tails.

        Such a cell is treated as a gap when the model is learned and when its row is filled. It is
        never changed.
        """
        return self._cells(X, Filler.outliers)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fitted imputer, whole or not at all, as an NPZ file that `barm.load` reads."""
        filler = self._filler()
        arrays, facts = storage.state(self._fitted)
        facts |= {
            "names": list(getattr(self, "feature_names_in_", [])),
            "missing_values": self._marker(),
            "add_indicator": bool(self.add_indicator),
            "empty_value": filler.empty,
            "round_whole": filler.rounded,
            "ordered": "past" if self._past else bool(self.ordered),
            "series": self._series is not None,
            "categories": self._stored_levels(),
            "categorical": self._positions("categorical"),
            "groups": self._positions("groups"),
            "group_labels": self._preparation.groups.labels if self._preparation.groups else [],
            "censored": self._sides().tolist(),
            "max_gap": list(self._longest_gap()),
        }
        arrays |= vars(self._rules)
        arrays |= {"min_value": filler.low, "max_value": filler.high, "gappy": self._gappy}
        arrays |= storage.preparation_state(self._preparation)
        arrays |= series_storage.state(self._series) if self._series else {}
        archive.write(Path(path), "imputer", arrays, facts)

    def _stored_levels(self) -> Any:
        return self._schema.levels

    @classmethod
    def _restore(cls, saved: archive.Archive) -> Self:
        fitted, names = storage.restored(saved), saved.fact("names", list)
        shape, arcs = fitted.counts.shape, fitted.coding.arcs
        bounds: dict[str, Any] = {
            n: saved.array(n, "f", shape, finite=False) for n in ("min_value", "max_value")
        }
        bounds = {n: float(b[0]) if np.all(b == b[0]) else b for n, b in bounds.items()}
        words, (rows, seconds) = (
            {side: word for word, side in SIDES.items()},
            saved.fact("max_gap", list),
        )
        sides = enumerate(saved.fact("censored", list))
        imputer = cls(
            missing_values=saved.fact("missing_values", float),
            add_indicator=saved.fact("add_indicator", bool),
            empty_value=saved.fact("empty_value", float),
            categorical=saved.fact("categorical", list) or None,
            ordered=saved.fact("ordered", bool | str),
            round_whole=saved.fact("round_whole", bool),
            censored={number: words[side] for number, side in sides if side} or None,
            groups=saved.fact("groups", list) or None,
            max_gap=timedelta(seconds=seconds)
            if seconds < np.inf
            else int(rows)
            if rows < np.inf
            else None,
            circular={number: arc.period for number, arc in arcs.items()} or None,
            **bounds,
        )
        imputer._schema = replace(Schema.restored(saved.fact("categories", list)), arcs=arcs)
        if not np.array_equal(imputer._schema.coding.levels, fitted.coding.levels):
            raise ValueError("its categories do not match its model")
        imputer.n_features_in_ = shape[0]
        if names:
            imputer.feature_names_in_ = np.array(list(map(str, names)), object).reshape(shape)
        imputer._preparation = storage.restored_preparation(saved, shape[0])
        imputer._gappy = saved.array("gappy", "b", shape)
        rest = saved.array("rest", "f", (None, *shape), finite=False)
        imputer._rules = Rules(
            saved.array("trends", "f", shape),
            saved.array("restarts", "f", shape, finite=False),
            rest,
        )
        ordered = saved.fact("series", bool)
        imputer._adopt(
            fitted, series_storage.restored(saved, len(fitted.numbers)) if ordered else None
        )
        return imputer

    def _adopt(self, fitted: Fitted, order: series.Series | None) -> None:
        self._fitted, self._series, levels = fitted, order, self._schema.levels
        self._weights = fitted.shares
        self.uses_order_ = order is not None
        self.cycles_ = list(order.cycles) if order else []
        known = np.where((fitted.counts > 1) & [own != () for own in levels], 1.0, np.nan)
        self.holdout_error_, self.baseline_error_ = (
            known * fitted.check.errors,
            known * fitted.check.baseline,
        )
        straight = fitted.check.straight
        self._interpolation_error = known * (np.nan if straight is None else straight)
        if effects := self._preparation.groups:  # The model's own mean is each group's.
            self.baseline_error_ = np.sqrt(self.baseline_error_**2 + effects.between)
        if (logs := self._preparation.logs).any():  # As errors of a typical value.
            middle = effects.centre if effects else fitted.columns.centre[fitted.coding.first]
            for errors in (self.holdout_error_, self.baseline_error_, self._interpolation_error):
                errors[logs] *= np.exp(middle[logs])
        self.empty_columns_ = np.flatnonzero(fitted.counts == 0)
        self.categories_ = {number: list(own) for number, own in enumerate(levels) if own}

    def _checked(self, X: Any, *, reset: bool = False) -> Any:
        if reset:
            self.n_features_in_ = X.shape[1]
        return X

    def _added(self) -> list[str]:
        return [f"missingindicator_{name}" for name in self._names()[self._filler().indicated]]

    def _encoder(self) -> Callable[[Any], Floats]:
        schema, marker = self._schema, self._marker()
        return lambda X: frames.encoded(X, schema, marker)

    def _clock(self, X: Any) -> clock.Clock | None:
        if not isinstance(X, Frame):
            return None
        if "clock" not in X.memo:
            keys, levels = self._positions("groups"), enumerate(self._schema.levels)
            X.memo["clock"] = clock.of_frame(
                X, [c for c, own in levels if own is not None and c not in keys]
            )
        found: clock.Clock | None = X.memo["clock"]
        return found

    def _times(self, X: Any, *, wall: bool = False) -> Floats | None:
        found = self._clock(X)
        return found and (found.wall if wall else found.times)

    def _check_dates(self, X: Any) -> None:
        if self.ordered and isinstance(X, Frame) and (found := self._clock(X)):
            remedy = "to settle it, convert the column with pandas.to_datetime"
            for caution in found.cautions("row {} (counting from 0)".format, remedy):
                warnings.warn(caution, RecoveryWarning, stacklevel=3)

    @staticmethod
    def _refuse_lazy(X: Any, name: str, used: bool) -> None:
        if used and is_dask(X):
            option = "ordered=True" if name == "ordered" else f"{name}="
            raise ValueError(f"{option} needs a table in memory; call .compute() on X first.")

    def _filler(self, X: Any = None) -> Filler:
        """For the rows of `X`, if their order or their groups matter."""
        order, context, time = None, Context(), None
        self._refuse_lazy(X, "ordered", bool(self._series))
        for name in ("censored", "groups", "max_gap"):
            self._refuse_lazy(X, name, self._uses(name))
        if X is not None and not is_dask(X):
            if self._series:
                order = Order(self._series, self._places(X, self._series.grid))
            context = self._full_context(X)
            if self.ordered or self._uses("max_gap"):
                rules = self._rules if self.ordered else None
                time = Time(self._timeline(X), rules, self._longest_gap(), self._past)
        settings = *self._bounds(), float(self.empty_value), bool(self.round_whole)
        indicated = np.flatnonzero(self._gappy & bool(self.add_indicator))
        return Filler(self._fitted, self._preparation, *settings, indicated, context, order, time)

    def _cells(self, X: Any, method: Callable[[Filler, Floats], Array]) -> Any:
        X = self._checked(X)
        filler, encode = self._filler(X), self._encoder()

        def compute(block: Any) -> Any:
            return frames.like(block, _typed_like(block, method(filler, encode(block))))

        return lazy.cells(X, compute) if is_dask(X) else compute(X)

    def _tables(self, X: Any, randoms: list[Any]) -> list[Any]:
        filler, values = self._filler(X), self._encoder()(X)
        gaps = np.isnan(values)
        used = [own != () for own in self._schema.levels]
        blank = gaps[:, used].all(axis=1)
        if blank.any() and (filler.order or self._preparation.changes):
            blank &= filler.unsupported(values).any(axis=1)
        if blank.any():
            message = f"{blank.sum():,} of the rows had no values, and were given the column means."
            warnings.warn(f"{message} See .unsupported(X).", RecoveryWarning, stacklevel=5)
        gaps &= ~filler.left(values)
        return [self._dressed(X, filler.fill(values, random), gaps) for random in randoms]

    def _dressed(self, X: Any, result: Floats, gaps: Array) -> Any:
        return _typed_like(X, frames.filled(X, self._schema, result, gaps, self._added()))


def _typed_like(X: Any, result: Any) -> Any:
    """An array in single precision gives one."""
    single = getattr(X, "dtype", None) == np.float32 and result.dtype.kind == "f"
    return result.astype(np.float32) if single else result
