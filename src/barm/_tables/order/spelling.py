"""Write further times as a column writes its own."""

from collections.abc import Callable, Sequence
from datetime import date, datetime, time, timedelta
from functools import partial
from typing import Any

import numpy as np

from barm._support.types import Floats, Ints
from barm._tables.order import dates
from barm._tables.order.clock import counting

Part = Callable[[datetime], str]

_LOOKED_AT = 400
# In the order in which they are preferred, where the known times fit several.
_CODES = "%Y %m %d %H %M %S %f %y %I %b %B %p %a %A %j %H%M %H%M%S"
_PACKED = [f"%Y%m%d{'%H%M%S'[:length]}" for length in (0, 2, 4, 6)]
_STYLES: tuple[Callable[[str], str], ...] = (
    str,
    lambda text: text.lstrip("0") or "0",
    str.upper,
    str.lower,
)
# A fraction of a second has at least so many digits.
_FRACTIONS = [partial(lambda n, text: text.rstrip("0").ljust(n, "0"), n) for n in range(1, 10)]


def _moment(seconds: float) -> datetime:
    return datetime(1970, 1, 1) + timedelta(seconds=seconds)


def _parts(texts: Sequence[str], moments: Sequence[datetime]) -> dict[int, Part]:
    """How to write each token of these texts that follows the clock, by its position."""
    found: dict[int, Part] = {}
    codes = _CODES.split() + _PACKED
    for position, tokens in enumerate(zip(*map(dates.TOKEN.findall, texts), strict=False)):
        for code in codes:
            plain = [moment.strftime(code) for moment in moments]
            styles = _FRACTIONS if code == "%f" else _STYLES
            if style := next((s for s in styles if tuple(map(s, plain)) == tokens), None):
                found[position] = lambda moment, c=code, s=style: s(moment.strftime(c))  # type: ignore[misc]
                codes.remove(code)
                break
    return found


def later_texts(texts: Sequence[str], wall: Floats, models: Ints, delays: Floats) -> list[str]:
    """The texts of the rows `models`, each moved on by its delay in seconds.

    `wall` has each row's time as its text shows it. A zone stays that of the model.
    """
    if not dates.read(texts[:_LOOKED_AT]) and (count := counting(texts[:_LOOKED_AT])):
        numbers = (wall[models] + delays) / count[0] + count[1]
        return [np.format_float_positional(own, 15, False, False, "-") for own in numbers]
    # Only the fullest texts are followed, since others may leave out a time or a fraction.
    some = np.random.default_rng(0).permutation(len(texts))[:_LOOKED_AT].tolist()
    most = max(len(dates.TOKEN.findall(texts[row])) for row in some)
    some = [row for row in some if len(dates.TOKEN.findall(texts[row])) == most]
    parts = _parts([texts[row] for row in some], [_moment(wall[row]) for row in some])
    found = []
    for row, moment in zip(models.tolist(), map(_moment, wall[models] + delays), strict=True):
        tokens = dates.TOKEN.findall(texts[row])
        tokens = tokens if len(tokens) >= most else dates.TOKEN.findall(texts[some[0]])
        found.append(
            "".join(parts[at](moment) if at in parts else t for at, t in enumerate(tokens))
        )
    return found


def later_cells(
    cells: Sequence[Any], texts: Sequence[str], wall: Floats, models: Ints, delays: Floats
) -> list[Any]:
    """The same for a column whose `cells` may be dates, times or numbers, and not only texts."""
    found: list[Any] = []
    spelled = later_texts(texts, wall, models, delays)
    for row, delay, text in zip(models.tolist(), delays.tolist(), spelled, strict=True):
        model, moment = cells[row], _moment(wall[row] + delay)
        if isinstance(model, datetime) and model.tzinfo:
            found.append(datetime.fromtimestamp(model.timestamp() + delay, model.tzinfo))
        elif isinstance(model, date):
            found.append(moment if isinstance(model, datetime) else moment.date())
        elif isinstance(model, time):
            found.append(moment.time())
        elif isinstance(model, int | float):
            found.append(int(text) if text.isdecimal() else float(text))
        else:
            found.append(text)
    return found
