"""A fitted table model in the table's own units: how it is learned, applied and saved."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from barm._support import memory
from barm._support.archive import Archive
from barm._support.threads import serial_blas
from barm._support.types import Bools, Floats
from barm._tables import typos
from barm._tables.columns import Columns
from barm._tables.gaussian import Mixture, Moments
from barm._tables.low_rank import LowRank
from barm._tables.patterns import Chunks
from barm._tables.rows import ChangedRows, Rows
from barm._tables.selection import select_low_rank, select_mixture
from barm._tables.typos import Screen

# A full covariance is learned for up to this many columns.
_WIDE = 500
# Choices are made on a sample of rows of at most this size. EM then continues on all rows.
_SAMPLE_ROWS, _SAMPLE_CELLS = 20_000, 2**23
_MOST_PASSES, _TOLERANCE = 8, 2e-3


# Rows on which each column's tails are measured.
_TAIL_ROWS = 2000
# The model is chosen again if the cells whose verdict changed hold this share of the squared error.
_MATERIAL, _MOST_REFITS = 0.1, 2


def _moments(fitted: "Fitted", block: Floats) -> Moments:
    model = fitted.model
    assert isinstance(model, Mixture)
    if not len(block):
        return Moments(0 * model.weights, 0 * model.means, 0 * model.covariances)
    with serial_blas():
        return model.moments(Chunks(fitted.believed(block)))


@dataclass(frozen=True, eq=False)
class Fitted:
    columns: Columns
    model: Mixture | LowRank | None
    """None if no column varies."""
    errors: Floats
    baseline: Floats
    screen: Screen
    calibration: float = 1.0

    @classmethod
    def learn(cls, table: Rows) -> "Fitted":
        columns = Columns.measure(table)
        width, total = int(columns.modelled.sum()), len(columns.scale)
        if not width:
            return cls(columns, None, np.zeros(total), np.zeros(total), Screen.open(0))
        size = min(columns.rows, _SAMPLE_ROWS, max(_SAMPLE_CELLS // width, 1000))
        memory.require(25.0 * size * total, "Fitting the table", "Use fewer columns.")
        positions = np.sort(np.random.default_rng(0).choice(columns.rows, size, replace=False))
        sample = table.take(positions)

        # A typo would inflate its column's scale, and so hide itself and the others.
        limits = typos.fences(sample)
        inner = Columns.measure(ChangedRows(table, partial(typos.within, limits)))
        if np.array_equal(inner.modelled, columns.modelled):
            columns = replace(inner, counts=columns.counts)
        Z = columns.standardised(sample)
        aside = np.isnan(columns.standardised(typos.within(limits, sample))) & ~np.isnan(Z)
        with serial_blas():
            for _ in range(1 + _MOST_REFITS):
                before, (fitted, prior, aside) = aside, cls._selected(columns, Z, aside)
                if not fitted._matters(Z, before, aside):
                    break
        for _ in range(_MOST_PASSES if size < columns.rows else 0):
            if not (prior and isinstance(previous := fitted.model, Mixture)):
                break
            bare = replace(fitted, model=replace(previous))  # Its caches would travel too.
            model = previous.updated(table.fold(partial(_moments, bare), Moments.plus), *prior)
            fitted = replace(fitted, model=model)
            change = np.abs(model.covariances - previous.covariances).max(axis=(1, 2))
            if model.weights @ change < _TOLERANCE:
                break
        return fitted

    @classmethod
    def _selected(
        cls, columns: Columns, Z: Floats, aside: Bools
    ) -> tuple["Fitted", tuple[Floats, float] | None, Bools]:
        """The fit to a sample; the prior under which EM can go on; and the typos that it finds."""
        model: Mixture | LowRank
        trusted, some = np.where(aside, np.nan, Z), slice(None, None, len(Z) // _TAIL_ROWS + 1)
        if Z.shape[1] > _WIDE:
            (model, check), prior = select_low_rank(trusted), None
        else:
            (model, target, strength), check = select_mixture(trusted)
            prior = target, strength
        judge = model.judge(len(Z) + (prior[1] if prior else 0))
        screen = Screen.learned(judge, trusted[some], Z[some])
        errors, baseline = columns.spread(check.errors), columns.spread(check.baseline)
        fitted = cls(columns, model, errors, baseline, screen, check.calibration)
        return fitted, prior, screen.typos(judge, Z)

    def _matters(self, Z: Floats, before: Bools, after: Bools) -> bool:
        """Whether the model would change, if `after` had been set aside in place of `before`."""
        if self.model is None or not (rows := (before != after).any(axis=1)).any():
            return False
        cells = np.sum(~np.isnan(Z))
        used, Z, before, after = self.columns.modelled, Z[rows], before[rows], after[rows]
        guesses = self.model.condition(np.where(before | after, np.nan, Z)).mean
        # A typo adds its error to the fit, and a true extreme that was left out adds its value.
        changes = np.minimum(np.abs(np.where(after, Z - guesses, Z)[before != after]), 1e50)
        return bool(
            changes @ changes
            > _MATERIAL * cells * np.nanmean((self.errors[used] / self.columns.scale[used]) ** 2)
        )

    def _typos(self, Z: Floats) -> Bools:
        if self.model is None:
            return np.zeros(Z.shape, dtype=bool)
        with serial_blas():
            return self.screen.typos(self.model.judge(), Z)

    def outliers(self, block: Floats) -> Bools:
        found = np.zeros(block.shape, dtype=bool)
        found[:, self.columns.modelled] = self._typos(self.columns.standardised(block))
        return found

    def believed(self, block: Floats) -> Floats:
        """The standardised rows, with gaps in place of their typos."""
        Z = self.columns.standardised(block)
        Z[self._typos(Z)] = np.nan
        return Z

    def _standard(self, block: Floats, *, variances: bool) -> tuple[Floats, Floats | None]:
        Z = self.believed(block)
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
            raw = self.columns.spread(self.model.draw(self.believed(block), random))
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
        arrays |= {
            "errors": self.errors,
            "baseline": self.baseline,
            "typo_limits": self.screen.limits,
        }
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
        screen = Screen.open(width)
        if saved.version != 1:
            screen = Screen(saved.array("typo_limits", "f", (3, width), finite=False))
        return cls(columns, model, errors, baseline, screen, saved.fact("calibration", float))
