"""Values that are equal for all purposes, and limits at which many of them stop."""

import numpy as np

from barm._support.numbers import is_complex
from barm._support.types import Floats

# Values are tied if they differ by less than this share of their spread.
TIED = 1e-5
NO_LIMITS = -np.inf, np.inf
# A value is a limit if it is the least or the greatest, with this share of the entries; unless
# there are so few values that each has a large share.
_AT_LIMIT, _FEWEST_VALUES = 0.05, 10


def _step(values: Floats) -> float:
    low, high = np.quantile(values[:: len(values) // 20_000 | 1], [0.01, 0.99])
    return float(TIED * (high - low))


def limits_of(values: Floats) -> tuple[float, float]:
    """The values at which many entries stop, as dark pixels do at zero; or else infinities."""
    if is_complex(values) or not (step := _step(values)):
        return NO_LIMITS
    ends, many = (values.min(), values.max()), max(_AT_LIMIT * len(values), 5)
    low, high = (np.count_nonzero(np.abs(values - end) <= step) > many for end in ends)
    if not (low or high) or np.count_nonzero(np.diff(np.sort(values)) > step) + 1 < _FEWEST_VALUES:
        return NO_LIMITS
    return ends[0] if low else -np.inf, ends[1] if high else np.inf


def at_limits(values: Floats, limits: tuple[float, float]) -> Floats:
    """For each value, −1 if it is at the lower limit, 1 if at the upper, and otherwise 0."""
    if limits == NO_LIMITS:
        return np.zeros(len(values))
    step = _step(values)
    return np.asarray(1.0 * (values >= limits[1] - step) - (values <= limits[0] + step))
