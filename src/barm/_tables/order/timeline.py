"""A table's rows in the order of time, one group after another, and the runs of gaps in them."""

import re
from datetime import timedelta
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from barm._support.types import Array, Bools, Floats, Ints
from barm._tables.order.grid import usual_step

_DURATION = re.compile(r"(\d+(?:\.\d+)?) *([a-z]+)", re.IGNORECASE)
_UNITS = {
    1: "s sec second seconds",
    60: "min minute minutes",
    3600: "h hour hours",
    86_400: "d day days",
    604_800: "w week weeks",
}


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
        groups = (
            np.zeros(count, np.intp)
            if labels is None
            else np.unique(labels, return_inverse=True)[1]
        )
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

    def longer_than(self, gaps: Bools, span: Span) -> Bools:
        """The gaps in longer runs. A run's duration includes any absent rows beside it."""
        if span == Span() or not len(gaps):
            return np.zeros_like(gaps)
        first, last, before, after = self.neighbours(gaps)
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

    def absent(self) -> int:
        """How many steps of a regular clock have no row. An irregular clock has none."""
        if self.times is None or not (step := usual_step(self.times)):
            return 0
        jumps = np.diff(self.times)[np.diff(self.groups) == 0] / step
        regular = len(jumps) and np.mean(np.abs(jumps - jumps.round()) < 0.11) > 0.95
        return int(np.maximum(jumps.round() - 1, 0).sum()) if regular else 0
