"""Whole numbers that stand for categories, and have no order."""

import re

import numpy as np

from barm._support.numbers import column_means
from barm._support.types import Floats, Ints

_HEADING = re.compile(r"(.*[ _.-])?(code|type|kind|category|region|species|colou?r|race)", re.I)
# The most levels under such a heading, and without one. Then each needs this many rows.
_MOST_NAMED, _MOST_LEVELS, _ROWS = 60, 12, 8
# What no straight line explains of the others must be this share of one, and this F statistic.
_BENT, _CLEAR = 0.15, 8.0
_MOST_OTHERS = 60


def codes_among(X: Floats, names: list[str], *, ordered: bool) -> list[int]:
    """By their headings; or else because other columns follow their levels, but not their order."""
    found = []
    for column in np.flatnonzero(~np.any(X % 1 > 0, axis=0)).tolist():
        known = ~np.isnan(X[:, column])
        levels, own = np.unique(X[known, column], return_inverse=True)
        if _HEADING.fullmatch(names[column]) and 2 < len(levels) <= min(_MOST_NAMED, len(own) / 2):
            found.append(column)
        elif not ordered and 2 < len(levels) <= min(_MOST_LEVELS, len(own) / _ROWS):
            counted = levels[0] in (0, 1) and np.ptp(levels) == len(levels) - 1
            others = np.delete(X[known, :_MOST_OTHERS], [column] * (column < _MOST_OTHERS), axis=1)
            if counted and _has_no_order(own, others):
                found.append(column)
    return found


def _has_no_order(levels: Ints, others: Floats) -> bool:
    apart, members = others - column_means(others), np.eye(levels.max() + 1)[levels].T
    counts, total = members @ ~np.isnan(apart), np.nansum(apart**2, axis=0) + 1e-300
    means = members @ np.nan_to_num(apart) / np.maximum(counts, 1)
    places = np.arange(len(means))[:, None]
    places = places - np.sum(counts * places, axis=0) / np.maximum(counts.sum(axis=0), 1)
    line = np.sum(counts * places * means, axis=0) ** 2 / (
        np.sum(counts * places**2, axis=0) + 1e-9
    )
    bent = (np.sum(counts * means**2, axis=0) - line) / total
    clear = (bent > _BENT) & (bent * counts.sum(axis=0) > _CLEAR * (len(means) - 2))
    return bool(clear.any() and bent.sum() > np.sum(line / total))
