"""A fitted table model in the table's own units: how it is learned, applied and saved."""

import operator
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from barm._support import memory
from barm._support.archive import Archive
from barm._support.threads import serial_blas
from barm._support.types import Bools, Floats, Ints
from barm._tables.gaussian import Mixture, Moments
from barm._tables.low_rank import LowRank
from barm._tables.patterns import Chunks
from barm._tables.rows import Rows
from barm._tables.selection import select_low_rank, select_mixture

# A full covariance is learned for up to this many columns.
_WIDE = 500
# Choices are made on a sample of rows of at most this size. EM then continues on all rows.
_SAMPLE_ROWS, _SAMPLE_CELLS = 20_000, 2**23
_MOST_PASSES, _TOLERANCE = 8, 2e-3


class _Extent(NamedTuple):
    rows: int
    counts: Ints
    sums: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, block: Floats) -> "_Extent":
        if np.isinf(block).any():
            column = np.isinf(block).any(axis=0).argmax()
            raise ValueError(f"X holds infinity in column {column}; values must be finite.")
        low = np.fmin.reduce(block, axis=0, initial=np.inf)
        high = np.fmax.reduce(block, axis=0, initial=-np.inf)
        return cls(
            len(block), np.sum(~np.isnan(block), axis=0), np.nansum(block, axis=0), low, high
        )

    def plus(self, other: "_Extent") -> "_Extent":
        low, high = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return _Extent(
            self.rows + other.rows, self.counts + other.counts, self.sums + other.sums, low, high
        )


@dataclass(frozen=True, eq=False)
class Columns:
    """Each column's scale. A constant or empty column has scale 0 and is left out of the model."""

    rows: int
    counts: Ints
    centre: Floats
    scale: Floats

    @classmethod
    def measure(cls, table: Rows) -> "Columns":
        rows, counts, sums, low, high = table.fold(_Extent.of, _Extent.plus)
        if not counts.any():
            raise ValueError("X has no observed values.")
        varies = high > low
        centre = np.where(varies, sums / np.maximum(counts, 1), np.where(counts, low, 0.0))
        span = np.where(varies, high - low, 1.0)
        if not np.isfinite([centre, span]).all():
            raise ValueError("X holds values too large to add up; rescale it.")
        squares: Floats = table.fold(partial(_squares, centre, span), operator.add)
        return cls(rows, counts, centre, varies * span * np.sqrt(squares / np.maximum(counts, 1)))

    @property
    def modelled(self) -> Bools:
        return self.scale > 0

    def standardised(self, block: Floats) -> Floats:
        used = self.modelled
        return np.ascontiguousarray((block[:, used] - self.centre[used]) / self.scale[used])

    def spread(self, standard: Floats) -> Floats:
        """Standardised differences in the table's units; zero in columns that are not modelled."""
        result = np.zeros((*standard.shape[:-1], len(self.scale)))
        result[..., self.modelled] = standard * self.scale[self.modelled]
        return result


def _squares(centre: Floats, span: Floats, block: Floats) -> Floats:
    result: Floats = np.nansum(((block - centre) / span) ** 2, axis=0)
    return result


def _moments(model: Mixture, columns: Columns, block: Floats) -> Moments:
    if not len(block):
        return Moments(0 * model.weights, 0 * model.means, 0 * model.covariances)
    with serial_blas():
        return model.moments(Chunks(columns.standardised(block)))


@dataclass(frozen=True, eq=False)
class Fitted:
    columns: Columns
    model: Mixture | LowRank | None
    """None if no column varies."""
    errors: Floats
    baseline: Floats
    calibration: float = 1.0

    @classmethod
    def learn(cls, table: Rows) -> "Fitted":
        columns = Columns.measure(table)
        width, total = int(columns.modelled.sum()), len(columns.scale)
        if not width:
            return cls(columns, None, np.zeros(total), np.zeros(total))
        size = min(columns.rows, _SAMPLE_ROWS, max(_SAMPLE_CELLS // width, 1000))
        memory.require(25.0 * size * total, "Fitting the table", "Use fewer columns.")
        positions = np.sort(np.random.default_rng(0).choice(columns.rows, size, replace=False))
        sample = columns.standardised(table.take(positions))

        model: Mixture | LowRank
        with serial_blas():
            if width > _WIDE:
                model, check = select_low_rank(sample)
            else:
                (model, target, strength), check = select_mixture(sample)
        for _ in range(_MOST_PASSES if size < columns.rows else 0):
            if not isinstance(model, Mixture):
                break
            moments = table.fold(partial(_moments, replace(model), columns), Moments.plus)
            previous, model = model, model.updated(moments, target, strength)
            change = np.abs(model.covariances - previous.covariances).max(axis=(1, 2))
            if model.weights @ change < _TOLERANCE:
                break
        errors, baseline = columns.spread(check.errors), columns.spread(check.baseline)
        return cls(columns, model, errors, baseline, check.calibration)

    def _standard(self, block: Floats, *, variances: bool) -> tuple[Floats, Floats | None]:
        Z = self.columns.standardised(block)
        if self.model is None or not len(Z):
            return Z, Z
        with serial_blas():
            return self.model.condition(Z, variances=variances)

    def mean(self, block: Floats) -> Floats:
        """The fills. As in `deviation` and `draw`, only the gaps of the result mean anything."""
        return self.columns.centre + self.columns.spread(self._standard(block, variances=False)[0])

    def deviation(self, block: Floats) -> Floats:
        variance = self._standard(block, variances=True)[1]
        assert variance is not None
        result = self.columns.spread(self.calibration * np.sqrt(np.maximum(variance, 0)))
        result[:, self.columns.counts < 2] = np.nan
        return result

    def draw(self, block: Floats, random: np.random.Generator) -> Floats:
        mean = self.mean(block)
        if self.model is None or not len(block):
            return mean
        with serial_blas():
            raw = self.columns.spread(self.model.draw(self.columns.standardised(block), random))
        return mean + self.calibration * (raw + self.columns.centre - mean)

    def unsupported(self, block: Floats) -> Bools:
        """The gaps about which the data say nothing beyond, at most, the column's mean."""
        gaps, used = np.isnan(block), self.columns.modelled
        blank_rows = gaps[:, used].all(axis=1, keepdims=True)
        result: Bools = gaps & ((blank_rows & used) | (self.columns.counts < 2))
        return result

    def state(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The arrays and facts that `restore` needs."""
        arrays = {name: getattr(self.columns, name) for name in ("counts", "centre", "scale")}
        if self.model:
            arrays |= {field.name: getattr(self.model, field.name) for field in fields(self.model)}
        arrays |= {"errors": self.errors, "baseline": self.baseline}
        kind = {Mixture: "mixture", LowRank: "low_rank"}.get(type(self.model), "none")
        return arrays, {"model": kind, "rows": self.columns.rows, "calibration": self.calibration}

    @classmethod
    def restore(cls, saved: Archive) -> "Fitted":
        counts = saved.array("counts", "i", (None,))
        centre, scale = (saved.array(name, "f", counts.shape) for name in ("centre", "scale"))
        columns = Columns(saved.fact("rows", int), counts, centre, scale)
        width, kind = int(columns.modelled.sum()), saved.fact("model", str)
        model: Mixture | LowRank | None = None
        if kind == "mixture":
            weights = saved.array("weights", "f", (None,))
            shape = len(weights), width
            means = saved.array("means", "f", shape)
            model = Mixture(weights, means, saved.array("covariances", "f", (*shape, width)))
            valid = bool(model.components) and weights.min() > 0
        elif kind == "low_rank":
            loadings = saved.array("loadings", "f", (width, None))
            model = LowRank(loadings, saved.array("noise", "f", (width,)))
            valid = loadings.size > 0 and model.noise.min() > 0
        else:
            valid = not width
        if not valid:
            raise ValueError("its model is not a valid one")
        errors, baseline = (
            saved.array(n, "f", counts.shape, finite=False) for n in ("errors", "baseline")
        )
        return cls(columns, model, errors, baseline, saved.fact("calibration", float))
