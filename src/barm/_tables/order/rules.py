"""What the columns of a time series always do, and so what their fills should do too.

A meter never counts backwards, and a solar panel gives nothing at night. A rule gives way where
the table that is being filled breaks it, or where the model clearly contradicts it.
"""

from dataclasses import dataclass

import numpy as np

from barm._data.clock import DAY, usual_step
from barm._data.constraints import Ranges, contradicted
from barm._support.types import Bools, Floats, Ints
from barm._tables.order.timeline import Timeline

# A rule must have been kept this many times. Chance puts eight values in order once in 20,000.
_KEPT = 8
# A day is cut into this many parts at least, and at most.
_PARTS = 4, 288
# A column rests if it is at its least value throughout this share of the day.
_RESTING = 1 / 8


@dataclass(frozen=True, eq=False)
class Rules:
    trends: Floats
    """For each column: 1 if it never falls, −1 if it never rises, and otherwise 0."""
    restarts: Floats
    """The second of the day at which such a column starts afresh; NaN if it never does."""
    rest: Floats
    """For each part of the day and each column, the value that it always has then; else NaN."""

    @classmethod
    def none(cls, width: int) -> "Rules":
        return cls(np.zeros(width), np.full(width, np.nan), np.zeros((0, width)))

    @classmethod
    def learned(cls, X: Floats, numbers: Bools, line: Timeline) -> "Rules":
        X, step = np.where(numbers, X, np.nan)[line.rows], usual_step(line.times)
        count = min(round(DAY / step), _PARTS[1]) if step else 0
        trends, restarts, _ = vars(cls.none(X.shape[1])).values()
        rest = np.full((count if count >= _PARTS[0] else 0, X.shape[1]), np.nan)
        for column in np.flatnonzero(np.sum(~np.isnan(X), axis=0) >= _KEPT):
            values = X[seen := ~np.isnan(X[:, column]), column]
            for restart in (np.nan, *(_restart(X[:, column], line.times) if len(rest) else ())):
                signs = np.sign(np.diff(values))[np.diff(_spans(line, restart)[seen]) == 0]
                if not trends[column] and abs(signs.sum()) == np.count_nonzero(signs) >= _KEPT - 1:
                    trends[column], restarts[column] = np.sign(signs.sum()), restart
            if len(rest) and line.times is not None:
                rest[:, column] = _resting(values, line.times[seen], count)
        return cls(trends, restarts, rest)

    def bounds(
        self,
        X: Floats,
        estimate: tuple[Floats, Floats],
        ranges: Ranges,
        line: Timeline,
        *,
        past: bool,
    ) -> tuple[Floats, Floats]:
        """The least and the greatest fill of each cell, given the model's means and deviations."""
        X, mean, deviation = (own[line.rows] for own in (X, *estimate))

        def ever(cells: Bools) -> Bools:
            return np.asarray(np.logical_or.accumulate(cells) if past else cells.any(axis=0))

        low = np.where(ever(ranges.low > X), -np.inf, ranges.low + np.zeros(X.shape))
        high = np.where(ever(ranges.high < X), np.inf, ranges.high + np.zeros(X.shape))
        if len(self.rest) and line.times is not None:
            rest = self.rest[parts := _parts(line.times, len(self.rest))]
            broken = np.abs(X - rest) > 0
            for rows in (parts == part for part in np.unique(parts)):
                rest[rows] = np.where(ever(broken[rows]), np.nan, rest[rows])
            # A model of a smooth curve is much less sure of a rest than of a sign.
            rest[broken.any(axis=1, keepdims=True) | contradicted(mean, deviation / 2, rest)] = (
                np.nan
            )
            low, high = np.fmax(low, rest), np.fmin(high, rest)
        doubted = contradicted(mean, deviation, np.clip(mean, low, high))
        low, high = np.where(doubted, -np.inf, low), np.where(doubted, np.inf, high)
        for column in np.flatnonzero(self.trends):
            sign, spans = self.trends[column], _spans(line, self.restarts[column])
            before, after = _brackets(sign * X[:, column], spans, past)
            ends = np.isinf(before) | np.isinf(after)
            own = sign * mean[:, column]
            free = (before > after) | (
                ends & contradicted(own, deviation[:, column], np.clip(own, before, after))
            )
            least, most = np.sort(
                sign * np.where(free, [[-np.inf], [np.inf]], [before, after]), axis=0
            )
            low[:, column], high[:, column] = (
                np.maximum(low[:, column], least),
                np.minimum(high[:, column], most),
            )
        return line.restored(low), line.restored(high)

    def in_order(self, values: Floats, gaps: Bools, line: Timeline, *, past: bool) -> Floats:
        """The fills of one gap of a meter are put in its order."""
        values = values[line.rows]
        for column in np.flatnonzero(self.trends * gaps.any(axis=0)):
            own, filled = self.trends[column] * values[:, column], gaps[line.rows, column]
            spans = _spans(line, self.restarts[column])
            before, after = _brackets(np.where(filled, np.nan, own), spans, past)
            kept = filled & (before <= own) & (own <= after)
            edges = np.flatnonzero(np.diff(kept, prepend=False) | (np.diff(spans, prepend=-1) != 0))
            for run in (run for run in np.split(np.arange(len(own)), edges)[1:] if kept[run[0]]):
                own[run] = np.maximum.accumulate(own[run]) if past else np.sort(own[run])
            values[:, column] = self.trends[column] * own
        return line.restored(values)


def _parts(times: Floats, count: int) -> Ints:
    return np.asarray(np.round(times * (count / DAY)).astype(np.intp) % count)


def _spans(line: Timeline, restart: float) -> Ints:
    """A number for each row, which changes where its group does, or at the daily `restart`."""
    changes = np.diff(line.groups, prepend=-1) != 0
    if line.times is not None and not np.isnan(restart):
        changes |= np.diff((line.times - restart) // DAY, prepend=0) != 0
    return np.cumsum(changes)


def _restart(values: Floats, times: Floats | None) -> list[float]:
    """The time of day of the largest step between neighbours, if several days show one."""
    steps = np.nan_to_num(np.abs(np.diff(values)))
    return [] if times is None or np.ptp(times) < 2 * DAY else [times[1 + steps.argmax()] % DAY]


def _brackets(values: Floats, spans: Ints, past: bool) -> tuple[Floats, Floats]:
    """The known value before each row and that after it, within its span; or else infinities."""
    place, found = np.arange(len(values)), []
    for way in (1, -1):
        own, span = values[::way], spans[::way]
        last = np.maximum.accumulate(np.where(np.isnan(own), 0, place))
        missing = np.isnan(own[last]) | (span[last] != span) | (past and way < 0)
        found.append(np.where(missing, -way * np.inf, own[last])[::way])
    return found[0], found[1]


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
