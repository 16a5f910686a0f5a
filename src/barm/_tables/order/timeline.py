"""A table's rows in the order of time, one group after another, and the runs of gaps in them."""

import re
from datetime import timedelta
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from barm._data.clock import DAY, MONTH, MONTHLY, Grid, usual_step
from barm._support import memory
from barm._support.types import Array, Bools, Floats, Ints
from barm._tables.columns.groups import numbered

_DURATION = re.compile(r"(\d+(?:\.\d+)?) *([a-z]+)", re.IGNORECASE)
_UNITS = {
    1: "s sec second seconds",
    60: "min minute minutes",
    3600: "h hour hours",
    86_400: "d day days",
    604_800: "w week weeks",
}
# A time of the day or the week is a closed one if it had no row in this many days or weeks.
_REPEATS = 4
# One run of absent rows may be as long as the table, or as this if that is more.
MOST_ABSENT = 10_000


class Absent(NamedTuple):
    """Times that have no row, in order."""

    before: Ints = np.zeros(0, dtype=np.intp)
    """For each, the table's latest row before it."""
    after: Ints = np.zeros(0, dtype=np.intp)
    times: Floats = np.zeros(0)
    stray: int | None = None
    """A row beyond a run that is too long to list, on the side that has fewer rows."""


class Span(NamedTuple):
    """A length of time, in one of two units."""

    rows: float = np.inf
    seconds: float = np.inf

    @classmethod
    def of(cls, given: Any, name: str) -> "Span":
        """From None, a number of rows, a `timedelta` of any library, or a text such as "6h"."""
        if given is None:
            return cls()
        if isinstance(given, np.timedelta64 | timedelta):
            if (seconds := float(np.timedelta64(given) / np.timedelta64(1, "s"))) >= 0:
                return cls(seconds=seconds)
        elif isinstance(given, str) and (parts := _DURATION.fullmatch(given.strip())):
            for unit, words in _UNITS.items():
                if parts[2].lower() in words.split():
                    return cls(seconds=float(parts[1]) * unit)
        elif isinstance(given, Integral | str) and str(given).isdecimal():
            return cls(rows=int(given))
        raise ValueError(
            f"{name} must be a number of rows, or a duration such as 90s, 30min, 6h, 2d or 1w, "
            f"not {given!r}."
        )


class Timeline(NamedTuple):
    """Its methods take and give cells in the table's own order."""

    rows: Ints
    """The table's rows, as they follow each other."""
    groups: Ints
    """For each of those, a number that changes where its group does."""
    times: Floats | None
    """For each of those, its time in seconds, if the table has dates."""

    @classmethod
    def of(cls, times: Floats | None, labels: Array | None, count: int) -> "Timeline":
        groups = np.zeros(count, np.intp) if labels is None else numbered(labels)
        times = None if times is None or np.isnan(times).any() else times
        rows = np.lexsort([np.arange(count) if times is None else times, groups])
        return cls(rows, groups[rows], None if times is None else times[rows])

    def restored(self, cells: Array) -> Array:
        """From the order of `rows` to the table's."""
        found = np.empty_like(cells)
        found[self.rows] = cells
        return found

    def neighbours(self, gaps: Bools) -> tuple[Ints, Ints, Bools, Bools]:
        """In the order of `rows`: the first and last row of each gap's run, and whether a known
        cell of the same group comes before that, and after it."""
        gaps, place = gaps[self.rows], np.arange(len(gaps))[:, None]
        opens = np.diff(self.groups, prepend=-1)[:, None] != 0
        closes = np.roll(opens, -1, axis=0)
        starts, stops = opens | ~np.roll(gaps, 1, axis=0), closes | ~np.roll(gaps, -1, axis=0)
        first = np.maximum.accumulate(np.where(starts, place, 0))
        last = np.minimum.accumulate(np.where(stops, place, len(gaps))[::-1])[::-1]
        return first, last, ~opens[first, 0], ~closes[last, 0]

    def longer_than(self, gaps: Bools, span: Span, *, past: bool = False) -> Bools:
        """The gaps in longer runs. A run's duration includes any absent rows beside it.

        By the `past` alone, a run is only as long as it has become so far.
        """
        if span == Span() or not len(gaps):
            return np.zeros_like(gaps)
        first, last, before, after = self.neighbours(gaps)
        if past:
            last, after = np.arange(len(gaps))[:, None], after & False
        long = last - first + 1 > span.rows
        if span.seconds < np.inf:
            if (times := self.times) is None:
                raise ValueError(
                    "The longest gap is given as a duration, but the rows have no dates. Give it "
                    "as a number of rows."
                )
            steps = (1 - before.astype(int) - after) * usual_step(times)
            long = times[last + after] - times[first - before] + steps > span.seconds
        return np.asarray(gaps & self.restored(long))

    def beyond(self, gaps: Bools) -> Bools:
        """The gaps before the first known cell of their column and group, or after its last."""
        _, _, before, after = self.neighbours(gaps)
        return np.asarray(gaps & self.restored(before != after))

    def absent(self) -> Absent:
        """The steps of a regular clock that have no row. An irregular clock has none.

        Nor does a time of the day or the week at which there never is a row, as at night in a shop.
        """
        if (times := self.times) is None or not (step := usual_step(times)):
            return Absent()
        step = Grid.of(times).step if step > MONTHLY else step
        within = np.diff(self.groups) == 0
        jumps = np.diff(times) / step * within
        whole = np.abs(jumps - jumps.round()) < 0.11
        counts = np.where(whole, np.maximum(jumps.round() - 1, 0), 0).astype(np.intp)
        if not within.any() or whole[within].mean() <= 0.95 or not counts.any():
            return Absent()
        if counts[longest := counts.argmax()] > max(MOST_ABSENT, len(times)):
            group = np.flatnonzero(self.groups == self.groups[longest])
            return Absent(stray=int(self.rows[longest + (longest >= group.mean())]))
        memory.require(4.0 * counts.sum(), "The clock's absent steps", "Check the dates.")
        before = np.repeat(np.arange(len(counts)), counts)
        steps = 1 + np.arange(len(before)) - (np.cumsum(counts) - counts)[before]
        new = times[before] + steps * step
        if step > MONTHLY:
            new = _months_later(times[before], steps * round(step / MONTH))
        kept = np.ones(len(new), dtype=bool)
        for period in (DAY, 7 * DAY):
            if not period % step and np.ptp(times) >= _REPEATS * period:
                phases = ((own - times[0]) / step for own in (new, times))
                kept &= np.isin(*(own.round() % (period / step) for own in phases))
        return Absent(self.rows[before[kept]], self.rows[before[kept] + 1], new[kept])


def _months_later(times: Floats, months: Ints) -> Floats:
    """The last day of a month stays the last."""
    days = (times // DAY).astype("datetime64[D]")
    month = days.astype("datetime64[M]")
    last = (month + months + 1).astype("datetime64[D]") - 1
    later = np.minimum((month + months).astype("datetime64[D]") + (days - month), last)
    later = np.where((days + 1).astype("datetime64[M]") > month, last, later)
    return np.asarray(later.astype(np.int64) * DAY + times % DAY)
