"""Apply a fitted model to numbers and codes, piece by piece, under the user's settings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple, Protocol

import numpy as np
import scipy

from barm._support.types import Array, Bools, Floats, Ints
from barm._tables.columns.groups import numbered
from barm._tables.columns.preparation import Context, Preparation
from barm._tables.columns.rows import row_slices
from barm._tables.model import draws
from barm._tables.model.fitted import Fills, Fitted
from barm._tables.order.rules import Rules
from barm._tables.order.series import Places, Series
from barm._tables.order.timeline import Span, Timeline

# The share of its deviation that is left to a fill which a rule fixes.
_RULED = 0.1


class Order(NamedTuple):
    """The model of rows in time order."""

    series: Series
    places: Places


class Arrangement(Protocol):
    """The same cells, modelled in another shape. It gives NaN where it has nothing to say."""

    @property
    def weight(self) -> Floats:
        """For each column."""

    def fills(self, X: Floats) -> Fills: ...

    def draw(self, X: Floats, random: np.random.Generator) -> Floats: ...

    def outliers(self, X: Floats) -> Bools: ...

    def supported(self, X: Floats) -> Floats: ...


class Time(NamedTuple):
    """What applies to rows that follow each other in time."""

    line: Timeline
    rules: Rules | None
    longest_gap: Span
    past: bool


def _shortened(values: Floats, decimals: Floats) -> Floats:
    """With one more decimal than the column has, and up to three more to keep three digits."""
    with np.errstate(all="ignore"):
        kept = np.clip(2 - np.floor(np.log10(np.abs(values))), decimals + 1, decimals + 4)
        short = np.round(values * 10**kept) / 10**kept + 0.0
    return np.where(np.isfinite(short), short, values)


@dataclass(frozen=True, eq=False)
class Filler:
    """Tables have NaN in their gaps."""

    fitted: Fitted
    preparation: Preparation
    low: Floats
    high: Floats
    empty: float
    rounded: bool
    indicated: Ints
    """The columns that get an indicator of their gaps."""
    context: Context
    order: Order | None = None
    time: Time | None = None
    arrangements: Sequence[Arrangement] = ()
    level: float | None = None
    """That of the quantile which fills are, if they are not means."""
    decimals: Floats | None = None
    """Those of each column's values, if fills are to have no more digits than are of use."""

    def left(self, X: Floats) -> Bools:
        """The gaps that stay empty, because their runs are too long."""
        if not self.time:
            return np.zeros(X.shape, dtype=bool)
        return self.time.line.longer_than(np.isnan(X), self.time.longest_gap, past=self.time.past)

    def _pieces(
        self, X: Floats, level: float | None, *, deviations: bool
    ) -> Iterator[tuple[Ints, Fills]]:
        if self.order:
            for rows, fills in self.order.series.fills(self.fitted, X, self.order.places):
                yield rows, self._shifted(fills, level)
            return
        for block in row_slices(X.shape):
            rows = block.start + np.flatnonzero(np.isnan(X[block]).any(axis=1))
            yield rows, self.fitted.fills(X[rows], deviations=deviations, level=level)

    def _shifted(self, fills: Fills, level: float | None) -> Fills:
        """To the quantiles of normal errors."""
        steps = np.nan_to_num(fills.deviations) * ~self.fitted.coding.angles
        return fills._replace(values=fills.values + NormalDist().inv_cdf(level or 0.5) * steps)

    def _gathered(self, X: Floats, level: float | None = None, **outs: Floats) -> None:
        """Write these parts of the model's `Fills` into the gaps of each array."""
        others = [(own.weight, self._shifted(own.fills(X), level)) for own in self.arrangements]
        if not any(
            np.all(((weight == 1) & ~np.isnan(own.values)) | ~np.isnan(X)) for weight, own in others
        ):
            for rows, fills in self._pieces(X, level, deviations="deviations" in outs):
                for part, out in outs.items():
                    out[rows] = np.where(np.isnan(X[rows]), getattr(fills, part), out[rows])
        for weight, fills in others:
            cells = np.isnan(X) & ~np.isnan(fills.values)
            own = np.broadcast_to(weight, X.shape)[cells]
            for part, out in outs.items():
                out[cells] = (1 - own) * np.nan_to_num(out[cells]) + own * getattr(fills, part)[
                    cells
                ]

    def _estimate(self, X: Floats, level: float | None = None) -> tuple[Floats, Floats]:
        prepared = self.preparation.forward(X, self.context, level=level)
        values, deviations = prepared.table.copy(), np.zeros(X.shape)
        self._gathered(prepared.table, level, values=values, deviations=deviations)
        means, spread = self.preparation.back(prepared, values, deviations)
        if level is not None:  # A quantile is not raised as the mean of logarithms is.
            means = self.preparation.back(prepared, values, 0 * spread)[0]
        return means, spread

    def _trusted(self, X: Floats) -> Floats:
        """A typo sets no bounds to the rest of its row."""
        return np.where(self.outliers(X), np.nan, X) if self.preparation.relations.binding else X

    def _bounds(
        self, X: Floats, trusted: Floats, estimate: tuple[Floats, Floats]
    ) -> tuple[Floats, Floats]:
        """What the data showed of each cell, and then what the user asked for."""
        ranges = self.preparation.ranges or self.fitted.ranges
        low, high = ranges.low, ranges.high
        if self.time and self.time.rules:
            low, high = self.time.rules.bounds(
                X, estimate, ranges, self.time.line, past=self.time.past
            )
        if self.preparation.relations.binding:
            ends = self.preparation.relations.bounds(trusted, estimate)
            low, high = np.clip(low, *ends), np.clip(high, *ends)
        low, high = (
            np.broadcast_to(np.clip(own, self.low, self.high), X.shape) for own in (low, high)
        )
        return low, high

    def _allowed(self, values: Floats, bounds: Sequence[Floats], *, drawn: bool) -> Floats:
        """The one place where a table's fills are rounded and bounded."""
        ranges, coding = self.preparation.ranges or self.fitted.ranges, self.fitted.coding
        if drawn and self.fitted.shapes and not self.preparation.changes:
            snapped = self.fitted.shapes.snapped(values.T, np.arange(values.shape[1])).T
            values = np.where(ranges.whole, values, snapped)
        values = np.where(ranges.whole & (drawn or self.rounded), values.round(), values)
        for column, count in coding.ranks.items():
            values[:, column] = np.clip(values[:, column].round(), 0, count - 1)
        values = values if self.decimals is None else _shortened(values, self.decimals)
        for column, arc in coding.arcs.items():
            values[values[:, column] == arc.start + arc.period, column] = arc.start
        coded = (coding.levels > 0) | np.isin(range(len(coding.levels)), list(coding.ranks))
        return np.where(coded, values, np.clip(values, *bounds))

    def fill(self, X: Floats, random: np.random.Generator | None = None) -> Floats:
        """`X` with its gaps filled, or drawn; then the indicators."""
        return np.hstack([self._filled(X, self.level, random), np.isnan(X[:, self.indicated])])

    def quantile(self, X: Floats, level: float) -> Floats:
        return self._filled(X, level, None)

    def _filled(self, X: Floats, level: float | None, random: np.random.Generator | None) -> Floats:
        values, deviations, relations = X.copy(), X[:0], self.preparation.relations
        if random:
            values, deviations = self._draw(X, random), np.ones(X.shape) * self.fitted.spreads
        elif self.preparation.changes or relations.binding or (self.time and self.time.rules):
            values, deviations = self._estimate(X, level)
        else:
            self._gathered(X, level, values=values)
        ruled = random and self.time and self.time.rules
        bounds = self._bounds(
            X, trusted := self._trusted(X), self._estimate(X) if ruled else (values, deviations)
        )

        def allowed(own: Floats, rows: Bools | slice) -> Floats:
            within = self._allowed(own, [each[rows] for each in bounds], drawn=bool(random))
            return np.where(np.isnan(X[rows]), within, X[rows])

        # The ends of intervals are not one row, and need not agree with each other.
        if relations.binding and (random or level in (None, 0.5)):
            values = relations.obeyed(allowed(values, slice(None)), trusted, deviations, allowed)
        for rows in row_slices(X.shape):
            values[rows, self.fitted.counts == 0] = self.empty
            values[rows] = allowed(values[rows], rows)
        if self.time and self.time.rules:
            values[:] = self.time.rules.in_order(
                values, np.isnan(X), self.time.line, past=self.time.past
            )
        self._alike_within_groups(values, np.isnan(X), drawn=bool(random))
        values[self.left(X)] = np.nan
        return values

    def _alike_within_groups(self, values: Floats, gaps: Bools, *, drawn: bool) -> None:
        """What never changes within a group gets one fill: its first draw, or its middle mean."""
        groups, labels = self.preparation.groups, self.context.labels
        if not groups or labels is None:
            return
        for column in np.flatnonzero(groups.constant & gaps.any(axis=0)):
            rows = np.flatnonzero(gaps[:, column] & (labels != ""))
            codes = numbered(labels[rows])
            order, counts = (
                np.lexsort([values[rows, column] * (not drawn), codes]),
                np.bincount(codes),
            )
            picks = np.cumsum(counts) - counts + (0 if drawn else counts // 2)
            values[rows, column] = values[rows[order[picks]], column][codes]

    def _draw(self, X: Floats, random: np.random.Generator) -> Floats:
        prepared = self.preparation.forward(X, self.context, random)
        if self.order:
            drawn = self.order.series.draw(self.fitted, prepared.table, self.order.places, random)
        else:
            drawn = draws.draw(self.fitted, prepared.table, random)
        others = () if draws.shares_variances(self.fitted, prepared.table) else self.arrangements
        for own in others:
            if np.any(taken := random.random() < own.weight):
                other = own.draw(prepared.table, random)
                drawn = np.where(taken & ~np.isnan(other), other, drawn)
        return self.preparation.back(prepared, drawn, np.zeros(X.shape))[0]

    def deviation(self, X: Floats) -> Floats:
        mean, found = self._estimate(X)
        if self.preparation.relations.binding:  # A learned rule is evidence, and not law.
            low, high = self.preparation.relations.bounds(self._trusted(X), (mean, found))
            found = np.clip((high - low) / 2, _RULED * found, found)
        found[:, list(self.fitted.coding.ranks)] = np.nan
        found = np.where(np.isnan(X), found, 0.0)
        found[self.left(X)] = np.nan
        return found

    def _table(self, X: Floats) -> Floats:
        return self.preparation.forward(X, self.context).table

    def probability(self, X: Floats) -> Floats:
        found = np.tile(np.where(self.fitted.coding.levels > 0, 1.0, np.nan), (len(X), 1))
        self._gathered(self._table(X), probabilities=found)
        if ranks := self.fitted.coding.ranks:
            columns, tops = list(ranks), np.array([*ranks.values()]) - 1
            mean, spread = (own[:, columns] for own in self._estimate(X))
            fill = self._filled(X, self.level, None)[:, columns]
            ends = (
                np.where(fill > 0, fill - 0.5, -np.inf),
                np.where(fill < tops, fill + 0.5, np.inf),
            )
            below, above = scipy.special.ndtr((ends - mean) / (spread + 1e-9))
            found[:, columns] = np.where(np.isnan(X[:, columns]), above - below, 1)
        found[self.left(X)] = np.nan
        return found

    def outliers(self, X: Floats) -> Array:
        table = self._table(X)
        if self.arrangements and np.all(self.arrangements[0].weight == 1):
            return self.arrangements[0].outliers(table) & ~np.isnan(X)
        if self.order:
            return self.order.series.outliers(self.fitted, table, self.order.places) & ~np.isnan(X)
        found = np.vstack([self.fitted.outliers(table[rows]) for rows in row_slices(X.shape)])
        return found & ~np.isnan(X)

    def unsupported(self, X: Floats) -> Bools:
        prepared = self.preparation.forward(X, self.context)
        parts = (self.fitted.unsupported(prepared.table[rows]) for rows in row_slices(X.shape))
        found = np.vstack(list(parts)) & np.isnan(X)
        # Its group speaks for a cell; and in time order, the rows near it.
        spoken = np.zeros(X.shape, dtype=bool) | (
            prepared.effects.spoken if prepared.effects else False
        )
        if self.order:
            used = self.fitted.columns.modelled[self.fitted.coding.first]
            near = self.order.series.reaches(
                self.order.places, np.any(~np.isnan(X[:, used]), axis=1)
            )
            spoken |= near[:, None] & ~np.isnan(X).all(axis=0)
        found &= ~spoken | (self.fitted.counts < 2)
        for sure in (own.supported(prepared.table) for own in self.arrangements):
            found = np.where(np.isnan(sure), found, np.isnan(prepared.known) & (sure == 0))
        found |= self.preparation.relations.unasked(X) & np.isnan(prepared.known) & ~spoken
        return np.asarray(found & ~self.left(X))
