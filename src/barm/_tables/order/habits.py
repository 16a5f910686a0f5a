"""What a log's columns always do, and so what their fills must do too.

A meter never counts backwards, and a solar panel gives nothing at night.
"""

from dataclasses import dataclass

import numpy as np

from barm._support.types import Bools, Floats, Ints
from barm._tables.order.grid import DAY, usual_step
from barm._tables.order.timeline import Timeline

# A habit must have been kept this many times. Chance puts eight values in order once in 20,000.
_KEPT = 8
# A day is cut into this many parts at least, and at most.
_PARTS = 4, 288
# A column rests if it is at its least value throughout this share of the day.
_RESTING = 1 / 8


@dataclass(frozen=True, eq=False)
class Habits:
    trends: Floats
    """For each column: 1 if it never falls, −1 if it never rises, and otherwise 0."""
    rest: Floats
    """For each part of the day and each column, the value that it always has then; else NaN."""

    @classmethod
    def none(cls, width: int) -> "Habits":
        return cls(np.zeros(width), np.zeros((0, width)))

    @classmethod
    def learned(cls, X: Floats, numbers: Bools, line: Timeline) -> "Habits":
        X, step = np.where(numbers, X, np.nan)[line.rows], usual_step(line.times)
        count = min(round(DAY / step), _PARTS[1]) if step else 0
        trends, rest = (
            np.zeros(X.shape[1]),
            np.full((count * (count >= _PARTS[0]), X.shape[1]), np.nan),
        )
        for column in np.flatnonzero(np.sum(~np.isnan(X), axis=0) >= _KEPT):
            values = X[seen := ~np.isnan(X[:, column]), column]
            signs = np.sign(np.diff(values))[np.diff(line.groups[seen]) == 0]
            if abs(signs.sum()) == np.count_nonzero(signs) >= _KEPT - 1:
                trends[column] = np.sign(signs.sum())
            if len(rest) and line.times is not None:
                rest[:, column] = _resting(values, line.times[seen], count)
        return cls(trends, rest)

    def resting(self, line: Timeline, width: int) -> Floats:
        """For each cell of the table, the value that its time of day fixes; else NaN."""
        if not len(self.rest) or line.times is None:
            return np.full((len(line.rows), width), np.nan)
        return line.restored(self.rest[_parts(line.times, len(self.rest))])

    def kept(self, values: Floats, gaps: Bools, line: Timeline) -> Floats:
        """The values, with those in the gaps moved so as to keep the habits."""
        rest = self.resting(line, gaps.shape[1])
        values = np.where(gaps & ~np.isnan(rest), rest, values)
        for column in np.flatnonzero(self.trends * gaps.any(axis=0)):
            own = (self.trends[column] * values[:, column])[line.rows]
            for group in np.split(np.arange(len(own)), np.flatnonzero(np.diff(line.groups)) + 1):
                own[group] = _rising(own[group], gaps[line.rows[group], column])
            values[:, column] = self.trends[column] * line.restored(own)
        return values


def _parts(times: Floats, count: int) -> Ints:
    return np.asarray(np.round(times * (count / DAY)).astype(np.intp) % count)


def _resting(values: Floats, times: Floats, count: int) -> Floats:
    """A column that is mostly at its least value, as rain is, may be so in any part by chance."""
    parts, idle = _parts(times, count), values == values.min()
    seen, busy = np.bincount(parts, None, count), np.bincount(parts, ~idle, count)
    days = np.bincount(
        np.unique(parts + count * (times // DAY).astype(np.intp)) % count, None, count
    )
    always = (busy == 0) & (days >= _KEPT)
    usual = busy.sum() / max(seen[busy > 0].sum(), 1)
    always &= usual > 0.5 and always.mean() >= _RESTING
    return np.where(always, values.min(), np.nan)


def _rising(values: Floats, gaps: Bools) -> Floats:
    """Fills lie between the known values on either side, and never fall."""
    low = np.maximum.accumulate(np.where(gaps, -np.inf, values))
    high = np.minimum.accumulate(np.where(gaps, np.inf, values)[::-1])[::-1]
    if np.any(low > high):  # These rows do not have the habit.
        return values
    return np.sort(np.clip(values, low, high))
