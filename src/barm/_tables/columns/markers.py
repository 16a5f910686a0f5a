"""Numbers such as −9999, which instruments write in place of a missing value."""

import re

import numpy as np

from barm._support.types import Floats

_USUAL = re.compile(
    r"-?(9{2,}(\.9+)?|9\.9+e\+\d+|32767|32768|65535|1e\+(20|3\d))|-(200|1000+|8888?|7777?)"
)
# A marker lies beyond the other values of its column by this many times their range.
_FAR = 1.5


def suspects(X: Floats) -> dict[float, int]:
    """Each number that looks like a marker, and how many cells hold it."""
    found: dict[float, int] = {}
    for column in X.T:
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        for end, others in ((0, values[1:]), (-1, values[:-1])) if len(values) > 2 else ():
            if not _USUAL.fullmatch(f"{values[end]:.7g}"):
                continue
            alone = values[end] < 0 <= others[0] and counts[end] > 2
            if alone or np.abs(others - values[end]).min() > _FAR * np.ptp(others):
                found[float(values[end])] = found.get(float(values[end]), 0) + int(counts[end])
    return found


def advice(X: Floats) -> list[str]:
    return [
        f"{count:,} {'cells hold' if count > 1 else 'cell holds'} {value:.12g}, which looks like a "
        f"marker of a gap, but was read as a value. If it is one, pass --na {value:.12g}."
        for value, count in suspects(X).items()
    ]
