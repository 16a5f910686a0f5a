"""A fitted model, applied to blocks of numbers and category codes in the table's own units."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from barm._data.constraints import Ranges
from barm._data.transform import Transform
from barm._models.interface import Estimate
from barm._models.mixture.ensemble import Ensemble
from barm._models.mixture.gaussian import Mixture
from barm._models.mixture.low_rank import LowRank
from barm._support.threads import serial_blas
from barm._support.types import Bools, Floats, Ints
from barm._tables.columns.coding import Coding
from barm._tables.columns.scales import Columns
from barm._tables.model.calibration import Check
from barm._tables.model.donors import Donors, Offers, Query
from barm._tables.model.equation import Equation
from barm._tables.model.screen import Judge, Screen, contradicted
from barm._tables.model.shapes import Shapes

# The least variance of a category's standardised column. Without it, a Gaussian would shrink onto
# one level, and shut out every other.
_FLOOR = 0.05
# Quantiles are worked out for this many gaps at a time.
_GAPS = 5000
RowModel = Ensemble | Mixture | LowRank


class Fills(NamedTuple):
    """Meaningful in the gaps only."""

    values: Floats
    deviations: Floats
    """NaN for a category."""
    probabilities: Floats
    """NaN for a number."""


@dataclass(frozen=True, eq=False)
class Fitted:
    coding: Coding
    columns: Columns
    model: RowModel | None
    """Of the standardised and warped columns. None if no column varies."""
    plain: Mixture | LowRank | None
    """The model, without the warp, that judges typos."""
    screen: Screen
    warp: Transform
    ranges: Ranges
    check: Check
    links: Bools | None = None
    """Which pairs of the table's columns were ever seen in one row."""
    shapes: Shapes | None = None
    donors: Donors | None = None
    equation: Equation | None = None
    shares: Mapping[str, float] = field(default_factory=dict)
    """The weight of each kind of candidate. It is not saved."""

    @property
    def counts(self) -> Ints:
        return self.columns.counts[self.coding.first]

    @property
    def numbers(self) -> Bools:
        """Which of the modelled columns are not of a category."""
        return ~self.coding.dummies[self.columns.modelled]

    @property
    def units(self) -> Floats:
        """The centres of the modelled columns, and their scales."""
        return np.array([self.columns.centre, self.columns.scale])[:, self.columns.modelled]

    @property
    def spreads(self) -> Floats:
        """The scales of the table's columns."""
        return self.columns.scale[self.coding.first]

    @property
    def widenings(self) -> Floats:
        """The calibration of each of the model's columns."""
        return self.check.calibration[self.coding.owners]

    @property
    def floor(self) -> Floats:
        return np.where(self.numbers, 0.0, _FLOOR)

    @property
    def weights(self) -> Floats:
        """For squared standardised errors, so that each of the table's columns counts once."""
        owners, scale = self.coding.owners[self.columns.modelled], self.columns.scale
        variances = np.where(self.numbers, 1.0, scale[self.columns.modelled]) ** 2
        return np.asarray(variances / np.bincount(owners, variances)[owners])

    @cached_property
    def _judge(self) -> Judge | None:
        return None if self.plain is None else self.plain.judge()

    def _outliers(self, Z: Floats) -> tuple[Bools, Bools]:
        """The cells that their rows contradict, and those that are not to be used."""
        if not self._judge:
            return np.zeros(Z.shape, bool), np.zeros(Z.shape, bool)
        with serial_blas():
            return contradicted(self._judge, Z, self.screen.outliers(self._judge, Z))

    def outliers(self, block: Floats) -> Bools:
        found = np.zeros((len(block), len(self.columns.scale)), dtype=bool)
        found[:, self.columns.modelled] = self._outliers(self.standardised(block))[0]
        return found[:, self.coding.first]

    def standardised(self, block: Floats) -> Floats:
        return self.columns.standardised(self.coding.expanded(block))

    def believed(self, block: Floats) -> Floats:
        """The standardised rows, with gaps in place of their typos."""
        return self.without_outliers(self.standardised(block))

    def without_outliers(self, Z: Floats) -> Floats:
        return np.where(self._outliers(Z)[1], np.nan, Z)

    def predicted(self, Z: Floats, *, deviations: bool = False) -> tuple[Floats, Floats]:
        """The means and raw deviations of the model's columns, in the table's units."""
        found = Estimate(Z, Z)
        if self.model is not None and len(Z):
            with serial_blas():
                variances = deviations or bool(len(self.warp.warped))
                found = self.model.condition(self.warp(Z), variances=variances)
        return self.restored(found)

    def restored(self, found: Estimate) -> tuple[Floats, Floats]:
        mean, variance = found
        if variance is not None:  # Under a warp, there always is one.
            mean, variance = self.warp.back(mean, variance)
        mean = self.in_range(self.columns.centre + self.columns.spread(mean))
        if variance is None:
            return mean, np.broadcast_to(np.nan, mean.shape)
        return mean, self.columns.spread(np.sqrt(np.maximum(variance, 0)))

    def in_range(self, values: Floats) -> Floats:
        owners = self.coding.owners
        coded = self.coding.dummies | self.coding.angles[owners]
        low = np.where(coded, -np.inf, self.ranges.low[owners])
        return np.clip(values, low, np.where(coded, np.inf, self.ranges.high[owners]))

    def points(self, values: Floats) -> Floats:
        """The table's numbers as the model has standardised them, beside its codes."""
        centre, scale = self._point_units
        return np.asarray((values - centre) / scale)

    @cached_property
    def _point_units(self) -> Floats:
        centre, scale = (
            own[self.coding.first] for own in (self.columns.centre, self.columns.scale)
        )
        for column, arc in self.coding.arcs.items():
            scale[column] = arc.period / 4
        return np.where((self.coding.levels > 0) | (scale == 0), [[0], [1]], [centre, scale])

    def known(self, Z: Floats) -> Bools:
        """Which of the table's cells these standardised rows have."""
        return np.asarray(self.columns.spread(~np.isnan(Z))[:, self.coding.first] > 0)

    def query(self, Z: Floats, mean: Floats, deviation: Floats) -> Query:
        """From the rows, and what was `predicted` of them."""
        given = self.columns.centre + self.columns.spread(Z)
        mean = np.where(np.isnan(given), mean, given)
        values = self.coding.collapsed(mean)
        chances = {column: self.coding.shares(mean, column) for column in self.coding.categories}
        for column, shares in chances.items():
            values[:, column] = shares.argmax(axis=1)
        deviations = deviation[:, self.coding.first] / self._point_units[1]
        return Query(self.points(values), self.known(Z), deviations, chances)

    def offered(self, offers: Offers) -> Floats:
        centre, scale = self._point_units[:, offers.columns, None]
        unit = 10.0 ** (11 - np.ceil(np.log10(abs(centre) + scale)))  # Standardising rounded them.
        return np.asarray(np.round((centre + scale * offers.points) * unit) / unit)

    def blended(self, mean: Floats, deviation: Floats, offers: Offers) -> tuple[Floats, Floats]:
        """The means and deviations of the model's columns, once the donors have had their say."""
        mean, deviation, values = mean.copy(), deviation.copy(), self.offered(offers)
        cells, rest = (offers.rows, self.coding.first[offers.columns]), offers.rest
        apart = values - mean[cells][:, None]
        step, spread = (np.sum(offers.weights * own, axis=1) for own in (apart, apart**2))
        deviation[cells] = np.sqrt(np.maximum(rest * deviation[cells] ** 2 + spread - step**2, 0))
        mean[cells] += step * (self.coding.levels[offers.columns] == 0)
        for column in self.coding.categories:
            at, count = offers.columns == column, self.coding.levels[column]
            shares = rest[at, None] * self.coding.shares(mean[offers.rows[at]], column)
            np.add.at(
                shares, (np.arange(at.sum())[:, None], values[at].astype(int)), offers.weights[at]
            )
            own = self.coding.owners == column
            mean[np.ix_(offers.rows[at], own)] = shares[:, 1:] if count == 2 else shares
        return mean, deviation

    def offers(
        self, Z: Floats, wanted: Bools, found: tuple[Floats, Floats], prior: Floats | None = None
    ) -> Offers:
        """`found` is what was `predicted`."""
        if not self.donors:
            none = np.zeros(0, np.intp)
            return Offers(none, none, np.zeros((0, 0)), np.zeros((0, 0)))
        return self.donors.offers(self.query(Z, *found), wanted, prior)

    def fills(
        self, block: Floats, *, deviations: bool = False, level: float | None = None
    ) -> Fills:
        """With a `level`, a number gets that quantile in place of its mean."""
        Z, gaps = self.believed(block), np.isnan(block)
        found = self.predicted(Z, deviations=deviations or bool(self.donors) or level is not None)
        offers = self.offers(Z, gaps, found)
        fills = self.decided(*(self.blended(*found, offers) if self.donors else found))
        if level is not None:
            gaps &= (self.coding.levels == 0) & ~self.coding.angles
            fills.values[gaps] = self._quantiles(*found, offers, gaps, level)
        return fills

    def _quantiles(
        self, mean: Floats, deviation: Floats, offers: Offers, gaps: Bools, level: float
    ) -> Floats:
        rows, columns = np.nonzero(gaps)
        shapes = self.shapes or Shapes.normal(gaps.shape[1])
        mean, deviation = (own[rows, self.coding.first[columns], None] for own in (mean, deviation))
        deviation = deviation * (1 if self.shapes else self.check.calibration[columns, None])
        values, weights = np.zeros((2, len(rows), offers.points.shape[1]))
        own = gaps[offers.rows, offers.columns]
        places = np.cumsum(gaps).reshape(gaps.shape)[offers.rows[own], offers.columns[own]] - 1
        values[places], weights[places] = self.offered(offers)[own], offers.weights[own]
        found = np.empty(len(rows))
        for part in (slice(start, start + _GAPS) for start in range(0, len(rows), _GAPS)):
            atoms = mean[part] + deviation[part] * shapes.errors[columns[part]]
            ends = self.ranges.low[columns[part], None], self.ranges.high[columns[part], None]
            atoms = np.clip(shapes.possible(atoms, columns[part]), *ends)
            rest = np.maximum(1 - weights[part].sum(axis=1, keepdims=True), 0) / atoms.shape[1]
            found[part] = np.quantile(
                np.hstack([atoms, values[part]]),
                level,
                axis=1,
                weights=np.hstack([np.broadcast_to(rest, atoms.shape), weights[part]]),
                method="inverted_cdf",
            )
        return found

    def decided(self, mean: Floats, deviation: Floats) -> Fills:
        """A number gets its mean, and a category its likeliest level."""
        values = self.coding.collapsed(mean)
        probabilities = np.full(values.shape, np.nan)
        deviations = self.coding.deviations(mean, self.widenings * deviation)
        deviations[:, (self.counts < 2) | (self.coding.levels > 0)] = np.nan
        for column in self.coding.categories:
            shares = self.coding.shares(mean, column, self.check.powers[column])
            values[:, column], probabilities[:, column] = shares.argmax(axis=1), shares.max(axis=1)
        return Fills(values, deviations, probabilities)

    def drawn_levels(self, mean: Floats, column: int, random: np.random.Generator) -> Ints:
        shares = self.coding.shares(mean, column, self.check.powers[column])
        return np.asarray(
            np.sum(shares.cumsum(axis=1)[:, :-1] < random.random((len(mean), 1)), axis=1)
        )

    def unsupported(self, block: Floats) -> Bools:
        """The gaps about which the data say nothing beyond, at most, the column's mean."""
        gaps, used = np.isnan(block), np.bincount(self.coding.owners, self.columns.modelled) > 0
        seen = ~np.isnan(self.coding.expanded(block)[:, self.coding.first]) & used
        linked = seen.any(axis=1, keepdims=True)
        if self.links is not None:
            linked = seen.astype(np.float32) @ self.links.astype(np.float32) > 0
        result: Bools = gaps & ((~linked & used) | (self.counts < 2))
        return result
