"""What each column of a table is: numbers, a category, or something that passes through."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from barm._support.types import Bools, Floats
from barm._tables.columns.angles import Arc
from barm._tables.columns.coding import Coding

Level = str | bool | int | float
Tallies = dict[int, Counter[Level]]

# A category's rarer levels carry no information, and are never a fill.
MOST_LEVELS = 120
# A tally keeps this many, so that it stays small for a column of names.
_MOST_TALLIED = 5000
_LONGEST_LEVEL = 80
_DATE = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}([ T].*)?|\d\d?[:.]\d\d([:.]\d\d.*)?"
    r"|(\d\d?[- ][A-Za-z]{3,9}|[A-Za-z]{3,9}\.? \d\d?,)[- ](19|20)\d\d(,? .*)?"
)
_SCALES = (
    "f,e,d-,d,d+,c-,c,c+,b-,b,b+,a-,a,a+",
    "none,very low,low,mild,medium,moderate,high,severe,very high",
    "xs,small,medium,large,xl",
    "very poor,very bad,poor,bad,fair,average,good,very good,excellent",
    "never,rarely,seldom,occasionally,sometimes,often,usually,very often,always",
    "strongly disagree,disagree,somewhat disagree,neutral,neither agree nor disagree,"
    "somewhat agree,agree,strongly agree",
    "very dissatisfied,dissatisfied,neutral,satisfied,very satisfied",
)


def level(value: Any) -> Level:
    """What a saved model can store of a cell."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if type(value) in (str, bool, int, float) else str(value)


def merged(one: Tallies, other: Tallies) -> Tallies:
    return {c: Counter(dict((one[c] + other[c]).most_common(_MOST_TALLIED))) for c in one}


def levels_of(tally: Counter[Level], rows: int, *, declared: bool) -> tuple[Level, ...]:
    """No levels, unless they are `declared`, if the cells are identifiers, dates or free text."""
    common = sorted(tally, key=lambda value: (-tally[value], str(value)))
    if not declared and common:
        texts, total = [str(value) for value in common[:100]], tally.total()
        unique = len(tally) == total > 1 or (len(tally) > 12 and 2 * len(tally) > total)
        scattered = 2 * sum(tally[value] for value in common[:MOST_LEVELS]) < total
        long = np.median([len(text) for text in texts]) > _LONGEST_LEVEL
        remarks = 5 * total < rows and 3 * len(tally) > total  # As under "Other (please specify)".
        if unique or remarks or scattered or long or all(map(_DATE.fullmatch, filter(None, texts))):
            return ()
    return in_order(common) or tuple(common[:MOST_LEVELS])


def in_order(levels: Sequence[Level]) -> tuple[Level, ...]:
    """From the lowest, if they are steps of a well-known scale; else none."""
    texts = [str(own).strip().lower() for own in levels]
    letters = all(len(text) == 1 for text in texts) and not ("f" in texts and "e" not in texts)
    for steps in (scale.split(",") for scale in _SCALES):
        if len(texts) > 2 and not letters and set(texts) <= set(steps):
            return tuple(sorted(levels, key=lambda own: steps.index(str(own).strip().lower())))
    return ()


@dataclass(frozen=True)
class Schema:
    levels: tuple[tuple[Level, ...] | None, ...]
    """For each column, its levels; none if it passes through; or None if it holds numbers."""
    arcs: Mapping[int, Arc] = field(default_factory=dict)
    """Those of the columns of numbers that are angles."""
    markers: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    """Each row has a number that marks a gap in each column, or NaN."""
    ranked: Sequence[int] = ()
    """The categories whose levels are in an order."""

    @classmethod
    def restored(cls, stored: Sequence[Any]) -> "Schema":
        return cls(tuple(None if own is None else tuple(map(level, own)) for own in stored))

    @property
    def coding(self) -> Coding:
        counts = np.array([len(own or ()) for own in self.levels], dtype=np.intp)
        ranks = {column: int(counts[column]) for column in self.ranked}
        counts[list(ranks)] = 0
        return Coding(counts, self.arcs, ranks)

    @property
    def straight(self) -> Bools:
        """The columns of numbers that are not angles."""
        return np.array([own is None and c not in self.arcs for c, own in enumerate(self.levels)])

    def unmarked(self, values: Floats) -> Floats:
        """The markers become NaN, in place."""
        for markers in self.markers:
            values[values == markers] = np.nan
        return values

    @property
    def numeric(self) -> bool:
        return all(own is None for own in self.levels)
