"""Write further times as a column writes its own."""

import re
from collections.abc import Callable, Sequence
from datetime import date, datetime, time, timedelta
from typing import Any

import numpy as np

from barm._support.types import Floats, Ints
from barm._tables.order.clock import EPOCH_SERIAL, serial_seconds
from barm._tables.order.grid import DAY

Part = Callable[[datetime], str]

_TOKEN = re.compile(r"\d+|[^\W\d_]+|.")
_LOOKED_AT = 400
# In the order in which they are preferred, where the known times fit several.
_CODES = "%Y %m %d %H %M %S %y %I %b %B %p %Y%m%d %Y%m%d%H %Y%m%d%H%M %Y%m%d%H%M%S %H%M %H%M%S"
_STYLES: tuple[Callable[[str], str], ...] = (
    str,
    lambda text: text.lstrip("0") or "0",
    str.upper,
    str.lower,
)


def _moment(seconds: float) -> datetime:
    return datetime(1970, 1, 1) + timedelta(seconds=seconds)


def _parts(texts: Sequence[str], moments: Sequence[datetime]) -> dict[int, Part]:
    """How to write each token of these texts that follows the clock, by its position."""
    found: dict[int, Part] = {}
    codes = _CODES.split()
    for position, tokens in enumerate(zip(*map(_TOKEN.findall, texts), strict=False)):
        for code in codes:
            plain = [moment.strftime(code) for moment in moments]
            if style := next((s for s in _STYLES if tuple(map(s, plain)) == tokens), None):
                found[position] = lambda moment, c=code, s=style: s(moment.strftime(c))  # type: ignore[misc]
                codes.remove(code)
                break
    return found


def later_texts(texts: Sequence[str], wall: Floats, models: Ints, delays: Floats) -> list[str]:
    """The texts of the rows `models`, each moved on by its delay in seconds.

    `wall` has each row's time as its text shows it. A zone stays that of the model.
    """
    if serial_seconds(texts[:_LOOKED_AT]) is not None:
        return [f"{day:.15g}" for day in (wall[models] + delays) / DAY + EPOCH_SERIAL]
    some = np.random.default_rng(0).permutation(len(texts))[:_LOOKED_AT].tolist()
    parts = _parts([texts[row] for row in some], [_moment(wall[row]) for row in some])
    found = []
    for row, moment in zip(models.tolist(), map(_moment, wall[models] + delays), strict=True):
        tokens = enumerate(_TOKEN.findall(texts[row]))
        found.append("".join(parts[at](moment) if at in parts else own for at, own in tokens))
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
