"""The imputer's methods, without scikit-learn, which takes longer to import than a small fit."""

import operator
import warnings
from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from barm._data.clock import Grid
from barm._support import archive, checks
from barm._support.frames import Frame, is_dask
from barm._support.monitor import Monitor
from barm._support.status import RecoveryWarning
from barm._support.types import Array, Bools, Floats, Ints
from barm._tables.columns import units
from barm._tables.columns.preparation import Context, Preparation
from barm._tables.columns.rows import ArrayRows, Rows
from barm._tables.columns.schema import MOST_LEVELS
from barm._tables.front import frames, lazy
from barm._tables.front.fill import Filler, Order, Time
from barm._tables.front.learned import Learned
from barm._tables.front.whole import Whole
from barm._tables.model.fitted import Fitted
from barm._tables.model.learning import learn
from barm._tables.order import series
from barm._tables.order.panel import Panel, Pivot, Pivoted
from barm._tables.order.rules import Rules

# How many rows are looked at for a sign that they are in different units.
_SAMPLED = 2000
# A series with this many rows for each column gains nothing from being taken as an array. Nor does
# any table with the second number, if most of it is known.
_LONG, _TALL = 10, 25
HURRIED = "The time limit cut the fit short, so the fills may be worse than they could be."


class Models(NamedTuple):
    fitted: Fitted
    order: series.Series | None = None
    panel: Panel | None = None
    whole: Whole | None = None


class Imputer(Learned):
    """`BARMImputer` documents it. Alone, it takes arrays of numbers that need no checking."""

    _only_these_rows = False
    """Whether it will fill no other table than the one that it is fitted to."""
    _knows_its_limits = False
    """Whether it is told which columns have cells such as `<0.5`."""
    _one_table = False
    """Whether that table may then be taken as one array."""

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the model from `X`, which may have gaps. `y` is ignored."""
        self._stated = self._stated if self._knows_its_limits else None
        X = self._checked(X, reset=True)
        self._bounds()
        if self.ordered not in (False, True, "past"):
            raise ValueError(f'ordered must be True, False or "past", not {self.ordered!r}.')
        checks.choice(self.statistic, ("mean", "median"), "statistic")
        self._read(X)
        for name in ("ordered", "censored", "groups", "max_gap", "circular"):
            self._refuse_lazy(X, name, self._uses(name))
        self._check_dates(X)
        rows: Rows
        if is_dask(X):
            rows = lazy.LazyRows(X, self._encoder())
        else:
            rows, self._gappy = self._prepared_rows(X)
        with self._run().monitor() as monitor:
            monitor.halts = False
            self._adopt(*self._models(X, rows, monitor))
        if is_dask(X):
            self._gappy = self._fitted.counts < self._fitted.columns.rows
        self._rules = Rules.none(X.shape[1])
        if self.ordered:
            numbers = self._schema.straight
            self._rules = Rules.learned(self._encoder()(X), numbers, self._timeline(X))
        cautions = self._unfilled_categories(X) + [HURRIED] * (monitor.hurried)
        if len(self.empty_columns_):
            names = ", ".join(self._names()[self.empty_columns_])
            fill = f"the fill there is empty_value={self.empty_value}"
            cautions.append(f"No values in column {names}, so {fill}.")
        for caution in cautions + (
            [units.ADVICE] if not is_dask(X) and self._has_row_units(X) else []
        ):
            warnings.warn(caution, RecoveryWarning, stacklevel=2)
        return self

    def _unfilled_categories(self, X: Any) -> list[str]:
        """Cautions about text that repeats, as a category does, but has too many levels."""
        levels = self._schema.levels
        full = {
            n for n, own in enumerate(levels) if own is not None and len(own) % MOST_LEVELS == 0
        }
        cautions = []
        for number in sorted(full - set(self._layout.units)) * isinstance(X, Frame):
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

    def _pivot(self, X: Any) -> Pivot | None:
        times, labels = self._times(X) if self.ordered else None, self._context(X).labels
        if times is None or labels is None or self._past or np.isnan(times).any():
            return None
        return Pivot.of(times, labels)

    def _variables(self, X: Any) -> Ints:
        """The columns that are neither keys nor parts of the clock, nor fixed within a group."""
        found, groups = self._clock(X) if self.ordered else None, self._preparation.groups
        used = np.array([own != () for own in self._schema.levels])
        used &= ~np.isin(np.arange(len(used)), found.columns if found else [])
        return np.flatnonzero(used & ~groups.constant if groups else used)

    def _prepared_rows(self, X: Any) -> tuple[Rows, Bools]:
        """The table as its model is to see it, and which of its columns have gaps."""
        plain = self._schema.numeric and not self._schema.markers.size and not isinstance(X, Frame)
        rows = ArrayRows(X, self._marker()) if plain else ArrayRows(self._encoder()(X), np.nan)
        gappy: Bools = rows.fold(lambda block: np.any(np.isnan(block), axis=0), operator.or_)
        context, sides = self._full_context(X), self._sides()
        whole = context.labels is not None or sides.any() or len(X) <= max(_SAMPLED, X.shape[1])
        whole |= not np.isnan(self._caps).all()
        some = rows.take(np.arange(0, len(X), 1 if whole else len(X) // (5 * _SAMPLED) + 1))
        pivot, numbers = self._pivot(X), self._schema.straight
        apart = bool(pivot and pivot.suits(int(numbers.sum()), surely=True))
        settings = {"ordered": bool(self.ordered), "apart": apart}
        self._preparation = found = Preparation.learned(
            some, self._schema, sides, context, self._caps, **settings, soft=self._soft
        )
        self._describe(X)
        if found.changes:
            some = rows.take(np.arange(len(X)))
            rows = ArrayRows(found.forward(some, context).table, np.nan)
        return rows, gappy

    def _models(self, X: Any, rows: Rows, monitor: Monitor) -> Models:
        if not self._one_table or is_dask(X):
            return self._learned(X, rows, monitor)
        with monitor.portion(0.6):
            fitted, order, panel, _ = self._learned(X, rows, monitor)
        used = self._schema.straight & (fitted.spreads > 0)
        columns, pivot = np.intersect1d(self._variables(X), np.flatnonzero(used)), self._pivot(X)
        mostly_known = 2 * fitted.counts[columns].sum() > len(X) * len(columns)
        tall = mostly_known and len(X) >= _TALL * len(columns)
        long = tall or (order and len(X) >= _LONG * len(columns))
        if panel or self._past or (not pivot and (long or self._context(X).labels is not None)):
            return Models(fitted, order, panel)
        table, times = rows.take(np.arange(len(X))), self._times(X)
        groups = self._preparation.groups
        constant = groups.constant if groups else np.zeros(X.shape[1], dtype=bool)
        timed = None if pivot is None or times is None else (pivot, times)
        return Models(
            fitted, order, None, Whole.of(table, fitted, columns, timed, constant, monitor)
        )

    def _learned(self, X: Any, rows: Rows, monitor: Monitor) -> Models:
        coding, order, panel = self._schema.coding, None, None
        if self.ordered:
            with monitor.portion(0.25):
                fitted = learn(rows, coding, monitor, lean=True)
            grid = self._grid(X, fitted, table := rows.take(np.arange(len(X))))
            pivot, columns, times = (
                self._pivot(X),
                self._variables(X),
                self._times(X, wall=grid.wall),
            )
            if pivot and times is not None and pivot.suits(len(columns)):
                with monitor.portion(0.6):
                    panel = Panel.learned(table, coding, columns, pivot, (grid, times), monitor)
            sure = panel and pivot and pivot.suits(len(columns), surely=True)
            # One unit after another serves new units too, and variables that a unit never reports.
            if not (sure and panel and self._only_these_rows and panel.fitted.counts.min() > 1):
                places = self._places(X, grid)
                fitted, order = series.learned(fitted, table, grid, places, columns, monitor)
            if panel := panel.beside(fitted.check) if panel and order and not sure else panel:
                return Models(replace(fitted, check=panel.check(fitted.check)), order, panel)
            if order:
                return Models(fitted, order)
        return Models(learn(rows, coding, monitor))

    def _grid(self, X: Any, fitted: Fitted, table: Floats) -> Grid:
        """People keep to the clock on the wall, and the sun does not. The data must say which."""
        times, local = self._times(X), self._times(X, wall=True)
        if times is None or local is None or not np.ptp(np.nan_to_num(local - times)):
            return Grid.of(times)
        grids = Grid.of(times), Grid.of(local, wall=True)
        return max(grids, key=lambda grid: series.daily(fitted, table, grid, self._places(X, grid)))

    def _full_context(self, X: Any) -> Context:
        if self._past:  # A group's level and a row's neighbours would come from later rows too.
            return self._context(X)._replace(labels=None)
        return self._context(X)._replace(sequence=self._timeline(X).rows if self.ordered else None)

    def _places(self, X: Any, grid: Grid) -> series.Places:
        times, labels = self._times(X, wall=grid.wall), self._context(X).labels
        return series.Places.of(grid, times, labels, len(X), past=self._past)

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

    def transform_quantile(self, X: Any, q: float) -> Any:
        """`X` with each gap in a number set to this quantile of what it may be.

        The quantiles 0.05 and 0.95 are the ends of a 90% interval, which need not be symmetric. A
        category gets its usual fill.
        """
        X, level = self._checked(X), checks.probability(q, "q")
        self._refuse_lazy(X, "q", True)
        filler, values = self._filler(X), self._encoder()(X)
        found = filler.quantile(values, level)
        gaps = np.isnan(values) & ~np.isnan(found)
        return _typed_like(X, frames.filled(X, self._schema, found, gaps, ()))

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
        archive.write(Path(path), "imputer", *self._state(self._filler()))

    def _checked(self, X: Any, *, reset: bool = False) -> Any:
        if reset:
            self.n_features_in_ = X.shape[1]
        return X

    @property
    def _indicated(self) -> Ints:
        return np.flatnonzero(self._gappy & bool(self.add_indicator))

    def _added(self) -> list[str]:
        return [f"missingindicator_{name}" for name in self._names()[self._indicated]]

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
        others: list[Any] = [self._whole]
        if X is not None and not is_dask(X):
            times, labels = self._times(X) if self._panel else None, self._context(X).labels
            if self._panel and times is not None and labels is not None:
                on_grid = self._times(X, wall=self._panel.series.grid.wall)
                others.append(Pivoted.of(self._panel, times, on_grid, labels))  # type: ignore[arg-type]
            if self._series:
                order = Order(self._series, self._places(X, self._series.grid))
            context = self._full_context(X)
            if self.ordered or self._uses("max_gap"):
                rules = self._rules if self.ordered else None
                time = Time(self._timeline(X), rules, self._longest_gap(), self._past)
        settings = *self._bounds(), float(self.empty_value), bool(self.round_whole)
        parts = context, order, time, list(filter(None, others))
        level = 0.5 if self.statistic == "median" else None
        return Filler(self._fitted, self._preparation, *settings, self._indicated, *parts, level)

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
        if blank.any() and (filler.order or filler.arrangements or self._preparation.changes):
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
