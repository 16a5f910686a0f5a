"""Apply a fitted model to numbers and codes, piece by piece, under the user's settings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from barm._support.types import Array, Bools, Floats, Ints
from barm._tables.columns.groups import numbered
from barm._tables.columns.identities import obeying
from barm._tables.columns.preparation import Context, Preparation
from barm._tables.columns.rows import row_slices
from barm._tables.model.fitted import Fills, Fitted
from barm._tables.order.rules import Rules
from barm._tables.order.series import Places, Series
from barm._tables.order.timeline import Span, Timeline


class Order(NamedTuple):
    """The model of rows in time order."""

    series: Series
    places: Places


class Arrangement(Protocol):
    """The same cells, modelled in another shape. It gives NaN where it has nothing to say."""

    @property
    def weight(self) -> float: ...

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
    decimals: Floats | None = None
    """Those of each column's values, if fills are to have no more digits than are of use."""

    def left(self, X: Floats) -> Bools:
        """The gaps that stay empty, because their runs are too long."""
        if not self.time:
            return np.zeros(X.shape, dtype=bool)
        return self.time.line.longer_than(np.isnan(X), self.time.longest_gap, past=self.time.past)

    def _pieces(self, X: Floats, *, deviations: bool) -> Iterator[tuple[Ints, Fills]]:
        if self.order:
            yield from self.order.series.fills(self.fitted, X, self.order.places)
            return
        for block in row_slices(X.shape):
            rows = block.start + np.flatnonzero(np.isnan(X[block]).any(axis=1))
            yield rows, self.fitted.fills(X[rows], deviations=deviations)

    def _gathered(self, X: Floats, **outs: Floats) -> None:
        """Write these parts of the model's `Fills` into the gaps of each array."""
        others = [(own.weight, own.fills(X)) for own in self.arrangements]
        if not any(
            weight == 1 and not np.isnan(own.values[np.isnan(X)]).any() for weight, own in others
        ):
            for rows, fills in self._pieces(X, deviations="deviations" in outs):
                for part, out in outs.items():
                    out[rows] = np.where(np.isnan(X[rows]), getattr(fills, part), out[rows])
        for weight, fills in others:
            cells = np.isnan(X) & ~np.isnan(fills.values)
            for part, out in outs.items():
                before = (1 - weight) * np.nan_to_num(out[cells])
                out[cells] = before + weight * getattr(fills, part)[cells]

    def _estimate(self, X: Floats) -> tuple[Floats, Floats]:
        prepared = self.preparation.forward(X, self.context)
        values, deviations = prepared.table.copy(), np.zeros(X.shape)
        self._gathered(prepared.table, values=values, deviations=deviations)
        return self.preparation.back(prepared, values, deviations)

    def _bounds(self, X: Floats, estimate: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        """What the data showed of each cell, and then what the user asked for."""
        ranges = self.preparation.ranges or self.fitted.ranges
        low, high = ranges.low, ranges.high
        if self.time and self.time.rules:
            low, high = self.time.rules.bounds(
                X, estimate, ranges, self.time.line, past=self.time.past
            )
        low, high = (
            np.broadcast_to(np.clip(own, self.low, self.high), X.shape) for own in (low, high)
        )
        return low, high

    def _allowed(self, values: Floats, bounds: Sequence[Floats], *, whole: bool) -> Floats:
        """The one place where a table's fills are rounded and bounded."""
        ranges, coding = self.preparation.ranges or self.fitted.ranges, self.fitted.coding
        values = np.where(ranges.whole, values.round(), values) if whole else values.copy()
        values = values if self.decimals is None else _shortened(values, self.decimals)
        for column, arc in coding.arcs.items():
            values[values[:, column] == arc.start + arc.period, column] = arc.start
        return np.where(coding.levels > 0, values, np.clip(values, *bounds))

    def fill(self, X: Floats, random: np.random.Generator | None = None) -> Floats:
        """`X` with its gaps filled by their means, or by draws; then the indicators."""
        out, preparation = np.hstack([X, np.isnan(X[:, self.indicated])]), self.preparation
        values, whole, deviations = out[:, : X.shape[1]], self.rounded or bool(random), X[:0]
        if preparation.changes or len(preparation.identities) or (self.time and self.time.rules):
            values[:], deviations = self._estimate(X)
        elif not random:
            self._gathered(X, values=values)
        bounds = self._bounds(X, (values, deviations))
        if random:
            values[:] = self._draw(X, random)
        if len(preparation.identities):
            free = np.isnan(X) * (np.nan_to_num(deviations) ** 2 + 1e-200)

            def allowed(own: Floats, rows: Bools) -> Floats:
                return self._allowed(own, [each[rows] for each in bounds], whole=whole)

            values[:] = obeying(preparation.identities, values, free, allowed)
        for rows in row_slices(X.shape):
            values[rows, self.fitted.counts == 0] = self.empty
            within = self._allowed(values[rows], [each[rows] for each in bounds], whole=whole)
            values[rows] = np.where(np.isnan(X[rows]), within, X[rows])
        if self.time and self.time.rules:
            values[:] = self.time.rules.in_order(
                values, np.isnan(X), self.time.line, past=self.time.past
            )
        self._alike_within_groups(values, np.isnan(X), drawn=bool(random))
        values[self.left(X)] = np.nan
        return out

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
            drawn = self.fitted.draw(prepared.table, random)
        for own in (own for own in self.arrangements if random.random() < own.weight):
            drawn = np.where(np.isnan(other := own.draw(prepared.table, random)), drawn, other)
        return self.preparation.back(prepared, drawn, np.zeros(X.shape))[0]

    def deviation(self, X: Floats) -> Floats:
        found = np.where(np.isnan(X), self._estimate(X)[1], 0.0)
        found[self.left(X)] = np.nan
        return found

    def _table(self, X: Floats) -> Floats:
        return self.preparation.forward(X, self.context).table

    def probability(self, X: Floats) -> Floats:
        found = np.tile(np.where(self.fitted.coding.levels > 0, 1.0, np.nan), (len(X), 1))
        self._gathered(self._table(X), probabilities=found)
        found[self.left(X)] = np.nan
        return found

    def outliers(self, X: Floats) -> Array:
        table = self._table(X)
        if self.arrangements and self.arrangements[0].weight == 1:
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
        return np.asarray(found & ~self.left(X))
