"""Which values of a stack are spikes."""

import numpy as np

from barm._statistics.calibration import NORMAL_90
from barm._statistics.lines import MEDIAN
from barm._support.types import Array, Bools

# In deviations of the cells about their usual values.
_WILD = 6.0
_SAMPLE, _FRAMES = 200_000, 24


def spikes(stack: Array) -> Bools:
    """Values that are far from their cell's usual one, where their neighbours are not."""
    some = np.sort(stack[:: len(stack) // _FRAMES + 1], axis=0)  # Gaps go last.
    counts = np.sum(~np.isnan(some), axis=0, keepdims=True)
    values = stack - np.where(counts > 2, np.take_along_axis(some, counts // 2, axis=0), np.nan)
    sizes, wild = np.abs(values), np.zeros(stack.shape, dtype=bool)
    moved = sizes.ravel()[:: stack.size // _SAMPLE | 1]
    if not len(moved := moved[moved > 0]):
        return wild
    spread = max(np.median(moved) / MEDIAN, np.quantile(moved, 0.9) / NORMAL_90)
    places = np.nonzero(sizes > _WILD * spread)
    near, apart = np.zeros((2, len(places[0])))
    for axis, length in enumerate(stack.shape):
        for step in (-2, -1, 1, 2):
            beside = [*places[:axis], places[axis] + step, *places[axis + 1 :]]
            inside = (beside[axis] >= 0) & (beside[axis] < length)
            beside[axis] = beside[axis] % length
            share = values[tuple(beside)] / values[places]
            near, apart = near + (inside & (share > 0.25)), apart + (inside & (share <= 0.25))
    wild[places] = apart > 4 * near
    return wild
