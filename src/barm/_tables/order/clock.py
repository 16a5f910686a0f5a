"""Where each row lies in time, read from its date."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime
from itertools import takewhile
from typing import Any

import numpy as np

from barm._support.frames import Frame, narwhals, objects
from barm._support.types import Floats

_DAY = re.compile(r"(\d{1,4})[-/.](\d\d?)(?:[-/.](\d{1,4}))?(?:[ T]+(.+))?")
_PACKED = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:T?(\d\d)(\d\d)?(\d\d)?)?(?:\.0)?")
_MONTHS = "january february march april may june july august september october november december"
_DAY_FIRST = r"(?P<day>\d\d?)[- ](?P<month>[a-z]{3,9})\.?"
_MONTH_FIRST = r"(?P<month>[a-z]{3,9})\.? (?P<day>\d\d?)"
_NAMED = [
    re.compile(rf"{start},?[- ](?P<year>\d\d(?:\d\d)?)(?P<time>,? .+)?", re.IGNORECASE)
    for start in (_DAY_FIRST, _MONTH_FIRST)
]
# Under these headings, numbers in this range are a spreadsheet's count of days.
_HEADINGS, _SERIALS = ("date", "datetime", "time", "timestamp"), (20_000, 80_000)
# The count at which 1970 starts.
EPOCH_SERIAL = 25_569
_PARTS = ("year", "month", "day", "hour", "minute")
_ZONE = re.compile(r"(?<=[:.]\d\d)\d*\s*(z|utc|[-+]\d\d:?\d\d)$", re.IGNORECASE)
_CLOCK = re.compile(
    r"(\d\d?)[:.](\d\d)(?:[:.](\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(z|utc|[-+]\d\d:?\d\d)?", re.I
)


def on_the_wall(texts: Sequence[str]) -> list[str]:
    """Dates without their zones."""
    return [_ZONE.sub("", text) if ":" in text else text for text in texts]


def clock_seconds(text: str) -> float:
    """A time of day, from midnight in its zone's UTC."""
    if not (parts := _CLOCK.fullmatch(text)):
        raise ValueError(text)
    hours, zone = int(parts[1]), (parts[5] or "z").replace(":", "")
    hours = hours % 12 + 12 * (parts[4].lower() == "pm") if parts[4] else hours
    offset = (
        int(zone[0] + "1") * (3600 * int(zone[1:3]) + 60 * int(zone[3:])) if zone[0] in "+-" else 0
    )
    return 3600 * hours + 60 * int(parts[2]) + float(parts[3] or 0) - offset


def _plain(text: str) -> str:
    """A date that is packed, or that names its month, as year-month-day. Other texts stay."""
    if parts := _PACKED.fullmatch(text):
        return "{}-{}-{} {}:{}:{}".format(*parts.groups("00"))
    for parts in filter(None, (form.fullmatch(text) for form in _NAMED)):
        for month, name in enumerate(_MONTHS.split(), start=1):
            if name.startswith(parts["month"].lower()):
                year = parts["year"] if len(parts["year"]) > 2 else f"20{parts['year']}"
                return f"{year}-{month}-{parts['day']}{(parts['time'] or '').lstrip(',')}"
    return text


def serial_seconds(texts: Sequence[str]) -> Floats | None:
    try:
        days = np.array([float(text or "nan") for text in texts])
    except ValueError:
        return None
    known = days[~np.isnan(days)]
    within = len(known) and _SERIALS[0] < known.min() and known.max() < _SERIALS[1]
    return np.round((days - EPOCH_SERIAL) * 86_400) if within else None


def seconds(texts: Sequence[str]) -> Floats | None:
    """None unless the texts are dates; NaN for an empty one.

    Of day-first and month-first, it takes the reading that is valid and makes fewer jumps.
    """
    found = {text: _DAY.fullmatch(_plain(text)) for text in dict.fromkeys(texts) if text}
    matches = {text: parts for text, parts in found.items() if parts}
    if not found or len(matches) < len(found):
        return None
    readings = []
    for order in ((1, 2, 3), (3, 2, 1), (3, 1, 2)):
        try:
            known = {text: _moment(parts, order) for text, parts in matches.items()}
        except ValueError:
            continue
        readings.append(np.array([known.get(text, np.nan) for text in texts]))
    return min(readings, key=lambda own: np.nansum(np.abs(np.diff(own))), default=None)


def _moment(parts: re.Match[str], order: tuple[int, int, int]) -> float:
    year, month, day = (parts[number] for number in order)
    if year is None or (len(year) != 4 and order[0] == 1) or (not parts[3] and "." in parts[0]):
        raise ValueError(parts[0])
    date = datetime(int(year) + 2000 * (len(year) < 3), int(month), int(day or 1), tzinfo=UTC)
    return date.timestamp() + (clock_seconds(parts[4]) if parts[4] else 0)


def from_texts(columns: Iterable[Sequence[str]]) -> tuple[Floats, list[int]] | None:
    """The first column of dates, with the times of day in the next one if it has those."""
    found: tuple[Floats, list[int]] | None = None
    for number, texts in enumerate(columns):
        if found:
            if all(map(_CLOCK.fullmatch, own := set(texts) - {""})) and own:
                known = {text: clock_seconds(text) for text in own}
                times = found[0] + [known.get(text, np.nan) for text in texts]
                # A row with no time of day lies between its neighbours, within its own day.
                timed = np.flatnonzero(~np.isnan(times))
                between = (
                    np.interp(np.arange(len(times)), timed, times[timed]) if len(timed) else times
                )
                within = np.clip(between, found[0], found[0] + 86_399)
                return np.where(np.isnan(times), within, times), [*found[1], number]
            break
        if seconds(texts[:50]) is not None and (dates := seconds(texts)) is not None:
            found = dates, [number]
    return found


def from_columns(
    names: Sequence[str], texts: Callable[[int, slice], Sequence[str]], first: Sequence[int]
) -> tuple[Floats, list[int]] | None:
    """From the `first` columns; else from numbers that are dates, or year, month and day."""
    if found := from_texts(texts(column, slice(None)) for column in first):
        return found[0], [first[number] for number in found[1]]
    for column in range(len(names)):
        packed = all(map(_PACKED.fullmatch, texts(column, slice(5))))
        if packed and (times := seconds(texts(column, slice(None)))) is not None:
            return times, [column]
    lower = [name.strip().lower() for name in names]
    for column in (number for number, name in enumerate(lower) if name in _HEADINGS):
        if (times := serial_seconds(texts(column, slice(None)))) is not None:
            return times, [column]
    parts = [lower.index(part) for part in takewhile(lower.__contains__, _PARTS)]
    if len(parts) < 2:
        return None
    try:
        numbers = ([int(float(t)) for t in texts(column, slice(None))] for column in parts)
        rows = ((*row, 1, 0, 0)[:3] + (*row[3:], 0, 0)[:2] for row in zip(*numbers, strict=True))
        moments = [
            datetime(y, m, d, tzinfo=UTC).timestamp() + 3600 * h + 60 * s for y, m, d, h, s in rows
        ]
    except (ValueError, OverflowError):
        return None
    return np.array(moments), parts


def of_frame(X: Any, passed: Sequence[int], *, wall: bool = False) -> Floats | None:
    """Seconds, from a pandas index of times or else from the columns that pass through.

    On the `wall`, they are those of the local clock rather than of UTC.
    """
    if not isinstance(X, Frame):
        return None
    nw, levels = narwhals(), []
    for number in range(0 if X.index is None else X.index.nlevels):
        own = X.index.get_level_values(number)
        own = own.to_timestamp() if hasattr(own, "to_timestamp") else own
        if own.dtype.kind == "m":  # Only as an index are durations surely the clock.
            return np.asarray(own.total_seconds(), np.float64)
        if own.dtype.kind in "MO":
            levels.append(nw.from_native(own.to_series(), series_only=True))
    columns = levels + [X.column(number) for number in passed]
    for number, cells in enumerate(columns):
        if cells.dtype in (nw.Datetime, nw.Date):
            if wall and getattr(cells.dtype, "time_zone", None):
                cells = cells.dt.replace_time_zone(None)
            times = np.array(objects(cells.dt.timestamp("us")), np.float64) / 1e6
            timed = from_texts([["2000-01-01"] * len(X), *map(_texts, columns[number + 1 :][:1])])
            return np.asarray(times + (timed[0] - timed[0].min() if timed else 0))
    every = levels + [X.column(number) for number in range(X.shape[1])]
    first = [*range(len(levels)), *(len(levels) + number for number in passed)]
    names = [""] * len(levels) + [str(label) for label in X.labels]
    read = on_the_wall if wall else list
    found = from_columns(names, lambda column, rows: read(_texts(every[column][rows])), first)
    return found[0] if found else None


def _texts(cells: Any) -> list[str]:
    return ["" if value is None else str(value).strip() for value in objects(cells)]
