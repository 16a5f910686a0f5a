"""Numbers such as −9999, which instruments write in place of a missing value."""

import re

import numpy as np

from barm._support.types import Floats

_USUAL = re.compile(
    r"-?(9{2,}(\.9+)?|9\.9+e\+\d+|9\.96921e\+36|3\.402823e\+38|32767|32768|65535|1e\+(20|3\d))"
    r"|-(200|1000+|8888?|7777?|999[78])"
)
# A marker lies beyond the other values by this many times their range. A positive one could more
# easily be real, so it must lie further.
_FAR, _FAR_ABOVE = 1.5, 4.0
# So many equal cells are no accident. Nor is one that lies this many ranges off.
_HEAP, _ABSURD = 3, 50.0
_MOST_KINDS = 3


def _is_usual(value: float) -> bool:
    return bool(_USUAL.fullmatch(f"{value:.7g}"))


def _marker(values: Floats, sure: set[float]) -> float:
    """One of the column's two ends, or NaN. Those that are `sure` mark gaps in other columns."""
    for end in filter(_is_usual, (values.min(), values.max()) if len(values) else ()):
        if not len(others := values[values != end]):
            return float(end) if end in sure or end < -998 else np.nan
        heaped, span = len(values) - len(others) >= _HEAP, np.ptp(others)
        if end in sure:
            span = np.ptp(np.quantile(others, [0.25, 0.75]))
        apart = np.abs(others - end).min() / (span or max(abs(others[0]), 1))
        if end < 0:
            nines = end < -998 and end % 10 != 0
            found = (heaped or nines or end in sure) and (apart > _FAR or others.min() >= 0)
        else:
            found = ((heaped or end in sure) and apart > _FAR_ABOVE) or (
                end > 1e4 and apart > _ABSURD
            )
        if found:
            return float(end)
    return np.nan


def markers_of(X: Floats) -> Floats:
    """A row for each kind that a column has, and NaN where it has no more."""
    found, columns = [], [own[~np.isnan(own)] for own in X.T]
    for _ in range(_MOST_KINDS):
        sure = {_marker(values, set()) for values in columns}
        if np.isnan(list(sure)).all():
            break
        found.append([_marker(values, sure) for values in columns])
        columns = [own[own != marker] for own, marker in zip(columns, found[-1], strict=True)]
    return np.reshape(found, (len(found), X.shape[1]))


def caps_of(X: Floats) -> Floats:
    """Each column's largest value if that is all nines, and far commoner than those below it."""
    tops, caps = np.fmax.reduce(X, initial=-np.inf), np.full(X.shape[1], np.nan)
    for column in (c for c, top in enumerate(tops) if top > 998 and _is_usual(top)):
        counts = np.unique(X[~np.isnan(X[:, column]), column], return_counts=True)[1]
        if len(counts) > 10 and counts[-1] >= _HEAP * counts[-10:-1].max():
            caps[column] = tops[column]
    return caps
