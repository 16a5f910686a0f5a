"""Prepare a stack, run the model on it, and put the answer back in the data's units."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from barm._engines.field import start
from barm._engines.field.model import Model
from barm._engines.field.spectrum import blur, transform
from barm._engines.field.spikes import spikes
from barm._engines.field.variances import variances
from barm._inputs.task import Grid
from barm._solvers.monitor import Halt, Monitor
from barm._support.status import Status
from barm._support.types import Array, Factors, Floats

# A stack of this many cells would get one sweep, and one of a hundredth the size ten.
_VISITS, _FEWEST_SWEEPS, _MOST_SWEEPS = 3e8, 2, 6
# A cell's unit is its own deviation to this power: one that is too rough spoils a smooth field.
_OWN_UNIT = 0.5
# The twin obeys the model, and real fields do not, so its errors are a little too small.
_DOUBT = 1.05


@dataclass(frozen=True, eq=False)
class Filled:
    """Arrays are frames × cells, or have one number for each cell."""

    mean: Floats
    std: Array
    noise: Floats
    deviations: Callable[[int], Array]
    """Gives this many errors, in no particular unit."""
    halted: Status | None
    """The limit that ended the sweeps early, if any."""


class Stack:
    """`values` has NaN in its gaps, and frames along its first axis."""

    def __init__(self, values: Array, *, robust: bool) -> None:
        self.shape, table = values.shape, values.reshape(len(values), -1)
        self.seen = ~np.isnan(table)
        self.wild = spikes(values).reshape(table.shape) if robust else self.seen & False
        self.seen &= ~self.wild
        counts = self.seen.sum(axis=0)
        means = np.sum(table, axis=0, where=self.seen, dtype=np.float64) / np.maximum(counts, 1)
        level = means[counts > 0].mean()
        self.centres = np.where(counts > 0, means, level + self._nearby(means - level, counts, 2))
        anomalies = np.where(self.seen, table - self.centres, 0)
        largest = float(np.abs(anomalies).max()) or 1.0
        self.anomalies = (anomalies / largest).astype(np.float32)
        size = float(np.linalg.norm(self.anomalies) / np.sqrt(counts.sum()))
        self.anomalies /= size or 1.0
        self.unit = largest * size or 1.0

    def _nearby(self, values: Array, counts: Array, width: float) -> Floats:
        """The average about each cell, of those that are seen."""
        shape, shown = (1, *self.shape[1:]), (counts > 0)[None]
        gains = blur(shape, [width] * len(shape))
        total, weight = (
            transform(transform(each, shape) * gains, shape, back=True)[0]
            for each in (values * shown, 1.0 * shown)
        )
        return np.asarray(total / (np.maximum(weight, 0) + 1e-4))

    def first_fit(self, monitor: Monitor) -> start.Start:
        seen, centres = self.seen.astype(np.float32), self.centres - self.centres.mean()
        centres = (centres / self.unit).astype(np.float32)
        return start.first_fit(self.shape, self.anomalies, seen, centres, monitor.tick)

    def filled(self, first: start.Start, grid: Grid, monitor: Monitor) -> Filled:
        seen, counts, low = self.seen, self.seen.sum(axis=0), first.fit
        left = np.sum(np.square(self.anomalies - low), axis=0, where=seen) / (first.left or 1.0)
        own = np.exp(self._nearby(np.log((left + 5) / (counts + 5)), counts, 1))
        own = ((own / own.mean()) ** (_OWN_UNIT / 2)).astype(np.float32)
        whole = np.where(seen, self.anomalies, low)
        offsets = whole.mean(axis=0)
        model = Model(
            self.shape,
            (whole - offsets) / own,
            seen.astype(np.float32),
            first.rank,
            first.error / own,
            max(first.left, 1e-8),
        )
        del whole, low
        centres, units = (
            self.centres + self.unit * offsets.astype(np.float64),
            self.unit * own.astype(np.float64),
        )

        def so_far() -> Factors:
            return Factors.of_matrix((centres + units * model.filled)[:, grid.shown])

        halted = None
        sweeps = int(np.clip(np.sqrt(_VISITS / grid.cells), _FEWEST_SWEEPS, _MOST_SWEEPS))
        for number in range(sweeps):
            try:
                monitor.tick()
            except Halt as halt:
                if not number:
                    raise
                halted = halt.status
                break
            model.sweep()
            misfit = np.linalg.norm(model.residuals[0]) / (np.linalg.norm(model.filled) or 1.0)
            monitor.note("field", model.factors[0].shape[1], float(misfit), so_far)
        mean, errors = model.denoised()
        spread, roughness = variances(model, errors, seen)
        # A lost frame has few ways to be wrong, and the twin may have been lucky in them.
        spread = np.maximum(spread, first.least / own**2)
        noise = np.sqrt(model.noise * roughness.mean(axis=0))
        return Filled(
            centres + units * mean,
            _DOUBT * units * np.sqrt(spread),
            units * noise,
            model.deviations,
            halted,
        )
