"""Which columns of a table hold the users, the items and the ratings."""

import re
from collections.abc import Sequence

from barm._support.headings import by_heading

_HEADINGS = (
    r"(user|customer|reviewer)[ _-]?(id|name)?|uid",
    r"(item|movie|product|book)[ _-]?(id)?|iid|asin|isbn",
    r"((user|item|movie|product|book)[ _-]?)?ratings?|score|stars",
)
# What pandas, Polars and Parquet call a saved index.
_INDEX = r"|index|level_0|unnamed: \d+|__index_level_\d+__"


def named(headings: Sequence[str]) -> list[int | None]:
    """The column of each of the three, where exactly one heading says so."""
    return by_heading([name.strip() for name in headings], _HEADINGS)


def choose(headings: Sequence[str], count: int) -> list[int]:
    """The first `count` of them: by heading, else the other columns in order. Fewer if too few."""
    own = named(headings)
    others = [column for column in range(len(headings)) if column not in own]
    spare = len(others) > own[:count].count(None)
    if spare and any(headings) and re.fullmatch(_INDEX, headings[others[0]], re.IGNORECASE):
        del others[0]
    rest = iter(others)
    chosen = (next(rest, None) if column is None else column for column in own[:count])
    return [column for column in chosen if column is not None]
