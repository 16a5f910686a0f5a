"""Where each row lies in time, and the columns that say so."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from barm._data.clock import DAY
from barm._support.frames import Frame, narwhals, objects
from barm._support.headings import by_heading
from barm._support.types import Floats, Ints
from barm._tables.order import dates
from barm._tables.order.dates import Dates

Texts = Callable[[int, slice], Sequence[str]]
_ALL, _HEAD = slice(None), slice(200)
_COUNTED = re.compile(r"date|datetime|time|timestamp|ts|epoch|unix(_?time\w*)?", re.IGNORECASE)
# Under such a heading, numbers in one of these ranges count time. The unit in seconds follows, and
# the count at which 1970 starts. They are a spreadsheet's days, and Unix time in four units.
_COUNTS = [(2e4, 8e4, DAY, 25_569)] + [(1e8 * k, 4e9 * k, 1 / k, 0) for k in (1, 1e3, 1e6, 1e9)]
_PARTS = "year|yr", "month|mo", "day|dy|doy|[jy]day|day.?of.?year", "hour|hr|hh", "minute", "second"
# Rows are listed in time order if this share of their steps have one direction.
_SORTED = 0.8


class Clock(NamedTuple):
    times: Floats
    """Each row's, in seconds. NaN if it has no date, and its neighbours do not place it."""
    wall: Floats
    """The same on the local clock."""
    doubt: str
    columns: list[int]
    undated: Ints
    """The rows whose dates are absent or unreadable."""
    counts: Floats | None = None
    """The numbers that stand for the times, if there are no dates."""

    @classmethod
    def of(cls, found: Dates, columns: list[int]) -> "Clock":
        times, wall, undated = found.times, found.wall, np.flatnonzero(np.isnan(found.times))
        steps = np.diff(np.delete(times, undated))
        if len(steps) and max(np.mean(steps >= 0), np.mean(steps <= 0)) >= _SORTED:
            times, wall = _between(times), _between(wall)
        return cls(times, wall, found.doubt, columns, undated)

    def of_rows(self, rows: Ints) -> "Clock":
        """For another table, which has these rows and none of the columns."""
        counts = None if self.counts is None else self.counts[rows]
        return Clock(self.times[rows], self.wall[rows], self.doubt, [], self.undated[:0], counts)

    def cautions(self, place: Callable[[int], str], remedy: str) -> list[str]:
        """`remedy` is how to say which of day and month comes first."""
        found = [f"{self.doubt} The day was taken to be first; {remedy}."] if self.doubt else []
        if len(rows := self.undated):
            where = place(rows[0]) + (f" and in {len(rows) - 1:,} more" if len(rows) > 1 else "")
            if np.isnan(self.times).any():
                raise ValueError(f"There is no date in {where}, so its place in time is unknown.")
            found.append(f"There is no date in {where}. The rows beside it gave its time.")
        return found


def _between(times: Floats) -> Floats:
    """With each gap between its neighbours, or in line with them at either end."""
    if len(known := np.flatnonzero(~np.isnan(times))) in (0, 1, len(times)):
        return times
    rows, step = np.arange(len(times)), np.median(np.diff(times[known]) / np.diff(known))
    beyond = rows - np.clip(rows, known[0], known[-1])
    return np.asarray(np.interp(rows, known, times[known]) + step * beyond)


def _numbers(texts: Sequence[str]) -> Floats:
    import pandas as pd

    pointed = np.array([text.replace(",", ".") for text in texts], object)
    return np.asarray(pd.to_numeric(pointed, errors="coerce"), np.float64)


def counting(texts: Sequence[str]) -> tuple[float, float] | None:
    """The unit and the origin, if the texts are numbers that may count time."""
    numbers = _numbers(texts)
    inside = (own[2:] for own in _COUNTS if np.mean((own[0] < numbers) & (numbers < own[1])) > 0.9)
    return next(inside, None)


def _days(
    names: Sequence[str], texts: Texts, first: Sequence[int], order: str | None
) -> tuple[Dates, list[int]] | None:
    """From the `first` columns, from numbers that are dates, or from year, month and day."""
    for column in dict.fromkeys([*first, *range(len(names))]):
        head = [text for text in texts(column, _HEAD) if text]
        packed = head and re.fullmatch(r"(19|20)\d{6,12}(\.0)?", head[0])
        if (packed or (column in first and dates.read(head, order))) and (
            found := dates.read([text.removesuffix(".0") for text in texts(column, _ALL)], order)
        ):
            return found, [column]
    for column in (c for c, name in enumerate(names) if _COUNTED.fullmatch(name.strip())):
        if count := counting(cells := texts(column, _ALL)):
            times = np.round((_numbers(cells) - count[1]) * count[0], 0 if count[1] else 6)
            return Dates(times, times), [column]
    year, month, day = by_heading([name.strip() for name in names], _PARTS[:3])
    if year is None or len(parts := [c for c in (year, month, day) if c is not None]) < 2:
        return None
    y, m, d = (1 if c is None else _numbers(texts(c, _ALL)) for c in (year, month, day))
    months = np.asarray(12 * (y - 1970) + m - 1)
    starts = np.nan_to_num(months).astype("datetime64[M]").astype("datetime64[s]").astype(float)
    valid = (y > 1000) & (y < 10_000) & (m >= 1) & (m <= 12) & (d >= 1) & (d < 367)
    times = np.where(valid, starts + DAY * (d - 1), np.nan)
    return (Dates(times, times), parts) if np.mean(valid) > 0.9 else None


def find(
    names: Sequence[str],
    texts: Texts,
    first: Sequence[int],
    order: str | None = None,
    typed: Mapping[int, Dates] | None = None,
) -> Clock | None:
    """Dates are looked for in the `first` columns, unless some are `typed` as dates already.

    The time of day may follow in the next of those, or in columns for the hour and the minute.
    """
    days = next(((own, [c]) for c, own in (typed or {}).items()), None)
    if not (days := days or _days(names, texts, first, order)):
        return None
    (times, wall, doubt), columns = days
    if np.any(np.nan_to_num(wall) % DAY):
        return Clock.of(*days)
    for column in [c for c in first if c > columns[0]][:1]:
        if not any(re.match(r"\d\d?(:\d\d|\.\d\d\.\d\d)", text) for text in texts(column, _HEAD)):
            continue
        if timed := dates.read([text and f"1970-01-01 {text}" for text in texts(column, _ALL)]):
            # A row with no time of day lies between its neighbours, within its own day.
            exact = wall + timed.wall
            wall = np.where(np.isnan(exact), np.clip(_between(exact), wall, wall + DAY - 1), exact)
            times = times + (wall - days[0].wall) + np.nan_to_num(timed.times - timed.wall)
            return Clock.of(Dates(times, wall, doubt), [*columns, column])
    parts = by_heading([name.strip() for name in names], _PARTS[3:])
    for part, unit, most in zip(parts, (3600, 60, 1), (24, 60, 60), strict=True):
        if part is None or not np.all((numbers := _numbers(texts(part, _ALL))) <= 100 * most):
            break
        numbers = numbers if numbers.max() <= most else numbers // 100 + numbers % 100 / 60
        times, wall, columns = times + unit * numbers, wall + unit * numbers, [*columns, part]
    return Clock.of(Dates(times, wall, doubt), columns)


def _typed(cells: Any) -> Dates:
    zoned = getattr(cells.dtype, "time_zone", None)
    both = cells, cells.dt.replace_time_zone(None) if zoned else cells
    times, wall = (np.array(objects(own.dt.timestamp("us")), np.float64) / 1e6 for own in both)
    return Dates(times, wall)


def of_frame(X: Any, passed: Sequence[int]) -> Clock | None:
    """From a pandas index, or else from the columns that hold no numbers."""
    if not isinstance(X, Frame):
        return None
    nw, levels = narwhals(), []
    for own in map(X.index.get_level_values, range(X.index.nlevels)) if X.index is not None else ():
        if own.dtype.kind == "m":  # Only as an index are durations surely the clock.
            return Clock.of(Dates(times := np.asarray(own.total_seconds(), float), times), [])
        levels.append(nw.from_native(own.to_series(), series_only=True))
    every = levels + [X.column(number) for number in range(X.shape[1])]
    first = [*range(len(levels)), *(len(levels) + number for number in passed)]
    for number in first:
        if str(getattr(native := every[number].to_native(), "dtype", "")).startswith("period"):
            every[number] = nw.from_native(native.dt.to_timestamp(), series_only=True)
    dated = [number for number in first if every[number].dtype in (nw.Datetime, nw.Date)]
    names = [str(name) for name in (*(X.index.names if levels else ()), *X.labels)]

    def texts(column: int, rows: slice) -> list[str]:
        return ["" if cell is None else str(cell).strip() for cell in objects(every[column][rows])]

    found = find(names, texts, first, typed={n: _typed(every[n]) for n in dated[:1]})
    # The levels of the index are numbered after the columns.
    return found and found._replace(columns=[(c - len(levels)) % len(every) for c in found.columns])
