"""A fitted model, applied to blocks of numbers and category codes in the table's own units."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from barm._data.constraints import Ranges
from barm._data.transform import Transform
from barm._linalg.row_patterns import Chunks
from barm._models.interface import Estimate
from barm._models.mixture.augmentation import drawn_model
from barm._models.mixture.ensemble import Ensemble
from barm._models.mixture.gaussian import Mixture
from barm._models.mixture.low_rank import LowRank
from barm._support.threads import serial_blas
from barm._support.types import Bools, Floats, Ints
from barm._tables.columns.coding import Coding
from barm._tables.columns.scales import Columns
from barm._tables.model.boundary import Boundary
from barm._tables.model.calibration import Check
from barm._tables.model.screen import Judge, Screen

# The least variance of a category's standardised column. Without it, a Gaussian would shrink onto
# one level, and shut out every other.
_FLOOR = 0.05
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
    boundaries: tuple[Boundary, ...] = ()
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

    def _outliers(self, Z: Floats) -> Bools:
        with serial_blas():
            return self.screen.outliers(self._judge, Z) if self._judge else np.zeros(Z.shape, bool)

    def outliers(self, block: Floats) -> Bools:
        found = np.zeros((len(block), len(self.columns.scale)), dtype=bool)
        found[:, self.columns.modelled] = self._outliers(self._standardised(block))
        return found[:, self.coding.first]

    def _standardised(self, block: Floats) -> Floats:
        return self.columns.standardised(self.coding.expanded(block))

    def believed(self, block: Floats) -> Floats:
        """The standardised rows, with gaps in place of their typos."""
        return self.without_outliers(self._standardised(block))

    def without_outliers(self, Z: Floats) -> Floats:
        return np.where(self._outliers(Z), np.nan, Z)

    def predicted(self, Z: Floats, *, deviations: bool = False) -> tuple[Floats, Floats]:
        """The means and raw deviations of the model's columns, in the table's units."""
        found = Estimate(Z, Z)
        if self.model is not None and len(Z):
            with serial_blas():
                variances = deviations or bool(len(self.warp.warped))
                found = self.model.condition(self.warp(Z), variances=variances)
        mean, deviation = self.restored(found)
        gaps = np.isnan(Z)
        filled = np.where(gaps, self.columns.standardised(mean), Z) if self.boundaries else Z
        for boundary in self.boundaries:
            rows = np.flatnonzero(gaps[:, boundary.columns[0]])
            self.put(mean, rows, boundary.columns, boundary.blended(filled[rows]))
        return mean, deviation

    def put(self, table: Floats, rows: Ints, columns: Ints, standard: Floats) -> None:
        """Write standardised values of these modelled columns into a table in its own units."""
        own = np.flatnonzero(self.columns.modelled)[columns]
        table[np.ix_(rows, own)] = self.columns.centre[own] + self.columns.scale[own] * standard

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

    def fills(self, block: Floats, *, deviations: bool = False) -> Fills:
        return self.decided(*self.predicted(self.believed(block), deviations=deviations))

    def decided(self, mean: Floats, deviation: Floats) -> Fills:
        """A number gets its mean, and a category its likeliest level."""
        values = self.coding.collapsed(mean)
        probabilities = np.full(values.shape, np.nan)
        deviations = self.coding.deviations(mean, self.check.calibration * deviation)
        deviations[:, (self.counts < 2) | (self.coding.levels > 0)] = np.nan
        for column in self.coding.categories:
            shares = self.coding.shares(mean, column, self.check.powers[column])
            values[:, column], probabilities[:, column] = shares.argmax(axis=1), shares.max(axis=1)
        return Fills(values, deviations, probabilities)

    def draw(self, X: Floats, random: np.random.Generator) -> Floats:
        """A draw of the model, then of each category in turn, then of the numbers."""
        Z, own = self.believed(X), self
        if self.model is None or not len(X):
            return self.fills(X).values
        with serial_blas(Z.size):
            if isinstance(self.model, Ensemble):
                own = replace(self, model=self._drawn_model(self.model, X, Z, random))
            codes = own._drawn_categories(X, Z, random)
            T = self.warp(Z)
            if isinstance(own.model, Mixture):
                T = own.model.draw(Chunks(T), random)[0]
            elif isinstance(own.model, LowRank):  # Its calibration stands for the model's doubt.
                mean = own.model.condition(T).mean
                T = mean + self.check.calibration * (own.model.draw(T, random) - mean)
        return self._decided_draw(T, codes)

    def _drawn_categories(self, X: Floats, Z: Floats, random: np.random.Generator) -> Floats:
        """The codes with their gaps drawn. Each goes into Z, so that the next depends on it."""
        codes, owners = X.copy(), self.coding.owners[self.columns.modelled]
        for column in self.coding.categories:
            if (rows := np.isnan(X[:, column])).any():
                codes[rows, column] = self.drawn_levels(self.predicted(Z[rows])[0], column, random)
                Z[np.ix_(rows, owners == column)] = self._standardised(codes[rows])[
                    :, owners == column
                ]
        return codes

    def drawn_levels(self, mean: Floats, column: int, random: np.random.Generator) -> Ints:
        shares = self.coding.shares(mean, column, self.check.powers[column])
        return np.asarray(
            np.sum(shares.cumsum(axis=1)[:, :-1] < random.random((len(mean), 1)), axis=1)
        )

    def _decided_draw(self, T: Floats, codes: Floats) -> Floats:
        values = self.in_range(self.columns.centre + self.columns.spread(self.warp.inverse(T)))
        values = self.coding.collapsed(values)
        values = np.where(self.ranges.whole, values.round(), values)
        return np.where(self.coding.levels > 0, codes, values)

    def _drawn_model(
        self, model: Ensemble, X: Floats, Z: Floats, random: np.random.Generator
    ) -> Mixture:
        pick, columns = random.choice(len(model.shares), p=model.shares), self.columns
        counts = np.sum(~np.isnan(self.coding.expanded(X)), axis=0)
        same = len(X) == columns.rows and np.array_equal(counts, columns.counts)
        # A covariance is learned from the rows in which both of its columns were seen.
        earlier = float(np.mean(columns.counts[columns.modelled]) ** 2 / columns.rows)
        known = same and np.isfinite(strength := model.strengths[pick])
        chunks, member = Chunks(self.warp(Z)), model.members[pick]
        if known:
            return drawn_model(member, chunks, self.floor, strength, None, random)
        return drawn_model(member, chunks, self.floor, 0.0, earlier, random)

    def unsupported(self, block: Floats) -> Bools:
        """The gaps about which the data say nothing beyond, at most, the column's mean."""
        gaps, used = np.isnan(block), np.bincount(self.coding.owners, self.columns.modelled) > 0
        seen = ~np.isnan(self.coding.expanded(block)[:, self.coding.first]) & used
        linked = seen.any(axis=1, keepdims=True)
        if self.links is not None:
            linked = seen.astype(np.float32) @ self.links.astype(np.float32) > 0
        result: Bools = gaps & ((~linked & used) | (self.counts < 2))
        return result
