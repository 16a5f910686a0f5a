"""Read a column of dates. pandas parses them, in a form that is settled once for the column."""

import calendar
import re
from typing import Any, NamedTuple

import numpy as np

from barm._data.clock import DAY, usual_step
from barm._support.types import Floats

ORDERS = "dmy", "mdy", "ymd"
TOKEN = re.compile(r"\d+|[A-Za-z]+|.")
_ZONE = re.compile(r"(?:[:.T]\d\d+|[AP]M) *(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$", re.I)
_NAMES = {"%B": calendar.month_name[1:], "%b": calendar.month_abbr[1:], "%bt": ["Sept"]}
_NAMES |= {"%A": calendar.day_name[:], "%a": calendar.day_abbr[:], "%p": ["AM", "PM"]}
_WORDS = {name.lower(): code for code, names in _NAMES.items() for name in names}
# What else a date may hold. A zone that is given by its name is taken to be the same throughout.
_FILLER = re.compile(r"[^A-Za-z%]+|T|h|at|st|[nr]d|th|[A-Z]{1,3}T")
# Forms are looked for in a sample of this many cells.
_SAMPLE = 100
# A column of dates may have this share of other cells.
_UNREADABLE = 0.1
# One reading is the regular one if it fills its grid of times this many times as well as another.
_LEAD = 1.5


class Dates(NamedTuple):
    """In seconds, with NaN where a cell is no date."""

    times: Floats
    wall: Floats
    """On the local clock, rather than in UTC."""
    doubt: str = ""
    """A sentence, if day and month could as well be swapped."""


def _form(text: str, order: str) -> str | None:
    """The text's format, as `strptime` has it. `order` applies unless the year comes first."""
    if re.fullmatch(r"\d{4}-?Q[1-4]", text):
        return "mixed"
    zone = _ZONE.search(text)
    tokens = TOKEN.findall(text[: zone.start("zone")] if zone else text)
    words = [_WORDS.get(token.lower(), "") for token in tokens]
    sizes, named = [len(t) for t in tokens if t.isdigit()], "%b" in "".join(words).lower()
    stray = any(not (w or _FILLER.fullmatch(t)) for t, w in zip(tokens, words, strict=True))
    if stray or not sizes or (sizes[0] > 4 and not re.match(r"(19|20)\d{6}", text)):
        return None
    fields = "ymd" if sizes[0] >= 4 else order
    if sizes[0] <= 4 and len(sizes) + named < 3:  # A month of a year.
        if not (named or (len(sizes) == 2 and 4 in sizes and "." not in text)):
            return None
        fields = fields.replace("d", "")
    codes = [
        *(fields.replace("m", "") if named else fields),
        *("IMSf" if "%p" in words else "HMSf"),
    ]
    form = ""
    for token, word in zip(tokens, words, strict=True):
        left = len(token) if token.isdigit() and codes else 0
        form += "" if left else word or token
        while left > 0 and codes:  # Fields may be packed together, as in 20240131.
            code = "Y" if (code := codes.pop(0)) == "y" and left >= 4 else code
            form += "24" if code == "H" and token[-left:][:2] == "24" else f"%{code}"
            left -= {"Y": 4, "f": left}.get(code, 2)
    return form + ("" if not zone else "%Z" if zone["zone"].upper() in ("UTC", "GMT") else "%z")


def _seconds(texts: Any, form: str, **options: bool) -> Floats:
    import pandas as pd

    if form.endswith("%z") and re.search(r"[-+]\d\d$", texts[0]):
        texts = texts + ":00"
    found = pd.to_datetime(texts, format=form, utc=True, errors="coerce", **options)
    if "%y" in form and len(years := np.unique(found.dropna().year)) > 1:
        jumps = np.diff(years, append=years[0] + 100)  # The longest lies outside the record.
        found = found.where(found.year <= years[jumps.argmax()], found - pd.DateOffset(years=100))
    micro = found.as_unit("us").asi8 / 1e6
    return np.where(found.isna(), np.nan, micro + DAY * ("24" in form))


def _reading(texts: Any, order: str) -> Dates:
    """A column may have a few forms, as when its midnights have no time of day."""
    (times, wall), tried = np.full((2, len(texts)), np.nan), {None}
    while len(left := np.flatnonzero(np.isnan(times) & (texts != ""))):
        forms = ((row, _form(texts[row], order)) for row in left[:: len(left) // _SAMPLE + 1])
        first, form = next((own for own in forms if own[1] not in tried), (0, None))
        if form is None or len(tried) > len(ORDERS) * 4:
            break
        tried.add(form)  # type: ignore[arg-type]
        left = np.append(first, left)
        times[left] = wall[left] = _seconds(texts[left], form)
        if form.endswith("%z") and len(read := left[~np.isnan(times[left])]):
            wall[read] = _seconds(texts[read], form[:-2].rstrip(), exact=False)
    return Dates(times, wall)


def _is_read(texts: Any, times: Floats) -> bool:
    count, read = np.count_nonzero(texts != ""), np.count_nonzero(~np.isnan(times))
    return bool(2 * read > count and count - read <= max(_UNREADABLE * count, 1))


def _regularity(times: Floats) -> float:
    """The share of the steps of their usual length that these times take up."""
    times = np.unique(times[~np.isnan(times)])
    return min((len(times) - 1) * usual_step(times) / np.ptp(times), 1) if len(times) > 1 else 1.0


def read(cells: Any, order: str | None = None) -> Dates | None:
    """None unless the texts are dates. Without an `order`, it is that whose steps are regular."""
    texts = np.asarray(cells, dtype=object)
    some = (given := texts[texts != ""])[:: len(given) // _SAMPLE + 1]
    distinct = {tuple(_form(t, own) for t in some): own for own in ([order] if order else ORDERS)}
    possible = [own for own in distinct.values() if _is_read(some, _reading(some, own).times)]
    found = {own: _reading(texts, own) for own in possible}
    scores = {o: _regularity(own.times) for o, own in found.items() if _is_read(texts, own.times)}
    regular = [own for own in scores if _LEAD * scores[own] > max(scores.values())]
    if not regular:
        return None
    unread = {own: np.isnan(found[own].times).sum() for own in regular}
    best = found[min(regular, key=unread.__getitem__)]
    if "dmy" in unread and unread["dmy"] == unread.get("mdy"):
        one, other = (np.diff(found[own].times) for own in ORDERS[:2])
        if not np.allclose(one, other, rtol=0.01, equal_nan=True):
            doubt = f"Dates such as {given[-1]} may have the day or the month first."
            return best._replace(doubt=doubt)
    return best
