"""Put rows on an even grid of time, so that a day is always the same number of steps."""

from typing import NamedTuple

import numpy as np

from barm._support.types import Array, Floats, Ints

DAY = 86_400
# The mean length of a month. A step beyond the second number is counted in months.
MONTH, MONTHLY = 365.2425 * DAY / 12, 27.5 * DAY
# The grid has at most this many steps for each row. Longer pauses are shortened to make that so.
_MOST_STEPS = 8
# A spacing sets the grid if this share of the rows has it.
_COMMON = 0.05
# Groups lie at least this many empty steps apart, after which little of one is left.
_PAUSE = 12
# Steps are uneven if one is this many times another.
_UNEVEN = 1.5
# Doubles hold a date's seconds to this many decimals.
_DIGITS = 6


def usual_step(times: Floats | None) -> float:
    """The median time between neighbouring rows, in seconds; 0 if there are no dates."""
    steps = np.diff(np.unique(times)).round(_DIGITS) if times is not None else np.zeros(0)
    return float(np.sort(steps)[(len(steps) - 1) // 2]) if len(steps) else 0.0


class Grid(NamedTuple):
    step: float = 0.0
    """In seconds; 0 if the rows had no dates."""
    wall: bool = False
    """Whether the rows follow the local clock, which daylight saving moves, rather than UTC."""

    @classmethod
    def of(cls, times: Floats | None, *, wall: bool = False) -> "Grid":
        """The finest spacing that is common, unless it would leave the grid nearly empty."""
        if times is None or not (usual := usual_step(times)):
            return cls()
        if usual > MONTHLY:  # Months and years differ in length.
            months = usual / MONTH
            return cls(MONTH * round(months) if abs(months / round(months) - 1) < 0.1 else usual)
        jumps = np.diff(np.unique(times)).round(_DIGITS)
        spacings, counts = np.unique(jumps, return_counts=True)
        common = spacings[(counts >= max(_COMMON * len(jumps), 3)) & (spacings <= usual)]
        finest = common[common * _MOST_STEPS >= usual].min(initial=np.inf)
        if finest == np.inf:  # A clock that jitters still means a round number.
            near = np.abs(jumps / usual - 1) < 0.25
            round_ = DAY / max(round(DAY / jumps[near].mean()), 1)
            finest = round_ if abs(round_ / jumps[near].mean() - 1) < 0.02 else usual
        return cls(float(finest), wall)

    def _week(self, steps: float) -> int:
        """The steps of the longest of a week and a day that fits twice in so many; or else 1."""
        lengths = [days * DAY / self.step for days in (7, 1) if self.step]
        return next((int(n) for n in lengths if n == int(n) and 2 * n <= steps), 1)

    def places(self, times: Floats | None, labels: Array | None, rows: int) -> Floats:
        """Each row's place, in steps from the first. Groups follow each other."""
        places = np.arange(rows, dtype=np.float64) if times is None else self._timed(times)
        if labels is None or not rows:
            return places
        known: dict[str, int] = {}
        keys = (label or f"\0{row}" for row, label in enumerate(labels.tolist()))
        codes = np.array([known.setdefault(key, len(known)) for key in keys])
        return self._end_to_end(codes, None if times is None else places)

    def _timed(self, times: Floats) -> Floats:
        if np.isnan(times).any():
            row = int(np.isnan(times).argmax())
            raise ValueError(
                f"Row {row + 1} of the data has no date, so its place in the order is unknown."
            )
        distinct, own = np.unique(times, return_inverse=True)
        jumps = np.diff(distinct) / (self.step or usual_step(times) or 1.0)
        if self.step > MONTHLY:
            jumps = np.maximum(np.round(jumps), 1)
        most = _MOST_STEPS * len(times) + 1000
        while jumps.sum() > most:
            longest = max(jumps.max() // 2, 1)
            whole = self._week(longest)  # Whole weeks are taken out, so cycles keep their phase.
            jumps = jumps - np.ceil(np.maximum(jumps - longest, 0) / whole) * whole
        return np.asarray(np.append(0, np.cumsum(jumps))[own])

    def _end_to_end(self, codes: Ints, own: Floats | None) -> Floats:
        order, counts = np.argsort(codes, kind="stable"), np.bincount(codes)
        starts = np.cumsum(counts) - counts
        steps = np.arange(len(codes), dtype=np.float64) if own is None else own[order]
        first, last = (ends.reduceat(steps, starts) for ends in (np.minimum, np.maximum))
        whole = 1 if own is None else self._week(float(np.median(last - first)))
        first = first // whole * whole
        spans = np.ceil((last - first + 1 + _PAUSE) / whole) * whole
        steps = steps + (np.cumsum(spans) - spans - first)[codes[order]]
        return np.asarray(steps[np.argsort(order)])


def slots(coordinate: Array, *, distinct: bool) -> Ints:
    """Where a coordinate's values lie on an even grid. Labels count as even.

    Unless the slots must be `distinct`, times may repeat, and come in any order.
    """
    even = np.arange(len(coordinate))
    if coordinate.dtype.kind == "O" and len(even) and hasattr(coordinate[0], "calendar"):
        coordinate = np.array([(each - coordinate[0]).total_seconds() for each in coordinate])
    if coordinate.dtype.kind not in "iufMm" or len(even) < 3:
        return even
    timed = coordinate.dtype.kind in "Mm"
    times = (
        (coordinate - coordinate[0]) / np.timedelta64(1, "s") if timed else coordinate.astype(float)
    )
    if not np.isfinite(times).all() or not np.ptp(times):
        return even
    jumps = np.diff(times) * np.sign(times[-1] - times[0])
    steady = 0 < jumps.min() <= jumps.max() < _UNEVEN * jumps.min()
    if timed and not (distinct or steady):
        return np.rint(Grid.of(times).places(times, None, len(times))).astype(np.intp)
    if steady or not jumps.min() > 0:
        return even
    unit = max(np.median(jumps[jumps < _UNEVEN * jumps.min()]), jumps.mean() / _MOST_STEPS)
    return np.append(0, np.cumsum(np.maximum(np.round(jumps / unit), 1))).astype(np.intp)
